"""Data from the learnt law: the next rows of a series given its past, or whole data sets if there is no simulator."""

import math

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ...checks.sources import Design, design_faults
from ...data.covariates import Coding
from ...data.data_sets import DataSets
from ...data.table import Rows
from ...errors import InputError
from ...estimators.drawing import draw_rows, draw_statistics
from ...estimators.parameters import Parameters, flatten_parameters
from ...estimators.rows.likelihood import RowLikelihood
from ...problem import Problem
from ...problem.groups import Groups
from ...problem.priors.prior import Theta
from ...problem.targets.rows import RowTarget
from ...results.emulator import Emulator
from ...results.verdict import listed
from .containers import Bare
from .longer import SIMULATIONS, can_be_longer, law_of_longer_series, longer_tables
from .new_rows import NewRows
from .simulated import Simulation, by_group

Tables = Float[np.ndarray, "draws rows columns"]

_FAR = 4.0  # a normal score that next to no simulation reached
_FAR_SHARE = 0.02
_LEAST_SIMULATIONS = 1000  # of longer series
_LONGER = (
    "Give the simulator an argument named size, or covariates, by which it makes as many rows as it is asked for, and "
    "fit the data themselves, with no function of them. predict then learns the later rows from it."
)
_LEARN_LONGER = "Learn from simulations that are as long as the series and its forecast together."


def _in_form(tables: Tables, values: PyTree, columns: list[int], width: int) -> PyTree:
    """The tables as leaves like those of the observed values."""
    leaves, structure = jax.tree.flatten(values)
    tables = tables[..., np.argsort(columns)]
    row_axes = 2 if width else 1
    if width:
        tables = tables.reshape(len(tables), -1, width, tables.shape[2])
    parts = np.split(tables, np.cumsum([math.prod(leaf.shape[row_axes:]) for leaf in leaves])[:-1], axis=-1)
    return structure.unflatten(x if leaf.ndim > row_axes else x[..., 0] for x, leaf in zip(parts, leaves, strict=True))


def _statistics(problem: Problem, emulator: Emulator | None, theta: Theta, rng: np.random.Generator) -> PyTree:
    """Data that are their own statistics."""
    leaves, structure = jax.tree.flatten(problem.observed)
    sizes = [leaf.size for leaf in leaves]
    law = None if emulator is None else emulator.likelihood.statistics
    is_of_the_data = law is not None and not law.reducer and law.used.all() and len(law.used) == sum(sizes)
    if emulator is None or law is None or not is_of_the_data or any(x.extract for x in problem.summaries.values()):
        raise InputError(
            "With no simulator, predictions need the law of the data themselves. Fit with "
            'nabc.Learned("independent") or "series".'
        )
    parts = np.split(
        draw_statistics(law, flatten_parameters(emulator.shapes, theta), rng), np.cumsum(sizes)[:-1], axis=1
    )
    return structure.unflatten(x.reshape(-1, *leaf.shape) for x, leaf in zip(parts, leaves, strict=True))


def _outliers_among(rows: Tables, fitted: DataSets) -> Bool[np.ndarray, "sets rows"] | None:
    """Marks the rows that a robust fit set aside, in so far as these data start with the same ones."""
    if fitted.masked is None or len(rows) != len(fitted.rows):
        return None
    shared = min(rows.shape[1], fitted.rows.shape[1])
    is_same = np.isclose(rows[:, :shared], fitted.rows[:, :shared], equal_nan=True).all(axis=2)
    return np.pad(fitted.masked[:, :shared] & is_same, ((0, 0), (0, rows.shape[1] - shared)))


class _Law:
    """The law of the rows that a fit learnt, and the problem's own rows as that law sees them."""

    def __init__(self, simulation: Simulation, emulator: Emulator, target: RowTarget) -> None:
        assert emulator.rows is not None
        self.simulation = simulation
        self.likelihood = emulator.likelihood
        self.rows = emulator.rows
        self.target = target
        self.layout = self.likelihood.layout or target.layout
        self.columns = self.layout.columns_in(target.observed_layout)
        rows = target.sets.rows[..., self.layout.columns_in(target.layout)]
        self.observed = target.sets._replace(rows=rows, masked=_outliers_among(rows, emulator.data_sets))

    @property
    def series(self) -> list[Rows]:
        """The places of each series among the problem's rows."""
        return [np.arange(self.observed.lengths[0])] if self.target.groups is None else self.target.groups.rows

    def parameters(self, groups: Groups | None, theta: Theta) -> list[Parameters]:
        """Those of each series, at each draw."""
        of_series = [theta] if groups is None else by_group(groups, self.simulation.result, theta, self.simulation.rng)
        return [flatten_parameters(self.likelihood.shapes, own) for own in of_series]

    def faults(self, tables: Tables, designs: list[Design]) -> list[str]:
        """A phrase for each way in which drawn tables, with these designs, go past what the law was trained on."""
        faults = design_faults(self.likelihood, designs)
        model = self.rows.model
        scores = [
            np.nan_to_num(column.scores(tables[..., column.source])) for column in model.columns if not column.marker
        ]
        far_share = np.mean(np.abs(scores) > _FAR, axis=1).max()
        if far_share > max(_FAR_SHARE, 5 / len(tables)):
            faults.append(f"up to {far_share:.0%} of the values lie beyond those of its simulations")
        return faults

    def in_form(self, tables: Tables) -> PyTree:
        """Drawn tables as arrays in the form of the observed data."""
        target = self.target
        lacks_columns = len(self.columns) < len(target.observed_layout.columns)
        if self.simulation.problem.summaries[target.entry].extract or lacks_columns:
            return Bare(tables[..., 0] if len(self.columns) == 1 else tables)
        return _in_form(tables, target.observed_values, self.columns, self.layout.width)


def _law_of_rows(simulation: Simulation) -> _Law | None:
    emulator = simulation.result.emulator
    target = simulation.problem.row_target(wanted=True)
    if emulator is None or emulator.rows is None or target is None or target.layout.kind == "statistics":
        return None
    return _Law(simulation, emulator, target)


def _warnings(faults: list[str], advice: str = "") -> list[str]:
    warning = f"These predictions go past what the law was trained on, so they may be off: {listed(faults)}. {advice}"
    return [warning.strip()] if faults else []


def from_the_law(simulation: Simulation, theta: Theta, rows: NewRows) -> tuple[PyTree, list[str]]:
    """Whole data sets as arrays, in the form of the observed; and any warnings."""
    problem = simulation.problem
    law = _law_of_rows(simulation)
    if law is None:
        return _statistics(problem, simulation.result.emulator, theta, simulation.rng), []
    if law.rows.model.context.by_length:
        raise InputError("The number of rows varies, so predictions need the simulator.")
    groups = None
    if rows.groups is not None:
        groups = Groups(problem.prior, rows.groups, rows.count, rows.covariates, Coding.of(problem.covariates))
    is_like_the_observed = law.layout.width or (groups is None and rows.covariates is None)
    count = int(law.observed.lengths[0]) if is_like_the_observed else rows.count
    places = [np.arange(count)] if groups is None else groups.rows
    matrix = law.layout.coding.matrix(rows.covariates, count)
    designs = [matrix[own] for own in places]
    longest = max(map(len, places))
    parts = [
        draw_rows(law.rows, parameters, design[None], simulation.rng, capacity=longest)
        for parameters, design in zip(law.parameters(groups, theta), designs, strict=True)
    ]
    tables = np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(places))]
    return law.in_form(tables), _warnings(law.faults(tables, designs))


def _continued(law: _Law, likelihood: RowLikelihood, theta: Theta, designs: list[Design]) -> Tables:
    """The rows that follow each observed series in turn, under a likelihood of rows."""
    observed = law.observed
    longest = max(map(len, designs))
    parts = []
    for series, parameters in enumerate(law.parameters(law.target.groups, theta)):
        past = series, slice(observed.lengths[series])
        masked = None if observed.masked is None else observed.masked[past]
        design = designs[series][None]
        parts.append(
            draw_rows(likelihood, parameters, design, law.simulation.rng, observed.rows[past], masked, longest)
        )
    return np.concatenate(parts, axis=1)


def _from_longer_series(law: _Law, theta: Theta, rows: NewRows, designs: list[Design]) -> Tables | None:
    """A forecast that rests on new simulations, which reach as far as it does; None if they cannot be made."""
    simulation = law.simulation
    groups = law.target.groups
    if law.rows.model.context.is_independent:  # so the simulated rows are the forecast, whatever the past
        tables = longer_tables(simulation, theta, law.observed, rows)
        return None if tables is None else tables[:, -rows.count :, law.columns]
    budget = min(SIMULATIONS, max(simulation.result.simulations, _LEAST_SIMULATIONS))
    training = simulation.parameters(max(budget // len(designs), 1))
    tables = longer_tables(simulation, training, law.observed, rows)
    if tables is None:
        return None
    fitted = tables.shape[1] - rows.count
    later = np.arange(fitted, fitted + rows.count).reshape(len(designs), -1)
    places = [np.concatenate(both) for both in zip(law.series, later, strict=True)]
    parameters = law.parameters(groups, training)
    likelihood = law_of_longer_series(
        tables[..., law.columns], parameters, law.observed, places, designs, simulation.rng
    )
    return None if likelihood is None else _continued(law, likelihood, theta, designs)


def forecast(simulation: Simulation, theta: Theta, rows: NewRows) -> tuple[PyTree, list[str]]:
    """The next rows of each series in turn as arrays, in the form of the observed; and any warnings."""
    problem = simulation.problem
    law = _law_of_rows(simulation)
    if law is None:
        raise InputError(
            'A forecast needs the law of each row. Fit with nabc.indirect and summaries=nabc.Learned("series").'
        )
    if law.layout.width:
        raise InputError("A grid has no next rows to forecast.")
    coding = law.layout.coding
    if coding.names and rows.covariates is None:
        raise InputError(f"A forecast needs the covariates of the next rows: give covariates=, with {rows.count} rows.")
    lengths = law.observed.lengths
    past = coding.matrix(problem.covariates, int(lengths.sum()))
    future = np.split(coding.matrix(rows.covariates, rows.count), len(lengths))
    designs = [np.concatenate([past[own], later]) for own, later in zip(law.series, future, strict=True)]
    tables = _continued(law, law.rows, theta, designs)
    faults = law.faults(tables, designs)
    if faults and can_be_longer(problem) and (longer := _from_longer_series(law, theta, rows, designs)) is not None:
        return law.in_form(longer), []
    return law.in_form(tables), _warnings(faults, _LONGER if callable(problem.simulate) else _LEARN_LONGER)
