"""Give each posterior draw its latent path."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ...checks.latent import Drawn, latent_verdict, path_errors
from ...data.layout import row_labels
from ...data.table import DataTable
from ...errors import InputError
from ...estimators.latent.layout import LatentLayout, by_name
from ...estimators.latent.paths import Paths, Seen
from ...estimators.latent.smoother import MEMBERS, Smoother
from ...estimators.parameters import Parameters, flatten_parameters
from ...problem.priors.prior import Theta
from ...problem.problem import Problem, table_of
from ...problem.simulators.likelihood import Likelihood
from ...problem.simulators.table import Table
from ...runs.method import Draws
from .learning import with_smoother
from .tables import observed_sets

_REGION_DRAWS = 4000  # that show which simulations are near the posterior


def _parameters(likelihood: Likelihood, draws: Draws, sets: int) -> Parameters:
    """A row for each draw and data set, draw by draw."""
    assert draws.theta is not None
    own = draws.info.get("groups", {}).get("own", ())
    theta: Theta = {name: x if name in own else np.repeat(x, sets, axis=0) for name, x in draws.theta.items()}
    return flatten_parameters(likelihood.shapes, theta)


def _outlying_rows(draws: Draws, table: DataTable) -> Int[np.ndarray, " outliers"]:
    """The places among the fitted rows of those that a robust fit set aside."""
    if draws.outliers is None or draws.emulator is None or not draws.emulator.by_rows:
        return np.zeros(0, int)
    given = np.flatnonzero(draws.outliers > 0.5)
    return given if table.positions is None else table.positions[given]


def _paths(smoother: Smoother, parameters: Parameters, observed: Seen, rng: np.random.Generator) -> Drawn:
    """The members take the draws in turn."""
    sets = len(observed.lengths)
    count = len(parameters) // sets
    rows = np.empty((count, sets, observed.data.shape[1], len(smoother.scalings)))
    singles = np.empty((count, sets, len(smoother.singles)))
    is_broken = np.zeros((count, sets), bool)
    for member in range(min(MEMBERS, count)):
        own = parameters.reshape(count, sets, -1)[member::MEMBERS]
        which = np.tile(np.arange(sets), len(own))
        paths, marks = smoother.draw(own.reshape(len(which), -1), observed, which, member, rng)
        for whole, part in zip((rows, singles, is_broken), (*paths, marks), strict=True):
            whole[member::MEMBERS] = part.reshape(len(own), *whole.shape[1:])
    return Drawn(Paths(rows[:, observed.inside], singles), is_broken.any(axis=1))


def _in_table_order(rows: Float[np.ndarray, "... rows columns"], table: DataTable) -> np.ndarray:
    """Rows that lie group by group, in the order of the problem's table."""
    return rows[..., np.argsort(np.concatenate(table.series)), :]


def _named(
    problem: Problem, layout: LatentLayout, paths: Paths, is_filled: Bool[np.ndarray, " data_columns"]
) -> dict[str, np.ndarray]:
    """The entries that the problem names, and the columns of the data whose gaps were filled."""
    table = table_of(problem)
    arrays = by_name([*layout.data, *layout.rows], _in_table_order(paths.rows, table))
    arrays |= by_name(layout.singles, paths.singles if table.groups is not None else paths.singles[:, 0])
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
        "labels": row_labels(table.observed, len(data)),
        "is_series": is_series,
        "coverage": layout.coverage,
    }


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
    assert draws.emulator is not None
    table = table_of(problem)
    likelihood = draws.emulator.likelihood
    parameters = _parameters(likelihood, draws, len(table.series))
    outliers = _outlying_rows(draws, table)
    if tables is not None:
        posterior = parameters[rng.permutation(len(parameters))[:_REGION_DRAWS]]
        likelihood = with_smoother(likelihood, problem, tables, posterior, outliers, rng)
    smoother, layout = likelihood.smoother, likelihood.latent_layout
    assert smoother is not None and layout is not None
    observed = observed_sets(problem, layout, outliers)
    if tables is None and likelihood.is_local and np.any(observed.gaps.any(axis=(0, 1)) & ~smoother.can_fill(observed)):
        raise InputError(
            "These data have gaps, and the likelihood's law of the latent entries was learnt for data with none. Use "
            "one from nabc.learn, or fit with the simulator."
        )
    drawn = _paths(smoother, parameters, observed, rng)
    errors = path_errors(drawn, layout)
    as_given = observed_sets(problem, layout, outliers[:0])
    record = _record(table, layout, as_given, smoother.is_series) | {"error": errors._asdict()}
    return replace(
        draws,
        emulator=replace(draws.emulator, likelihood=likelihood),
        latent=_named(problem, layout, drawn.paths, smoother.can_fill(as_given)),
        info=draws.info | {"latent": record},
        checks=(*draws.checks, latent_verdict(layout, errors, drawn, advice)),
    )
