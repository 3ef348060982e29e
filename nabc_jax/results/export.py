"""A result's draws as a table: a pandas DataFrame, or a CSV file."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import NabcWarning
from ..storage.atomic import PathLike
from ..tables.writing import save_columns

if TYPE_CHECKING:
    import pandas

    from .record import Arrays, ResultRecord

_CSV = (".csv", ".tsv")
_OTHER_TABLES = (".xlsx", ".xls", ".ods", ".json", ".jsonl", ".parquet", ".feather", ".arrow", ".txt", ".tab")
_OTHER_TABLES += (".rds", ".rdata", ".mat", ".dta", ".sav", ".npy", ".npz", ".pkl", ".pickle", ".gz", ".zip")


def _suffix(path: object) -> str:
    return Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""


def is_csv(path: PathLike) -> bool:
    """Whether this name asks for CSV or TSV."""
    return _suffix(path) in _CSV


def warn_if_misnamed(path: PathLike) -> None:
    """Say that a netCDF file has been given the name of another kind of table."""
    if (suffix := _suffix(path)) in _OTHER_TABLES:
        warnings.warn(
            f"{os.fspath(path)} was written as netCDF, since nabc_jax cannot write {suffix} files. Use a name that "
            "ends in .nc for the whole result, or in .csv for a table of the draws.",
            NabcWarning,
            stacklevel=3,
        )


def _columns(result: "ResultRecord") -> "Arrays":
    columns, chains = result.labelled(result.samples), int(result.info.get("chains", 1))
    total = len(next(iter(columns.values()), ()))
    if chains < 2 or total % chains:
        return columns
    label = "chain"
    while label in columns:  # a parameter keeps its own name
        label += "'"
    return {label: np.repeat(np.arange(chains), total // chains)} | columns


def to_dataframe(result: "ResultRecord") -> "pandas.DataFrame":
    """The equally weighted draws, with a column for each scalar component, after `chain` if there are several."""
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_dataframe needs pandas, so run: pip install pandas. Or save('draws.csv'), which does not."
        ) from None
    return pandas.DataFrame(_columns(result), copy=True)


def write_csv(result: "ResultRecord", path: PathLike) -> None:
    """Write the table of `to_dataframe`, whole or not at all. A name that ends in .tsv gives tabs."""
    save_columns(_columns(result), path)
