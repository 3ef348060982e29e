"""Earlier simulations, as records of the present problem."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...data.data_sets import DataSets
from ...errors import InputError
from ...host.groups import GROUP
from ...numerics.rows import checksum, length, take
from ...problem.priors.prior import Theta
from ...problem.problem import Problem, with_simulator
from ...problem.simulators.arguments import arguments_of
from ...problem.simulators.table import Table, origin_of
from ...problem.targets.joint import JointTarget
from ...problem.targets.rows import RowTarget
from ...simulation import Backend, backend_for, streams
from ..state import Records
from .table import stored_batch, stored_records

_REPLAYED = 2  # simulations of a summarised table that are run again, to see that it is of these summaries
_ROUNDING = 1e-4  # relative, within which a simulation or a covariate is the same
_OTHER_DESIGN = (
    "The simulations in reuse have other covariates, or another number of rows, than this problem's simulator gives, "
    "so they follow another law. To learn from them alone, give the table as the problem's simulator."
)


class Reused(NamedTuple):
    """The earlier simulations that can serve. Their indices are negative, so that they come before the new ones."""

    records: Records
    table: Table

    @property
    def remarks(self) -> tuple[str, ...]:
        """A word on any that cannot."""
        unused = len(self.table) - length(self.records)
        text = f"{unused:,} of the simulations in reuse lie outside the prior, or suit no group, and were left out."
        return (text,) if unused else ()

    @property
    def checksum(self) -> int:
        """It tells one table from another, by their parameters."""
        return checksum(self.table.theta)

    @property
    def first_index(self) -> int:
        """Of the new simulations. It depends on the table, so that the key that made that does not make it again."""
        return (1 + self.checksum % 2**30) * streams.INDICES_OF_A_RUN


def _suits(data: DataSets, observed: DataSets, group: int, length_is_set: bool) -> Bool[np.ndarray, " sets"]:
    """Marks the simulations that were made with one group's covariates and size. A failed one has only a first row."""
    rows = min(observed.lengths[group], data.covariates.shape[1])
    is_close = np.isclose(data.covariates[:, :rows], observed.covariates[group, :rows], _ROUNDING, 1e-9)
    is_same = np.all(is_close[data.design], axis=2)
    has_size = (data.lengths == observed.lengths[group]) | (not length_is_set)
    return np.where(data.valid, is_same.all(axis=1) & has_size, is_same[:, :1].all(axis=1))


def _groups_of(
    problem: Problem, stored: RowTarget, records: Records, rng: np.random.Generator
) -> Int[np.ndarray, " simulations"]:
    """For each simulation, at random, an observed data set with its design; or -1 if there is none."""
    data = stored.data_sets(records["values"], None, records["stored"])
    length_is_set = callable(problem.simulate) and bool(arguments_of(problem.simulate).keys() & {"size", "covariates"})
    length_is_set = length_is_set and (stored.groups is not None or not np.ptp(data.lengths[data.valid][:1000]))
    suits = np.array([_suits(data, stored.sets, group, length_is_set) for group in range(len(stored.sets.rows))])
    if not suits[:, data.valid].any():
        raise InputError(_OTHER_DESIGN)
    return np.where(suits.any(axis=0), np.argmax(suits * (1 + rng.random(suits.shape)), axis=0), -1)


def _in_support(target: JointTarget, theta: Theta, rng: np.random.Generator) -> Bool[np.ndarray, " simulations"]:
    coordinates = target.coordinates()
    with np.errstate(invalid="ignore"):
        moved, log_prior = coordinates.from_free(coordinates.to_free(theta, rng))
    is_inside = np.isfinite(log_prior)
    for name in target.prior.varying:  # a value outside the support may have been mapped to one on its edge
        is_close = np.isclose(moved[name], theta[name], 1e-2, 1e-3 * np.abs(theta[name]).mean())
        is_inside &= is_close.reshape(len(is_inside), -1).all(axis=1)
    return is_inside


def reused_simulations(problem: Problem, target: JointTarget, table: Table) -> Reused:
    """Measure a table's simulations as the `target` measures its own."""
    if not isinstance(table, Table):
        raise InputError(
            f"reuse must be a Table, as nabc.simulate and nabc.Table.load give, not a {type(table).__name__}."
        )
    rng = np.random.default_rng(0)
    stored_problem = with_simulator(problem, table)
    stored = stored_problem.row_target(True) if isinstance(target, RowTarget) else stored_problem.target(joint=True)
    assert isinstance(stored, JointTarget)
    records = stored_records(stored, stored_batch(backend_for(stored), rng))
    is_alike = records["values"].shape[1:] == target.blank()[target.name][0][0].shape
    if not is_alike or not np.allclose(stored.observed, target.observed, 1e-2, 1e-2 * np.abs(target.observed).mean()):
        raise InputError("The data in reuse are not laid out as the observed are, or as the simulator gives them.")
    kept = np.ones(len(table), bool)
    if isinstance(stored, RowTarget) and not origin_of(table).is_summarised:
        groups = _groups_of(problem, stored, records, rng)
        kept = groups >= 0
        if target.groups is not None:
            records["theta"] |= {GROUP: groups.astype(records["theta"][GROUP].dtype)}
    if target.groups is None:
        kept &= _in_support(stored, records["theta"], rng)
    if not kept.any():
        raise InputError("None of the simulations in reuse lies within the prior.")
    records = take({part: records[part] for part in ("theta", "values")}, np.flatnonzero(kept))
    return Reused(records | {"index": np.arange(-kept.sum(), 0)}, table)


def require_same_summaries(reused: Reused, backend: Backend) -> None:
    """Refuse a table that holds only the values of other summaries, by running a few of its simulations again."""
    origin = origin_of(reused.table)
    if not origin.is_summarised or origin.seed is None or origin.indices is None:
        return
    table = reused.table
    places = np.flatnonzero(np.isfinite(table.data).all(axis=1))[:_REPLAYED]
    if not len(places) or table.theta.keys() != backend.target.prior.entries.keys():
        return
    stream = streams.stream(origin.seed, streams.INDIRECT)
    batch = backend.simulate(stream, origin.indices[places], take(table.theta, places)).whole()
    values = next(iter(batch.values.values()))[0][np.argsort(batch.index), 0]
    if not np.allclose(values, table.data[places], 1e-3, 1e-3 * np.median(np.abs(values))):
        raise InputError(
            "The table in reuse holds only what the summaries of its own run kept of each simulation, and this "
            "problem's simulator and summaries do not give the same again. Use a table from nabc.simulate."
        )
