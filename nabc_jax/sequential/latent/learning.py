"""Learn a problem's smoother from tables of its simulations, and measure it on some that it has not seen."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...checks.latent import held_out_accuracy
from ...errors import InputError, NabcWarning
from ...estimators.latent.fit import fit_smoother
from ...estimators.latent.layout import LatentLayout
from ...estimators.latent.paths import LatentSimulations, Seen
from ...estimators.parameters import Parameters, flatten_parameters
from ...estimators.region import region_about
from ...numerics.rows import join
from ...problem.problem import Problem, are_rows_independent
from ...problem.simulators.likelihood import Likelihood
from ...problem.simulators.table import Table
from .tables import layout_of, observed_sets, simulations_of

_MOST_ROWS = 300_000  # that are trained on, which bounds the time and the memory
_FEWEST_SETS = 300  # that are trained on, however long they are
_LEAST_VALID = 40  # simulations, without which nothing can be learnt
_HELD_OUT_ONE_IN = 10
_EFFORT_FOR_THE_WHOLE_PRIOR = 2.5  # as for the likelihood
_GAPPY_SHARE = 0.5  # of the simulations, that get gaps at random if the data to come are not known
_LONGEST_GAP = 12  # rows
_MOST_NOT_FINITE = 0.02  # the share of the simulations whose latent values may be NaN or infinite


def _gaps_like(
    observed: Seen, shape: tuple[int, ...], rng: np.random.Generator
) -> Bool[np.ndarray, "sets rows columns"]:
    """For each simulation, the gaps of one of the observed data sets."""
    gaps = np.pad(observed.gaps, ((0, 0), (0, shape[1]), (0, 0)))[:, : shape[1]]
    return gaps[rng.integers(len(gaps), size=shape[0])]


def _random_gaps(shape: tuple[int, ...], rng: np.random.Generator) -> Bool[np.ndarray, "sets rows columns"]:
    """Runs of gaps, short and long and few and many, in all columns at once or in each by itself."""
    sets, rows, columns = shape
    share = rng.random((sets, 1, 1)) ** 2 * 0.7 * (rng.random((sets, 1, 1)) < _GAPPY_SHARE)
    runs = np.round(_LONGEST_GAP ** rng.random((sets, 1))).astype(int)
    blocks = (np.arange(rows) + rng.integers(runs)) // runs
    gaps = np.take_along_axis(rng.random(shape) < share, blocks[..., None], axis=1)
    return np.where(rng.random((sets, 1, 1)) < 0.5, gaps[..., :1], gaps) if columns > 1 else gaps


def _with_gaps(
    simulations: LatentSimulations, observed: Seen, is_local: bool, rng: np.random.Generator
) -> LatentSimulations:
    """The simulations with gaps in their data, but in no column where the simulator itself makes them."""
    seen = simulations.seen
    gaps = _gaps_like(observed, seen.data.shape, rng)
    if not is_local:
        gaps = np.where(rng.random((len(gaps), 1, 1)) < _GAPPY_SHARE * gaps.any(), gaps, _random_gaps(gaps.shape, rng))
    gaps = gaps & ~seen.gaps.any(axis=(0, 1))
    return simulations._replace(seen=seen._replace(data=np.where(gaps, np.nan, seen.data)))


def _chosen(
    likelihood: Likelihood, tables: list[Table], posterior: Parameters | None, most: int
) -> list[Int[np.ndarray, " chosen"]]:
    """The places in each table of the simulations to learn from: those in the likelihood's region, nearest first."""
    parameters = np.concatenate([flatten_parameters(likelihood.shapes, table.theta) for table in tables])
    order = np.arange(len(parameters))
    if posterior is not None:
        order = np.argsort(region_about(posterior, parameters, 1).radii(parameters), kind="stable")
        most = min(most, max(int(likelihood.parts.base.region.contains(parameters).sum()), _FEWEST_SETS))
    ends = np.cumsum([len(table) for table in tables])
    order = order[:most]
    return [
        order[(order >= end - len(x)) & (order < end)] - (end - len(x)) for x, end in zip(tables, ends, strict=True)
    ]


def _joined(parts: list[LatentSimulations]) -> LatentSimulations:
    rows = max(part.paths.rows.shape[1] for part in parts)

    def padded(tables: np.ndarray, value: float) -> np.ndarray:
        return np.pad(tables, ((0, 0), (0, rows - tables.shape[1]), (0, 0)), constant_values=value)

    return join(
        [
            LatentSimulations(
                parameters,
                Seen(padded(seen.data, np.nan), padded(seen.covariates, 0.0), seen.lengths),
                paths._replace(rows=padded(paths.rows, np.nan)),
            )
            for parameters, seen, paths in parts
        ]
    )


class Training(NamedTuple):
    """What a smoother is learnt from."""

    simulations: LatentSimulations
    layout: LatentLayout
    is_series: bool
    is_local: bool  # whether it is for one posterior


def training_for(
    likelihood: Likelihood,
    problem: Problem,
    tables: list[Table],
    posterior: Parameters | None,
    outliers: Int[np.ndarray, " outliers"],
    rng: np.random.Generator,
) -> Training:
    """Choose the simulations from which to learn a problem's latent entries, and give them gaps.

    Args:
        likelihood: What was learnt from the same simulations.
        problem: Its data show where there are gaps.
        tables: The simulations, with their latent entries.
        posterior: Draws near which the law is to hold; or None, for the whole prior and any gaps.
        outliers: The observed rows that count as gaps too.
        rng: The source of randomness.
    """
    layout = layout_of(problem, tables[0])
    observed = observed_sets(problem, layout, outliers)
    chosen = _chosen(likelihood, tables, posterior, max(int(_MOST_ROWS / observed.lengths.mean()), _FEWEST_SETS))
    found = [
        simulations_of(problem, table, which, layout, likelihood.shapes, observed)
        for table, which in zip(tables, chosen, strict=True)
        if len(which)
    ]
    is_finite = np.concatenate([marks for _, marks in found])
    if is_finite.sum() < max(_LEAST_VALID, (1 - _MOST_NOT_FINITE) * len(is_finite)):
        raise InputError(
            f"Only {is_finite.sum():,} of {len(is_finite):,} simulations with data have latent values that are all "
            "finite. A latent entry needs a number in every row: use one such as -1 where it has no meaning."
        )
    simulations = _joined([part for part, _ in found]).take(is_finite)
    simulations = _with_gaps(simulations, observed, posterior is not None, rng)
    return Training(simulations, layout, not are_rows_independent(problem), posterior is not None)


def with_smoother(likelihood: Likelihood, training: Training, rng: np.random.Generator) -> Likelihood:
    """The likelihood with the law of the latent entries."""
    simulations, layout, is_series, is_local = training
    held_out = np.arange(len(simulations.parameters)) % _HELD_OUT_ONE_IN == 0
    effort = 1.0 if is_local else _EFFORT_FOR_THE_WHOLE_PRIOR
    smoother = fit_smoother(simulations, held_out, is_series, effort, rng)
    accuracy = held_out_accuracy(smoother, simulations.take(held_out), rng)
    return replace(likelihood, smoother=smoother, latent_layout=replace(layout, **accuracy._asdict()))


def for_any_data(likelihood: Likelihood, problem: Problem, tables: list[Table], rng: np.random.Generator) -> Likelihood:
    """The likelihood with a smoother for the whole prior; or as it is, with a warning, if none can be learnt."""
    try:
        training = training_for(likelihood, problem, tables, None, np.zeros(0, int), rng)
    except InputError as error:
        warnings.warn(f"The likelihood has no law of the latent entries. {error}", NabcWarning, stacklevel=2)
        return likelihood
    return with_smoother(likelihood, training, rng)
