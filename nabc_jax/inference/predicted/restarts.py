"""Forecasts and scenarios from the simulator itself, which carries on from the inferred latent state."""

import jax
import numpy as np
from jaxtyping import Int

from ...data.containers import row_count, rows_of
from ...data.observed import as_arrays
from ...errors import InputError
from ...problem import Problem
from ...problem.latent import can_start, data_by_name
from ...problem.priors.prior import Theta
from ...problem.problem import coded_simulator, entries_of_problem, table_of
from ...problem.simulators.arguments import arguments_of, with_covariates
from ...problem.simulators.simulator import simulator_of
from ...results.result import Result
from .new_rows import NewRows
from .simulated import Simulated, Simulation

_EXAMPLE = """

    def simulate(rng, theta, size, start=None):
        susceptible, infected = (start["susceptible"], start["infected"]) if start else (762, 1)
        ...
        return {"cases": cases, "susceptible": all_susceptible, "infected": all_infected}  # a value for each row

    problem = nabc.Problem(prior, nabc.HostSimulator(simulate), cases, latent=["susceptible", "infected"])"""


def _is_of_these_data(problem: Problem, result: Result) -> bool:
    fitted = list(result.info["latent"]["data"].values())
    given = data_by_name(table_of(problem), entries_of_problem(problem))
    given = [given.get(name, x) for name, x in zip(result.info["latent"]["data"], given.values(), strict=False)]
    return all(
        x.size in (1, own.size) and np.allclose(own.ravel(), x.ravel(), equal_nan=True)
        for own, x in zip(fitted, given, strict=False)
    )


def why_no_restart(problem: Problem, result: Result) -> str | None:
    """What keeps the simulator from carrying on from an inferred state; None if nothing does."""
    if not callable(problem.simulate):
        return (
            f"That needs the simulator, and this problem has a {type(problem.simulate).__name__}: give the simulator."
        )
    if not problem.latent or not can_start(problem.simulate):
        return (
            "For that, the simulator must return its state as latent entries, and take an argument named start: the "
            f"latent values of the row before its first, or None for a run from the beginning. For example:{_EXAMPLE}"
        )
    if row_count(as_arrays(table_of(problem).observed)) is None:
        return "That needs data whose every entry has a value for each row. Give a single one as a column with gaps."
    if lacking := [name for name in problem.latent if name not in result.latent_as_fitted]:
        return f"That needs draws of {lacking[0]!r}, and the result has none: fit this problem with nabc.indirect."
    if not _is_of_these_data(problem, result):
        return (
            "The result's latent values are those of other data: fit these again. If the data are the same, see that "
            "the simulator runs with start=None, which shows how to read them."
        )
    return None


def state_at(
    problem: Problem, latent: dict[str, np.ndarray], singles: list[str], rows: Int[np.ndarray, " series"]
) -> Theta:
    """The latent values at one row of each series: by draw, and then by group if there are any."""
    places = rows if problem.groups is not None else rows[0]
    return {name: latent[name] if name in singles else latent[name][:, places] for name in problem.latent}


def with_filled_columns(problem: Problem, made: Simulated) -> dict[str, np.ndarray]:
    """The latent entries of simulations, with any columns of the data that the problem names among them."""
    entries = entries_of_problem(problem)
    if len(entries.hidden) == len(entries.names):
        return made.latent
    if isinstance(made.data, dict):
        return {str(name): x for name, x in made.data.items()} | made.latent
    names = list(data_by_name(table_of(problem), entries))
    columns = [made.data] if entries.lone is not None else np.moveaxis(made.data, 2, 0)
    return dict(zip(names, columns, strict=True)) | made.latent


def takes_rows(problem: Problem) -> bool:
    """Whether the simulator can be told how many rows to make."""
    simulate = coded_simulator(problem)
    if problem.covariates is not None and "covariates" in arguments_of(simulate):
        return True
    return "size" in arguments_of(simulate) or simulator_of(with_covariates(simulate, None), wants_size=False).sized


def rows_from(simulation: Simulation, theta: Theta, rows: NewRows, start: Theta | None) -> Simulated:
    """These rows, from one call of the simulator for each draw and series. Any further ones are dropped."""
    table = table_of(simulation.problem)
    like = rows_of(table.observed, np.arange(rows.count) % sum(map(len, table.series)))
    made = simulation.data_sets(theta, rows, like, start)
    data, latent = jax.tree.map(lambda x: x[:, : rows.count] if x.ndim > 1 else x, (made.data, made.latent))
    if (shortest := min(x.shape[1] if x.ndim > 1 else 1 for x in jax.tree.leaves(data))) < rows.count:
        raise InputError(f"The simulator gave {shortest:,} row(s), and was asked for {rows.count:,}.")
    return Simulated(data, made.notes, latent)


def _in_stretches(simulation: Simulation, theta: Theta, rows: NewRows, start: Theta | None, longest: int) -> Simulated:
    """Rows from a simulator that always makes `longest`, which starts each time where it ended."""
    problem = simulation.problem
    count = len(table_of(problem).series)
    ahead = rows.count // count
    singles = simulation.result.info["latent"]["singles"]
    groups = None if rows.groups is None else np.repeat(rows.groups[::ahead], longest)
    stretches = []
    for _ in range(-(-ahead // longest)):
        stretches.append(rows_from(simulation, theta, NewRows(count * longest, groups=groups), start))
        last_rows = longest * np.arange(1, count + 1) - 1
        start = state_at(problem, with_filled_columns(problem, stretches[-1]), singles, last_rows)

    def joined(*parts: np.ndarray) -> np.ndarray:
        by_series = np.concatenate([x.reshape(len(x), count, longest, *x.shape[2:]) for x in parts], axis=2)
        return by_series[:, :, :ahead].reshape(len(by_series), rows.count, *by_series.shape[3:])

    names = [name for name in stretches[-1].latent if name not in singles]
    latent = {name: joined(*(own.latent[name] for own in stretches)) for name in names}
    return Simulated(jax.tree.map(joined, *(own.data for own in stretches)), stretches[-1].notes, latent)


def _without_singles(made: Simulated, result: Result) -> Simulated:
    """A single value, such as a peak, is that of a whole call of the simulator, and so not of some of its rows."""
    singles = result.info.get("latent", {}).get("singles", ())
    return made._replace(latent={name: x for name, x in made.latent.items() if name not in singles})


def carried_on(
    simulation: Simulation, picks: Int[np.ndarray, " draws"], rows: NewRows, rewind: int | None
) -> Simulated:
    """The rows that follow the inferred state `rewind` rows before the end of each series; with None, no state."""
    problem, result = simulation.problem, simulation.result
    series = table_of(problem).series
    if problem.covariates is not None and rows.covariates is None:
        raise InputError(
            f"Rows past the end of the data need their covariates: give covariates=, with {rows.count} rows, from the "
            "first that is simulated."
        )
    start = None
    if rewind is not None:
        before = np.array([own[-rewind - 1] for own in series])
        state = state_at(problem, result.latent_as_fitted, result.info["latent"]["singles"], before)
        start = {name: values[picks] for name, values in state.items()}
    theta = simulation.parameters_at(picks)
    longest = min(map(len, series))
    if rows.count // len(series) == longest or takes_rows(problem):
        return rows_from(simulation, theta, rows, start)
    if rows.count // len(series) < longest:
        return _without_singles(rows_from(simulation, theta, rows, start), result)
    if (obstacle := why_no_restart(problem, result)) is not None:
        raise InputError(f"The simulator takes no size, so it must be restarted to make so many rows. {obstacle}")
    return _in_stretches(simulation, theta, rows, start, longest)
