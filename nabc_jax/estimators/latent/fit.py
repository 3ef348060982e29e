"""From simulations with their latent values to a smoother."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...numerics.rows import join
from ..region import region_of
from ..training.evaluation import in_parallel
from .column import ColumnLaw, Inputs
from .column_fit import Untrained, untrained_law
from .constraints import Terms, find_constraints
from .counts import find_counts
from .inputs import Forecast, History, Scaling, totals_of
from .paths import LatentSimulations, Paths
from .smoother import MEMBERS, Context, Smoother

_STEPS = 2000  # of one network's training, at most
_STEPS_OF_ALL = 2400  # of one member's networks together, which keeps the cost near half that of a fit
_EXAMPLES_FOR_A_STEP = 50  # fewer examples than this for each step would only be learnt by heart
_FEWEST_STEPS = 250


class _Examples(NamedTuple):
    inputs: Inputs
    terms: Terms
    values: Float[np.ndarray, " examples"]
    validating: Bool[np.ndarray, " examples"]


def _examples_of_columns(
    smoother: Smoother, context: Context, paths: Paths, validating: Bool[np.ndarray, " sets"]
) -> Iterator[list[_Examples]]:
    """For each column and row, the simulated values that an observer would not have seen."""
    history = History(smoother.scalings, len(context.which))
    histories = []
    for whole in np.swapaxes(paths.rows, 0, 1):
        histories.append(copy(history))
        if smoother.is_series:
            history.add(whole)

    def examples(column: int, number: int) -> _Examples:
        whole = paths.rows[:, number]
        row = np.where(np.arange(whole.shape[1]) < column, whole, np.nan)
        row[:, : smoother.data_columns] = np.fmax(row[:, : smoother.data_columns], context.data(number))
        wanted = np.flatnonzero(np.isnan(row[:, column]) & ~np.isnan(whole[:, column]))
        known = context, histories[number], number, row
        inputs = smoother.inputs_in_row(*known, wanted)
        return _Examples(inputs, smoother.terms_in_row(*known)[wanted], whole[wanted, column], validating[wanted])

    for column in range(paths.rows.shape[2]):
        is_drawn = column >= smoother.data_columns or context.seen.gaps[..., column].any()
        yield [examples(column, number) for number in range(len(histories) * is_drawn)]


def _untrained_column(
    smoother: Smoother, parts: list[_Examples], column: int, rng: np.random.Generator
) -> Untrained | None:
    if not sum(len(part.values) for part in parts):
        return None
    examples: _Examples = join(parts)
    width = len(smoother.scalings)
    terms = examples.terms.shape[1]
    in_rows = np.arange(terms - smoother.row_terms, terms)
    constraints = find_constraints(examples.terms, examples.values, examples.inputs.whitened.shape[1], in_rows, rng)
    previous = terms - 2 * width + column if smoother.is_series else None
    return untrained_law(
        constraints, examples.inputs, examples.terms, examples.values, examples.validating, previous, rng
    )


def _untrained_single(
    smoother: Smoother,
    context: Context,
    paths: Paths,
    column: int,
    validating: Bool[np.ndarray, " sets"],
    rng: np.random.Generator,
) -> Untrained:
    earlier = np.where(np.arange(paths.singles.shape[1]) < column, paths.singles, np.nan)
    terms, inputs = smoother.known_of_paths(context, paths._replace(singles=earlier))
    values = paths.singles[:, column]
    constraints = find_constraints(terms, values, inputs.whitened.shape[1], np.zeros(0, int), rng)
    return untrained_law(constraints, inputs, terms, values, validating, None, rng)


def _trained(laws: list[Untrained | None], effort: float, rng: np.random.Generator) -> list[ColumnLaw | None]:
    """The laws with their networks, which train side by side."""
    sizes = {k: len(x.training.whitened) for k, x in enumerate(laws) if x is not None and x.training is not None}
    steps = {k: min(size / _EXAMPLES_FOR_A_STEP, effort * _STEPS) for k, size in sizes.items()}
    share = min(effort * _STEPS_OF_ALL / max(sum(steps.values()), 1), 1.0)
    jobs = [(k, max(int(share * steps[k]), _FEWEST_STEPS), own) for k in steps for own in rng.spawn(MEMBERS)]
    weights = iter(in_parallel(lambda job: laws[job[0]].member(*job[1:]), jobs) if jobs else ())  # pyright: ignore[reportOptionalMemberAccess]
    return [
        x and replace(x.law, members=[next(weights) for _ in range(MEMBERS * (k in steps))]) for k, x in enumerate(laws)
    ]


def _scalings(tables: Float[np.ndarray, "sets rows columns"], rng: np.random.Generator) -> list[Scaling]:
    return [Scaling.of(tables[..., column], rng) for column in range(tables.shape[2])]


def fit_smoother(
    simulations: LatentSimulations,
    validating: Bool[np.ndarray, " sets"],
    is_series: bool,
    effort: float,
    rng: np.random.Generator,
) -> Smoother:
    """Learn the smoother. All the simulations show the constraints, and the `validating` ones when to stop training.

    `effort` multiplies the steps of training.
    """
    parameters, seen, paths = simulations
    has_singles = paths.singles.shape[1] > 0
    totals = np.hstack([totals_of(paths.rows, seen), paths.singles]) if has_singles else paths.singles
    smoother = Smoother(
        region_of(parameters),
        find_counts(parameters, paths.rows[:, 0]),
        is_series,
        int(seen.lengths.max()),
        seen.data.shape[2],
        _scalings(paths.rows, rng),
        Forecast.of(paths.rows, seen.data.shape[2], rng),
        _scalings(np.where(seen.inside[..., None], seen.covariates, np.nan), rng),
        _scalings(totals[:, None], rng),
        [],
        [],
        [],
    )
    context = smoother.context(parameters, seen, np.arange(len(parameters)))
    first, later = [], []
    for column, parts in enumerate(_examples_of_columns(smoother, context, paths, validating)):
        split = 1 if is_series else len(parts)
        first.append(_untrained_column(smoother, parts[:split], column, rng))
        later.append(_untrained_column(smoother, parts[split:], column, rng))
    singles = [_untrained_single(smoother, context, paths, k, validating, rng) for k in range(paths.singles.shape[1])]
    laws = _trained([*first, *later, *singles], effort, rng)
    width = len(first)
    return replace(smoother, first=laws[:width], later=laws[width : 2 * width], singles=laws[2 * width :])
