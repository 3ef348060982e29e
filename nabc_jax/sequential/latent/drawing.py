"""Give each posterior draw its latent path."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ...checks.latent import Drawn, PathErrors, latent_verdict, path_errors
from ...data.calendars import times_as_text
from ...data.factors import for_each_group
from ...data.layout import row_labels
from ...data.table import DataTable
from ...errors import InputError
from ...estimators.latent.functions import function_values
from ...estimators.latent.layout import LatentLayout, by_name
from ...estimators.latent.paths import Paths, Seen
from ...estimators.latent.smoother import MEMBERS, Smoother
from ...estimators.parameters import Parameters, flatten_parameters
from ...problem.problem import Problem, table_of
from ...problem.simulators.likelihood import Likelihood
from ...problem.simulators.table import Table
from ...results.verdict import Verdict
from ...runs.method import Draws
from .learning import Training, training_for, with_smoother
from .tables import observed_sets

_REGION_DRAWS = 4000  # that show which simulations are near the posterior


def _parameters(likelihood: Likelihood, draws: Draws) -> Parameters:
    """A row for each draw and data set, draw by draw."""
    assert draws.theta is not None
    return flatten_parameters(likelihood.shapes, for_each_group(draws.info.get("groups"), draws.theta))


def _outlying_rows(draws: Draws, table: DataTable) -> Int[np.ndarray, " outliers"]:
    """The places among the fitted rows of those that a robust fit set aside."""
    if draws.outliers is None or draws.emulator is None or not draws.emulator.by_rows:
        return np.zeros(0, int)
    given = np.flatnonzero(draws.outliers > 0.5)
    return given if table.positions is None else table.positions[given]


def _settled(training: Training, parameters: Parameters, observed: Seen) -> Paths | None:
    """For each row of the parameters, the latent values that are functions of the parameters; None if none is."""
    sets = len(observed.lengths)
    found = []
    for place in range(sets):
        paths = function_values(training.simulations, observed.take(np.array([place])), parameters[place::sets])
        if paths is None and not found:
            return None
        found.append(paths or Paths(*(np.full_like(part, np.nan) for part in found[0])))
    return Paths(
        *(np.stack(parts, axis=1).reshape(len(parameters), *parts[0].shape[1:]) for parts in zip(*found, strict=True))
    )


def _paths(
    smoother: Smoother, parameters: Parameters, observed: Seen, settled: Paths | None, rng: np.random.Generator
) -> Drawn:
    """The members take the draws in turn."""
    sets = len(observed.lengths)
    draws, which = np.divmod(np.arange(len(parameters)), sets)
    paths, is_broken = smoother.draw(parameters, observed, which, draws % MEMBERS, rng, settled)
    of_sets = [Paths(paths.rows[k::sets, :count], paths.singles[k::sets]) for k, count in enumerate(observed.lengths)]
    return Drawn(of_sets, [parameters[k::sets] for k in range(sets)], np.max(is_broken.reshape(-1, sets), axis=1))


def _errors_of_parameters(draws: Draws) -> PathErrors:
    errors = draws.info["error"]
    return PathErrors(*(float(np.sqrt(np.mean(np.square(list(errors[part].values()))))) for part in PathErrors._fields))


def _in_table_order(rows: Float[np.ndarray, "... rows columns"], table: DataTable) -> np.ndarray:
    """Rows that lie group by group, in the order of the problem's table."""
    return rows[..., np.argsort(np.concatenate(table.series)), :]


def _named(
    problem: Problem, layout: LatentLayout, paths: list[Paths], is_filled: Bool[np.ndarray, " data_columns"]
) -> dict[str, np.ndarray]:
    """The entries that the problem names, and the columns of the data whose gaps were filled."""
    table = table_of(problem)
    rows = _in_table_order(np.concatenate([own.rows for own in paths], axis=1), table)
    singles = paths[0].singles if table.groups is None else np.stack([own.singles for own in paths], axis=1)
    arrays = by_name([*layout.data, *layout.rows], rows) | by_name(layout.singles, singles)
    filled = [name for name, marks in by_name(layout.data, is_filled).items() if marks.any()]
    entries = {entry.name: entry for entry in layout.entries}
    return {name: entries[name].typed(arrays[name]) for name in dict.fromkeys([*problem.latent, *filled])}


def _record(table: DataTable, layout: LatentLayout, observed: Seen, is_series: bool) -> dict[str, PyTree]:
    """What a result needs to plot its paths, and to carry on from them."""
    data = _in_table_order(observed.data[observed.inside], table)
    return {
        "singles": [entry.name for entry in layout.singles],
        "data": by_name(layout.data, data),
        "positions": table.positions,
        "labels": row_labels(table.observed, len(data)) if table.times is None else times_as_text(table.times),
        "are_dated": table.times is not None,
        "is_series": is_series,
        "coverage": layout.coverage,
    }


def _with_paths(
    draws: Draws, problem: Problem, tables: list[Table] | None, advice: str, rng: np.random.Generator
) -> Draws:
    assert draws.emulator is not None
    table = table_of(problem)
    likelihood = draws.emulator.likelihood
    parameters = _parameters(likelihood, draws)
    outliers = _outlying_rows(draws, table)
    training = None
    if tables is not None:
        posterior = parameters[rng.permutation(len(parameters))[:_REGION_DRAWS]]
        training = training_for(likelihood, problem, tables, posterior, outliers, rng)
        likelihood = with_smoother(likelihood, training, rng)
    smoother, layout = likelihood.smoother, likelihood.latent_layout
    assert smoother is not None and layout is not None
    observed = observed_sets(problem, layout, outliers)
    if tables is None and likelihood.is_local and np.any(observed.gaps.any(axis=(0, 1)) & ~smoother.can_fill(observed)):
        raise InputError(
            "These data have gaps, and the likelihood's law of the latent entries was learnt for data with none. Use "
            "one from nabc.learn, or fit with the simulator."
        )
    drawn = _paths(smoother, parameters, observed, training and _settled(training, parameters, observed), rng)
    errors = path_errors(drawn, layout, _errors_of_parameters(draws))
    as_given = observed_sets(problem, layout, outliers[:0])
    record = _record(table, layout, as_given, smoother.is_series) | {"error": errors._asdict()}
    return replace(
        draws,
        emulator=replace(draws.emulator, likelihood=likelihood),
        latent=_named(problem, layout, drawn.paths, smoother.can_fill(as_given)),
        info=draws.info | {"latent": record},
        checks=(*draws.checks, latent_verdict(layout, errors, drawn, advice)),
    )


def with_latent(
    draws: Draws, problem: Problem, tables: list[Table] | None, advice: str, rng: np.random.Generator
) -> Draws:
    """The draws with their latent values, and the check of those.

    Args:
        draws: Those of a finished fit.
        problem: What was fitted.
        tables: Its simulations; or None if its likelihood already has a smoother.
        advice: On how to get more simulations.
        rng: The source of randomness.
    """
    try:
        return _with_paths(draws, problem, tables, advice, rng)
    except InputError as error:  # the parameters' draws are sound, and must not be lost
        verdict = Verdict("latent", False, f"No latent values were drawn. {error}", "Mend that, and fit again.")
        return replace(draws, checks=(*draws.checks, verdict))
