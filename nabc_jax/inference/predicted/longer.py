"""A forecast past the rows that a fit learnt: simulate longer series at the posterior, and learn their law."""

from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Float

from ...data.containers import rows_of
from ...data.data_sets import DataSets
from ...data.groups import labels_in
from ...data.joining import joined
from ...errors import InputError, SimulatorError
from ...estimators.interface import Simulations
from ...estimators.parameters import Parameters
from ...estimators.region import region_of
from ...estimators.rows.encoding import RowStructure
from ...estimators.rows.fit import RowFitSettings, fit_rows
from ...estimators.rows.likelihood import RowLikelihood
from ...problem import Problem
from ...problem.priors.prior import Theta
from ...problem.problem import coded_simulator, table_of
from ...problem.simulators.arguments import arguments_of, with_covariates
from ...problem.simulators.simulator import simulator_of
from .new_rows import NewRows
from .simulated import Simulation

SIMULATIONS = 4000
"""The longer series that a forecast learns from, unless the fit itself took fewer."""

_SETTINGS = RowFitSettings(members=1, steps=3000, cells=2_000_000)  # a draw comes from one member
_HELD_OUT_ONE_IN = 10
_FEWEST = 100  # simulations that must succeed


def can_be_longer(problem: Problem) -> bool:
    """Whether the simulator can be asked for more rows, and those are the rows that were learnt."""
    if not callable(problem.simulate) or any(summary.extract for summary in problem.summaries.values()):
        return False
    if problem.covariates is not None:
        return "covariates" in arguments_of(problem.simulate)
    return simulator_of(with_covariates(coded_simulator(problem), None), wants_size=False).sized


def longer_tables(
    simulation: Simulation, theta: Theta, observed: DataSets, rows: NewRows
) -> Float[np.ndarray, "draws rows columns"] | None:
    """At each draw, the observed rows and then the new ones, simulated afresh; None if the simulator cannot do that."""
    table = table_of(simulation.problem)
    fitted = int(observed.lengths.sum())
    both = NewRows(
        fitted + rows.count,
        None if rows.covariates is None else joined(table.covariates, rows.covariates),
        None if rows.groups is None else np.concatenate([labels_in(table.groups), rows.groups]),
    )
    with suppress(SimulatorError, InputError):  # it was not written for so many rows
        leaves = jax.tree.leaves(
            simulation.data_sets(theta, both, rows_of(table.observed, np.arange(both.count) % fitted)).data
        )
        if all(leaf.ndim > 1 and leaf.shape[1] == both.count for leaf in leaves):
            return np.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=2).astype(float)
    return None


def law_of_longer_series(
    tables: Float[np.ndarray, "draws rows columns"],
    parameters: list[Parameters],
    observed: DataSets,
    places: list[np.ndarray],
    designs: list[Float[np.ndarray, "rows covariates"]],
    rng: np.random.Generator,
) -> RowLikelihood | None:
    """The law of the rows of `longer_tables`, or None if too few succeeded.

    The lists have an entry for each series: its parameters at each draw, its rows' places, and their covariates.
    """
    longest = max(map(len, places))
    rows = np.full((len(places), len(tables), longest, tables.shape[2]), np.nan)
    is_valid = np.zeros(rows.shape[:2], bool)
    for series, own in enumerate(places):
        gaps = np.isnan(observed.rows[series, : observed.lengths[series]])
        values = tables[:, own]
        is_lost = np.isinf(values) | (np.isnan(values) & ~gaps.any(axis=0))
        is_valid[series] = ~is_lost.any(axis=(1, 2)) & ~np.isnan(values).all(axis=(1, 2))
        values[:, : len(gaps)][:, gaps] = np.nan
        rows[series, :, : len(own)] = values
    if is_valid.sum() < _FEWEST:
        return None
    design = np.nonzero(is_valid)[0]
    covariates = np.stack([x[np.minimum(np.arange(longest), len(x) - 1)] for x in designs])
    lengths = np.array(list(map(len, places)))[design]
    data = DataSets(np.zeros((len(design), 0)), rows[is_valid], lengths, covariates, design)
    simulations = Simulations(np.stack(parameters)[is_valid], data)
    region = region_of(simulations.parameters)
    held_out = np.arange(len(design)) % _HELD_OUT_ONE_IN == 0
    return fit_rows(region, simulations, held_out, RowStructure("series"), _SETTINGS, rng)
