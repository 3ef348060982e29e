"""Read the columns of a Parquet file, or the arrays of a NumPy .npz archive."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .decoding import MAX_BYTES, MAX_LINES, Blocks
from .grid import MAX_COLUMNS, Column, listed, usual

Arrays = dict[str, np.ndarray]

PANDAS_INDEX = "__index_level_0__"
_MOST_UNPACKED = 4 * MAX_BYTES


class ArrayColumn(Column):
    """A column that was stored with a type. `values` holds it if that is a number's, with NaN for a missing one."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self.values = array.astype(float) if array.dtype.kind in "biuf" else None

    def __len__(self) -> int:
        return len(self._array)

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


def _require_small(path: Path, size: int) -> None:
    if size > _MOST_UNPACKED:
        raise InputError(
            f"{path} unpacks to over the limit of {_MOST_UNPACKED / 1e9:g} GB, so save only what you need."
        )


def _file(blocks: Blocks) -> Any:
    return blocks.path if blocks.path.is_file() else io.BytesIO(b"".join(blocks))


def _is_npz(blocks: Blocks) -> bool:
    """By the name of its first member, which a zip archive gives at its start."""
    length = int.from_bytes(blocks.start[26:28], "little")
    return blocks.start.startswith(b"PK\x03\x04") and blocks.start[30 : 30 + length].endswith(b".npy")


def _npz(blocks: Blocks, notes: list[str]) -> Arrays:
    arrays = {}
    with _damage(blocks.path, ".npz"), zipfile.ZipFile(_file(blocks)) as archive:
        _require_small(blocks.path, sum(member.file_size for member in archive.infolist()))
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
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


def _parquet(blocks: Blocks) -> Arrays:
    try:
        import pyarrow as arrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{blocks.path} is a Parquet file, so install pyarrow (the extra nabc_jax[parquet]) or save it as CSV."
        ) from None

    def array_of(column: Any) -> np.ndarray:
        kind = column.type
        if arrow.types.is_boolean(kind) or arrow.types.is_decimal(kind):
            return column.cast(arrow.float64()).to_numpy()
        if arrow.types.is_integer(kind) or arrow.types.is_floating(kind):
            return column.to_numpy()
        cells = column.to_pylist()
        if shape := next(
            (np.shape(cell) for cell in cells if isinstance(cell, list) and hasattr(kind, "value_type")), ()
        ):
            with suppress(TypeError, ValueError):  # lists of one length give a column for each entry
                return np.array([np.full(shape, np.nan) if cell is None else cell for cell in cells], float)
        return np.fromiter(cells, object, len(cells))

    with _damage(blocks.path, "Parquet"), parquet.ParquetFile(_file(blocks)) as file:
        _require_small(blocks.path, 8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        if twice := [name for name in table.column_names if table.column_names.count(name) > 1]:
            raise InputError(f"{blocks.path} has several columns named {twice[0]!r}, so rename all but one.")
        return {name: array_of(table[name]) for name in table.column_names}


def _columns(arrays: Arrays, path: Path, notes: list[str]) -> dict[str, ArrayColumn]:
    """The first axis runs over the rows. An array with more gives the columns `name[0]`, `name[1]`, ..."""
    if not (lengths := [len(array) for array in arrays.values() if array.ndim]) or not (rows := usual(lengths)):
        raise InputError(f"{path} has no rows, so save it again with the data.")
    if others := [name for name, array in arrays.items() if array.shape[:1] != (rows,)]:
        notes.append(f"{path}: skipped {listed(others)}, whose first axis does not have the {rows:,} rows of the rest.")
    arrays = {name: array for name, array in arrays.items() if name not in others}
    if rows > MAX_LINES or sum(array[0:1].size for array in arrays.values()) > MAX_COLUMNS:
        raise InputError(f"{path} is over the limit of {MAX_LINES:,} rows or {MAX_COLUMNS:,} columns, so save fewer.")
    return {
        name if array.size == rows else f"{name}[{','.join(map(str, at))}]": ArrayColumn(array[:, *at])
        for name, array in arrays.items()
        for at in np.ndindex(array.shape[1:])
    }


def read_arrays(blocks: Blocks, one_row: bool, notes: list[str]) -> dict[str, ArrayColumn] | None:
    """The columns by name, or None if the file is of neither kind. With `one_row`, an archive needs no axis of rows."""
    if blocks.start.startswith(b"PAR1\x15"):
        return _columns(_parquet(blocks), blocks.path, notes)
    if not _is_npz(blocks):
        return None
    arrays = _npz(blocks, notes)
    if one_row:
        arrays = {name: array if array.shape[:1] == (1,) else array[None] for name, array in arrays.items()}
    return _columns(arrays, blocks.path, notes)
