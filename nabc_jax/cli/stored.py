"""The model `table`: stored simulations from files, whose columns the priors and the observed file name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.model import Model
from ..problem.table import Table
from ..tables.table import read_table
from .output import tell


def named_by(priors: Sequence[str]) -> dict[str, None]:
    """The parameters that `--prior` names."""
    if not priors:
        raise InputError('Name each parameter with its prior, as in --prior "mu=normal(0,1)".')
    return dict.fromkeys(text.rpartition("=")[0].strip() or text for text in priors)


def _observed(table: Any) -> dict[str, np.ndarray]:
    if len(table) != 1 or not table.names:
        raise InputError("For table, FILE holds the observed statistics: a header with their names, and one row.")
    return {name: table.numbers(name, allow_missing=True)[0] for name in table.names}


class _Files:
    """Stands for the simulator until the observed file has named the statistics."""

    def __init__(self, paths: list[str], parameters: list[str]) -> None:
        self.paths, self.parameters = paths, parameters

    def __call__(self, *_: Any) -> Any:
        raise InputError("A table cannot simulate: `nabc propose` writes the parameters for your own simulator.")

    def _columns(self, path: str, names: list[str]) -> dict[str, np.ndarray]:
        table = read_table(path)
        columns = {name: table.numbers(name, allow_missing=True) for name in names}
        for note in table.notes:
            tell(f"Warning: {note}")
        # A job that died may leave a row with nothing at all, which tells of no parameters.
        blank = np.all([np.isnan(x) for x in columns.values()], axis=0)
        if blank.any():
            tell(f"Warning: {path}: skipped {blank.sum():,} row(s) with neither parameters nor statistics.")
        for name in self.parameters:
            if len(rows := np.flatnonzero(np.isnan(columns[name]) & ~blank)):
                raise InputError(f"{path}, line {table.lines[rows[0]]}: the parameter {name!r} has no value.")
        return {name: x[~blank] for name, x in columns.items()} if blank.any() else columns

    def for_data(self, observed: dict[str, np.ndarray]) -> Table:
        if both := [name for name in observed if name in self.parameters]:
            raise InputError(f"{both[0]!r} is both a parameter and an observed statistic: drop it from FILE.")
        parts = [self._columns(path, [*self.parameters, *observed]) for path in self.paths]
        columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
        return Table({name: columns.pop(name) for name in self.parameters}, columns)


def table_model(tables: Sequence[str], priors: Sequence[str]) -> Model:
    """Every `--table simulations=FILE` adds its rows."""
    given = [text.partition("=") for text in tables]
    if not given or any(name != "simulations" or not path for name, _, path in given):
        raise InputError("table needs --table simulations=FILE, once for each file of stored simulations.")
    if len({path for *_, path in given}) < len(given):
        raise InputError("--table gives the same file twice, which would count its simulations twice.")
    parameters = named_by(priors)
    files = _Files([path for *_, path in given], list(parameters))
    return Model("table", parameters, files, lambda _: {}, lambda _: None, _observed, sampler="indirect")
