"""Keep what the simulator itself returned, so that a run's simulations can become a `Table`."""

from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...data.columns import with_numpy_times
from ...data.containers import is_pandas, row_index, rows_of
from ...data.covariates import columns_in
from ...data.latent import LATENT, data_of
from ...data.named import kind_of
from ...data.observed import as_arrays
from ...data.outputs import pack_outputs, paired_output, take_outputs
from ...errors import InputError
from ...host.groups import GROUP
from ...numerics.rows import append, join, take
from ...problem.problem import Problem, entries_of_problem, table_of
from ...problem.simulators.table import Table, table_from
from ...problem.simulators.table_files import whole_simulations
from ...problem.targets.joint import JointTarget
from ...simulation import Batch
from ...simulation.backend import Recorder
from ...storage.columns import encode_column
from ...storage.records import to_plain
from ...user_types import UserData
from ..state import LoopState, succeeded

_UNKEPT = (InputError, TypeError, ValueError)  # what outputs raise that are no arrays, or that change their form


def _in_observed_order(entry: UserData, observed: UserData, traced: bool) -> PyTree:
    """A latent entry as an array. Any labels of its rows are paired with the observed ones, as the data's are."""
    if kind_of(entry) == "Series" and is_pandas(entry) and (index := row_index(observed)) is not None:
        return paired_output(entry, type(entry)(0.0, index), traced)
    return jnp.asarray(entry) if traced else as_arrays(entry)


def _count_values(packed: dict[str, PyTree]) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(packed["values"]))


class Outputs:
    """Adds a simulator's outputs to a state.

    Args:
        problem: What is simulated.
        target: Its form in this run.
        required: Whether an output that cannot be kept is an error. If not, a table gets the summaries' values alone.
        most_values: Past twice so many, only the latest outputs are kept.
    """

    def __init__(self, problem: Problem, target: JointTarget, required: bool, most_values: float = np.inf) -> None:
        self._problem = problem
        self._most_values = most_values
        self.latent = problem.latent
        self._target = target
        self._required = required

    @property
    def recorder(self) -> Recorder:
        """From one output to its arrays. It is the same function for every run, so that it compiles once."""
        groups = self._target.groups
        observed = self._problem.as_given
        observed = observed if groups is None else rows_of(observed, max(groups.rows, key=len))
        traced = self._target.simulator.traced
        required = self._required
        lone = entries_of_problem(self._problem).lone if self.latent else None

        def record(output: UserData) -> PyTree | None:
            with suppress(*(() if required else _UNKEPT)):
                data = paired_output(data_of(output), observed, traced)
                if data_of(output) is output:
                    return data
                latent = {name: _in_observed_order(x, observed, traced) for name, x in output[LATENT].items()}
                return (data if lone is None else {lone: data}) | latent

        return self._target.compiled.setdefault(("recorder", required), record)

    def _design(self) -> dict[str, PyTree]:
        """The parameters that the simulator gets, and each group's covariates, padded with their last row."""
        groups = self._target.groups
        hidden = () if groups is None else (GROUP, *groups.population)
        columns = {} if self._problem.covariates is None else columns_in(self._problem.covariates)
        rows = np.s_[None]
        if groups is not None:
            places = np.arange(max(map(len, groups.rows)))
            rows = np.array([own[np.minimum(places, len(own) - 1)] for own in groups.rows])
        covariates = {
            name: encode_column(with_numpy_times(np.asarray(column))[rows]) for name, column in columns.items()
        }
        return {
            "parameters": [name for name in self._target.prior.entries if name not in hidden],
            "covariates": covariates,
            "outcomes": to_plain(table_of(self._problem).coding),
        }

    def _without_padding(self, output: PyTree, batch: Batch, place: int) -> PyTree:
        groups = self._target.groups
        if groups is None or not groups.padded:
            return output
        rows = len(groups.rows[batch.theta[GROUP][place]])
        return jax.tree.map(lambda leaf: leaf[:rows] if leaf.ndim else leaf, output)

    def added_to(self, state: LoopState, batch: Batch) -> LoopState:
        """The state with the batch's outputs."""
        outputs = batch.outputs or []
        places = [place for place, output in enumerate(outputs) if output is not None]
        if not places:
            return state
        try:
            packed = pack_outputs(batch.index[places], [self._without_padding(outputs[k], batch, k) for k in places])
            jax.tree.map(lambda *parts: np.concatenate([x[:0] for x in parts]), packed, *state.outputs[:1])
        except _UNKEPT as error:
            if self._required:
                message = "The simulator's output changed its form from one call to another, so no table can hold it."
                raise InputError(message) from error
            return state
        return replace(
            state, outputs=self._bounded(append(state.outputs, packed)), design=state.design or self._design()
        )

    def _bounded(self, outputs: list[dict[str, PyTree]]) -> list[dict[str, PyTree]]:
        count = sum(map(_count_values, outputs))
        if count <= 2 * self._most_values:
            return outputs
        packed = join(outputs)
        return [take_outputs(packed, packed["index"] >= np.quantile(packed["index"], 1 - self._most_values / count))]

    def table(self, state: LoopState) -> Table:
        """The simulations that succeeded, and whose outputs a state holds."""
        records = state.records()
        packed = join(state.outputs)
        kept = np.flatnonzero(succeeded(records) & np.isin(records["index"], packed["index"]))
        assert state.design is not None
        return table_from(whole_simulations(take(records["theta"], kept), records["index"][kept], packed, state.design))
