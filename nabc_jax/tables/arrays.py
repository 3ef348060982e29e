"""Read the columns of a Parquet file, or the arrays of a NumPy .npz archive."""

import io
import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .decoding import Blocks
from .grid import Column, listed, usual
from .limits import require_small
from .parquet import read_parquet

Arrays = dict[str, np.ndarray]


class ArrayColumn(Column):
    """A column that was stored with a type. `values` holds it as numbers, or durations in days, with NaN for gaps."""

    def __init__(self, array: np.ndarray) -> None:
        if array.dtype.kind == "m":
            array = array / np.timedelta64(1, "D")
        elif array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] != "D":  # so that each is a whole date
            array = array.astype("datetime64[us]")
        self._array = array
        self.values = array.astype(float) if array.dtype.kind in "biuf" else None

    def __len__(self) -> int:
        return len(self._array)

    def take(self, rows: Sequence[int]) -> "ArrayColumn":
        return ArrayColumn(self._array[np.asarray(rows)])

    def __iter__(self) -> Iterator[str]:
        for cell in self._array:
            yield (
                "" if cell is None else cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell).strip()
            )


@contextmanager
def _damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is a damaged or unfinished {kind} file, so write it again.") from error


def _file(blocks: Blocks) -> Any:
    return blocks.path if blocks.path.is_file() else io.BytesIO(b"".join(blocks))


def _is_npz(blocks: Blocks) -> bool:
    """By the name of its first member, which a zip archive gives at its start."""
    length = int.from_bytes(blocks.start[26:28], "little")
    return blocks.start.startswith(b"PK\x03\x04") and blocks.start[30 : 30 + length].endswith(b".npy")


def _require_small_arrays(archive: zipfile.ZipFile, members: list[str], path: Path, one_row: bool) -> None:
    """By the header of each array. Every number is to take 8 bytes, however few it was stored in."""
    shapes = []
    size = 0
    for member in members:
        with archive.open(member) as stream:
            is_first_version = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(stream)
        shapes.append((1, *shape) if one_row else shape)
        size += math.prod(shape) * max(dtype.itemsize, 8 * len(dtype.names or "x"))
    rows = usual([shape[0] for shape in shapes if shape] or [0])
    require_small(path, rows, sum(math.prod(shape[1:]) for shape in shapes if shape[:1] == (rows,)), size)


def _npz(blocks: Blocks, one_row: bool, notes: list[str]) -> Arrays:
    arrays = {}
    with _damage(blocks.path, ".npz"), zipfile.ZipFile(_file(blocks)) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        _require_small_arrays(archive, members, blocks.path, one_row)
        for member in members:
            try:
                with archive.open(member) as stream:
                    array = np.lib.format.read_array(stream, allow_pickle=False)
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                notes.append(f"{blocks.path}: skipped {member[:-4]!r}, which holds Python objects and not numbers.")
            else:
                arrays |= {name: array[name] for name in array.dtype.names or ()} or {member[:-4]: array}
    return arrays


def _columns(arrays: Arrays, path: Path, notes: list[str]) -> dict[str, ArrayColumn]:
    """The first axis runs over the rows. An array with more gives the columns `name[0]`, `name[1]`, ..."""
    if not (lengths := [len(array) for array in arrays.values() if array.ndim]) or not (rows := usual(lengths)):
        raise InputError(f"{path} has no rows, so save it again with the data.")
    if others := [name for name, array in arrays.items() if array.shape[:1] != (rows,)]:
        notes.append(f"{path}: skipped {listed(others)}, whose first axis does not have the {rows:,} rows of the rest.")
    arrays = {name: array for name, array in arrays.items() if name not in others}
    require_small(path, rows, sum(array[0:1].size for array in arrays.values()), 0)
    return {
        name if array.size == rows else f"{name}[{','.join(map(str, at))}]": ArrayColumn(array[:, *at])
        for name, array in arrays.items()
        for at in np.ndindex(array.shape[1:])
    }


def read_arrays(blocks: Blocks, one_row: bool, notes: list[str]) -> dict[str, ArrayColumn] | None:
    """The columns by name, or None if the file is of neither kind. With `one_row`, an archive needs no axis of rows."""
    if blocks.start.startswith(b"PAR1\x15"):
        with _damage(blocks.path, "Parquet"):
            arrays = read_parquet(_file(blocks), blocks.path)
        return _columns(arrays, blocks.path, notes)
    if not _is_npz(blocks):
        return None
    arrays = _npz(blocks, one_row, notes)
    if one_row:
        arrays = {name: array if array.shape[:1] == (1,) else array[None] for name, array in arrays.items()}
    return _columns(arrays, blocks.path, notes)
