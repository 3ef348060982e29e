"""Keep what the simulator itself returned, so that a run's simulations can become a `Table`."""

from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from ...data.columns import with_numpy_times
from ...data.containers import rows_of
from ...data.covariates import columns_in
from ...data.outputs import pack_outputs, paired_output
from ...errors import InputError
from ...host.groups import GROUP
from ...numerics.rows import append
from ...problem.problem import Problem, table_of
from ...problem.targets.joint import JointTarget
from ...simulation import Batch
from ...simulation.backend import Recorder
from ...storage.columns import encode_column
from ...storage.records import to_plain
from ...user_types import UserData
from ..state import LoopState

_UNKEPT = (InputError, TypeError, ValueError)  # what outputs raise that are no arrays, or that change their form


class Outputs:
    """Adds a simulator's outputs to a state.

    Args:
        problem: What is simulated.
        target: Its form in this run.
        required: Whether an output that cannot be kept is an error. If not, a table gets the summaries' values alone.
    """

    def __init__(self, problem: Problem, target: JointTarget, required: bool) -> None:
        self._problem = problem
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

        def record(output: UserData) -> PyTree | None:
            with suppress(*(() if required else _UNKEPT)):
                return paired_output(output, observed, traced)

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
        return replace(state, outputs=append(state.outputs, packed), design=state.design or self._design())
