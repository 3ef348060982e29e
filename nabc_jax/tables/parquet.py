"""Read the columns of a Parquet file, once its metadata show that it is within the limits."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .limits import require_small

PANDAS_INDEX = "__index_level_0__"


def _require_small(file: Any, path: Path) -> None:
    """A column of lists has more values than rows, and text may be far longer than a number."""
    metadata = file.metadata
    require_small(path, metadata.num_rows, metadata.num_columns, 0)
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    values = sum(chunk.num_values for chunk in chunks)
    size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
    require_small(path, sum(group.num_rows for group in groups), values // max(metadata.num_rows, 1), size)


def _array_of(column: Any) -> np.ndarray:
    """Numbers and durations in NumPy's own types, and anything else as objects."""
    import pyarrow as arrow

    kind = column.type
    if arrow.types.is_dictionary(kind):  # each distinct cell is held once, however often it occurs
        parts = []
        for chunk in column.chunks:
            distinct = np.append(chunk.dictionary.to_numpy(zero_copy_only=False).astype(object), np.array(None))
            parts.append(distinct[chunk.indices.cast(arrow.int64()).fill_null(-1).to_numpy()])
        return np.concatenate([np.zeros(0, object), *parts])
    if arrow.types.is_boolean(kind) or arrow.types.is_decimal(kind):
        return column.cast(arrow.float64()).to_numpy()
    if arrow.types.is_integer(kind) or arrow.types.is_floating(kind) or arrow.types.is_duration(kind):
        return column.to_numpy()
    if arrow.types.is_time(kind):  # of day, which is the duration since midnight
        return column.cast(arrow.time64("ns")).cast(arrow.int64()).cast(arrow.duration("ns")).to_numpy()
    cells = column.to_pylist()
    if shape := next((np.shape(cell) for cell in cells if isinstance(cell, list) and hasattr(kind, "value_type")), ()):
        with suppress(TypeError, ValueError):  # lists of one length give a column for each entry
            return np.array([np.full(shape, np.nan) if cell is None else cell for cell in cells], float)
    return np.fromiter(cells, object, len(cells))


def _from_pandas(schema: Any, arrays: dict[str, np.ndarray], rows: int) -> dict[str, np.ndarray]:
    """What pandas keeps in the metadata alone: an index that is a range, and the calendar of a column of periods."""
    found = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("kind") == "range":
            labels = range(index["start"], index["stop"], index["step"])
            name = PANDAS_INDEX if index["name"] is None else str(index["name"])
            if len(labels) == rows and name not in arrays and (index["name"] is not None or labels != range(rows)):
                found[name] = np.arange(labels.start, labels.stop, labels.step)
    for field in schema:
        notes = field.metadata or {}
        if notes.get(b"ARROW:extension:name") == b"pandas.period" or hasattr(field.type, "freq"):
            import pandas

            step = getattr(field.type, "freq", None) or json.loads(notes[b"ARROW:extension:metadata"])["freq"]
            ordinals = [pandas.NaT.value if x is None or x != x else int(x) for x in arrays[field.name].tolist()]
            found[field.name] = pandas.PeriodIndex.from_ordinals(ordinals, freq=step).start_time.to_numpy()
    return found


def read_parquet(source: Any, path: Path) -> dict[str, np.ndarray]:
    """The columns by name. `source` is the path or the open file."""
    try:
        import pyarrow as arrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{path} is a Parquet file, so install pyarrow (the extra nabc_jax[parquet]) or save it as CSV."
        ) from None
    with parquet.ParquetFile(source) as file:
        _require_small(file, path)
        text = [column.path for column in file.schema if column.physical_type == "BYTE_ARRAY"]
    with parquet.ParquetFile(source, read_dictionary=text) as file:
        table = file.read()
    if twice := [name for name in table.column_names if table.column_names.count(name) > 1]:
        raise InputError(f"{path} has several columns named {twice[0]!r}, so rename all but one.")
    arrays = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_extension = isinstance(column.type, arrow.BaseExtensionType)
        arrays[name] = _array_of(column.combine_chunks().storage if is_extension else column)
    return arrays | _from_pandas(table.schema, arrays, table.num_rows)
