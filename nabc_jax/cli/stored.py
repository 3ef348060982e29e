"""The model `table`: stored simulations from files, whose columns the priors and the observed file name."""

import os
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from ..errors import InputError
from ..models.model import Model
from ..problem.simulators.table import Table
from ..summaries.learned import Learned
from ..tables.long import stored_rows
from ..tables.pairing import paired_rows
from ..tables.table import read_table
from .assignments import population_of
from .output import tell
from .reading import Observed

_KINDS = ("simulations", "parameters", "statistics")


def named_by(priors: Sequence[str]) -> dict[str, None]:
    """The parameters that `--prior` names."""
    if not priors:
        raise InputError('Name each parameter with its prior, as in --prior "mu=normal(0,1)".')
    return dict.fromkeys(text.rpartition("=")[0].strip() or text for text in priors)


class Files:
    """Stands for the simulator until the observed file has named the statistics.

    Each of `pairs` has the file of some simulations' parameters and that of their statistics, which may be the same.
    """

    def __init__(self, pairs: list[tuple[str, str]], parameters: list[str]) -> None:
        self.pairs, self.parameters = pairs, parameters
        self._words: dict[str, str] = {}  # the observed file's cells of text, by column

    def __call__(self, *_: object) -> NoReturn:
        raise InputError("A table cannot simulate: `nabc propose` writes the parameters for your own simulator.")

    def observed(self, file: Any) -> dict[str, np.ndarray]:
        """The observed statistics. A column of text, such as a site's name, is none."""
        if len(file) != 1 or not file.names:
            raise InputError("For table, FILE holds the observed statistics: a header with their names, and one row.")
        names = file.names[file.named_rows :]
        self._words = {name: file.text(name)[0] for name in names if file.holds_text(name)}
        if len(self._words) == len(names):
            raise InputError(f"{file.path} holds only text, and no observed statistic.")
        told = (f"{file.path}: skipped the column {name!r}, which holds text." for name in self._words)
        file.notes += [note for note in told if note not in file.notes]
        return {name: file.numbers(name, allow_missing=True)[0] for name in names if name not in self._words}

    def _columns(self, paths: tuple[str, str], statistics: list[str]) -> dict[str, np.ndarray]:
        first = read_table(paths[0])
        second, names = first if paths[0] == paths[1] else read_table(paths[1]), [*self.parameters, *statistics]
        try:
            for name, cell in self._words.items():
                if second.has(name) and not second.holds_text(name):
                    raise InputError(f"The observed {name!r} is {cell!r}, and {second.path} has numbers for it.")
            if second is first:
                columns = first.several(names, names)
            else:
                columns, made = first.several(self.parameters, names), second.several(statistics, names)
                order = paired_rows(first, second, self.parameters, statistics, first.notes)
                columns |= {name: x[order] for name, x in made.items()}
        finally:
            for note in dict.fromkeys([*first.notes, *second.notes]):
                tell(f"Warning: {note}")
        # A job that died may leave a row with nothing at all, which tells of no parameters.
        blank = np.all([np.isnan(x) for x in columns.values()], axis=0)
        if blank.any():
            tell(f"Warning: {first.path}: skipped {blank.sum():,} row(s) with neither parameters nor statistics.")
        for name in self.parameters:
            if len(rows := np.flatnonzero(np.isnan(columns[name]) & ~blank)):
                raise InputError(f"{first.at(rows[0])}: the parameter {name!r} has no value.")
        return {name: x[~blank] for name, x in columns.items()} if blank.any() else columns

    def for_data(self, observed: dict[str, np.ndarray]) -> Table:
        if both := [name for name in observed if name in self.parameters]:
            raise InputError(f"{both[0]!r} is both a parameter and an observed statistic: drop it from FILE.")
        parts = [self._columns(paths, list(observed)) for paths in self.pairs]
        columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
        return Table({name: columns.pop(name) for name in self.parameters}, columns)


class _LongFiles(Files):
    """Files with a row for each row of each simulation."""

    def for_rows(self, observed: Observed, number: str, latent: Sequence[str]) -> Table:
        """`number` is the column that tells the simulations apart, and `latent` are further columns of theirs."""
        if not observed.names:
            raise InputError("A long table of stored rows cannot hold grids.")
        tables = [read_table(path) for path, _ in self.pairs]
        try:
            theta, data, covariates, sizes = stored_rows(
                tables, number, self.parameters, list(dict.fromkeys([*observed.names, *latent])), observed.covariates
            )
        finally:
            for note in (note for table in tables for note in table.notes):
                tell(f"Warning: {note}")
        if observed.groups is None and np.ptp(sizes):
            tell("Note: the simulations differ in their number of rows. It is taken as given, and not as data.")
        return Table(theta, data if len(data) > 1 or latent else data[observed.names[0]], covariates)


def _long_model(paths: list[str], priors: Sequence[str]) -> Model:
    names, population = named_by(priors), population_of(priors)
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("--table gives the same file twice, which would count its simulations twice.")
    files = _LongFiles([(path, path) for path in paths], [name for name in names if name not in population])
    summaries = {"data": Learned("series")}
    return Model("table", names, files, lambda _: {}, lambda _: summaries, sampler="indirect", allows_missing=True)


def table_model(tables: Sequence[str], priors: Sequence[str]) -> Model:
    """Every `--table simulations=FILE` adds its rows, and so does every pair of `parameters=` and `statistics=`.

    Or else all are long tables, `rows=FILE`.
    """
    given = [text.partition("=") for text in tables]
    if given and all(name == "rows" and path for name, _, path in given):
        return _long_model([path for _, _, path in given], priors)
    whole, parameters, statistics = ([path for name, _, path in given if name == kind] for kind in _KINDS)
    if (
        not given
        or any(name not in _KINDS or not path for name, _, path in given)
        or len(parameters) != len(statistics)
    ):
        raise InputError(
            "table needs --table simulations=FILE, once for each file of stored simulations, or in its place both "
            "--table parameters=FILE and --table statistics=FILE. For long tables, give --table rows=FILE alone."
        )
    if len({os.path.realpath(path) for path in (*whole, *statistics)}) < len(whole) + len(statistics):
        raise InputError("--table gives the same file twice, which would count its simulations twice.")
    names = named_by(priors)
    files = Files([*zip(whole, whole, strict=True), *zip(parameters, statistics, strict=True)], list(names))
    return Model("table", names, files, lambda _: {}, lambda _: None, files.observed, sampler="indirect")
