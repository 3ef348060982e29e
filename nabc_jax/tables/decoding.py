"""Turn a file's bytes into lines of text, a block at a time so that the file is never in memory whole."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from itertools import chain
from pathlib import Path

from ..errors import InputError

MAX_BYTES = 1_000_000_000
MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 1_000_000
_BLOCK_BYTES = 2**20

_BOMS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SIGNATURES = {
    b"\x1f\x8b": "a gzip archive",
    b"\xfd7zXZ\0": "an xz archive",
    b"ARROW1\0": "a Feather file",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"\x93NUMPY": "a NumPy array",
    b"{\\rtf": "a rich text document",
}
_PACKERS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_R_DATA = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n")
_CONTROL = [chr(code) for code in (*range(0x09), *range(0x0E, 0x20))]  # far quicker to find than by a pattern
_MARKUP = re.compile(r'\s*(?:<[?!]|<html|<table|\{\s*"|\[\s*[\[{\d"-][^\]\n]*[,:{\n])', re.IGNORECASE)


class Blocks:
    """A file's bytes, a block at a time and as often as they are wanted. `start` is the first block."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._kept = None if os.path.isfile(path) else list(self._read())  # a pipe can be read only once
        self.start = next(iter(self), b"")

    def __iter__(self) -> Iterator[bytes]:
        return self._read() if self._kept is None else iter(self._kept)

    def _read(self) -> Iterator[bytes]:
        path, size = self.path, 0
        try:
            if path.is_dir():
                raise InputError(f"{path} is a directory, so give the path of a CSV file or a workbook.")
            with path.open("rb") as file:
                stated = os.fstat(file.fileno()).st_size
                while block := file.read(_BLOCK_BYTES):
                    size += len(block)
                    if max(size, stated) > MAX_BYTES:  # a pipe states no size
                        raise InputError(
                            f"{path} is over the limit of {MAX_BYTES / 1e9:g} GB, so save only the rows and columns "
                            "you need."
                        )
                    yield block
        except FileNotFoundError:
            raise InputError(f"{path} does not exist, so check the path.") from None
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}), so check the file.") from None


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or UTF-16 if every other byte is zero."""
    for bom, name in _BOMS.items():
        if data.startswith(bom):
            return name
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _decoder(blocks: Blocks, encoding: str | None, notes: list[str]) -> codecs.IncrementalDecoder:
    """A decoder that can read the whole file."""
    path, declared = blocks.path, encoding or _marked_encoding(blocks.start)
    name = declared or "utf-8"
    try:
        "a".encode(name)  # refuses the codecs that are not for text
        if codecs.lookup(name).name in ("utf-16", "utf-32") and not blocks.start.startswith(tuple(_BOMS)):
            name = f"{codecs.lookup(name).name}-le"
        for _ in codecs.iterdecode(blocks, name):
            pass
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown, so use a name like utf-8 or cp1252.") from None
    except UnicodeError:
        if declared:
            raise InputError(f"{path} is not valid {declared}, so name its encoding with --encoding.") from None
        # Digits and separators are the same in all Windows code pages, so only text can come out wrong.
        notes.append(f"{path} is not UTF-8 and was read as Windows-1252; pass --encoding if names look wrong.")
        return codecs.getincrementaldecoder("cp1252")("replace")
    return codecs.getincrementaldecoder(name)()


def _split_lines(text: str) -> list[str]:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n")


def too_long(place: str) -> InputError:
    """The refusal of a line that is over the limit."""
    return InputError(
        f"{place} is over the limit of {MAX_LINE_LENGTH:,} characters, so put each observation on a line of its own."
    )


def _is_r_data(start: bytes) -> bool:
    """Whether R's `save` or `saveRDS` wrote a file that starts like this, packed or not."""
    for signature, packer in _PACKERS.items():
        if start.startswith(signature):
            with suppress(Exception), import_module(packer).open(io.BytesIO(start)) as stream:
                return bool(_R_DATA.match(stream.read(32)))
    return bool(_R_DATA.match(start))


def read_lines(blocks: Blocks, encoding: str | None, notes: list[str]) -> Iterator[str]:
    """The lines of a text file, without their endings."""
    path = blocks.path
    if _is_r_data(blocks.start):
        raise InputError(f'{path} is an R data file, so load it in R, and save its table with write.csv(x, "x.csv").')
    for signature, kind in _SIGNATURES.items():
        if blocks.start.startswith(signature):
            raise InputError(f"{path} is {kind}, so save the table as a CSV file and use that.")
    decoder = _decoder(blocks, encoding, notes)
    rest, count = "", 0
    for block in chain(blocks, [b""]):
        text = rest + decoder.decode(block, not block).replace("\ufeff", "").replace("\u200b", "")
        whole = text.rstrip("\x1a")
        if controls := [whole.index(control) for control in _CONTROL if control in whole]:
            line = count + len(_split_lines(whole[: min(controls)]))
            raise InputError(
                f"{path}, line {line}: {whole[min(controls)]!r} is a control character or binary data, so remove it, "
                "save the table as a CSV file or pass --encoding."
            )
        if not count and _MARKUP.match(text[:1000]):
            raise InputError(f"{path} looks like JSON, XML or HTML, so save the table as a CSV file.")
        if block:  # the next block may complete a line ending
            whole = whole.removesuffix("\r").removesuffix("\r")
        lines = _split_lines(whole)
        if max(map(len, lines)) > MAX_LINE_LENGTH:
            long = next(i for i, line in enumerate(lines, count + 1) if len(line) > MAX_LINE_LENGTH)
            raise too_long(f"{path}, line {long}")
        count += len(lines) - 1
        if count > MAX_LINES:
            raise InputError(f"{path} is over the limit of {MAX_LINES:,} lines, so save only the rows you need.")
        if block:
            rest = lines.pop() + text[len(whole) :][:3]
        yield from lines
