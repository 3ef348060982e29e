"""Backends that make no new simulation: that of a `Table`, and that of a `Likelihood`."""

import math
from contextlib import nullcontext
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..errors import InputError
from ..numerics.rows import in_chunks
from ..problem.priors.prior import Theta
from ..problem.simulators.table import Stored, origin_of
from ..problem.targets.joint import JointTarget
from ..problem.targets.target import Target
from .backend import Backend, Batch, status_of

_MERGED = 0.02  # the share of a parameter's distinct values that float32 may merge
_ROUNDING = 1e-5  # relative, within which a table's value of a fixed parameter is the prior's
_CHUNK = 4096


class NoSimulations(Backend):
    """The backend of a problem that cannot simulate at new parameters."""

    period = 1.0
    most_simulations = math.inf
    eagerness = 1.0
    patience = 0
    smallest = 1
    largest = 1

    def _refuse(self) -> NoReturn:
        name = self.target.simulator.source.capitalize()
        raise InputError(f"A {name} cannot simulate at new parameters, so fit it with nabc.indirect.")

    def for_target(self, target: Target, batch_size: int | None) -> NoReturn:
        self._refuse()

    def _simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None) -> Batch:
        self._refuse()

    def _score(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> NoReturn:
        self._refuse()

    def probe(self, draws: Theta) -> list[PyTree]:
        return []


def _float32_merges(values: np.ndarray) -> bool:
    """Whether float32 would merge many of some column's distinct values."""
    columns = values.reshape(len(values), -1).T
    with np.errstate(over="ignore"):
        return any(len(np.unique(x.astype(np.float32))) < (1 - _MERGED) * len(np.unique(x)) for x in columns)


class TableBackend(NoSimulations):
    """Gives a table's simulations as they are, whatever the stream: a proposal's index is its place in the table."""

    target: JointTarget

    def __init__(self, target: JointTarget, stored: Stored) -> None:
        super().__init__(target)
        self.table = stored.table
        self.largest = self.stored = len(self.table)
        self._has_output = stored.has_output
        self._needs_float64 = any(_float32_merges(self.table.theta[name]) for name in target.prior.moving)

    def _theta(self, index: Int[np.ndarray, " simulations"]) -> Theta:
        """The parameters, with the fixed and derived ones, which a table need not hold."""
        prior = self.target.prior.in_float64 if self._needs_float64 else self.target.prior
        theta = {name: self.table.theta[name][index].astype(prior.example[name].dtype) for name in prior.varying}

        def completed(given: Theta) -> Theta:
            return prior.completed(given, lambda position: jax.random.key(0))

        if len(theta) < len(prior.entries):
            with jax.enable_x64(True) if self._needs_float64 else nullcontext():
                theta = in_chunks(self.target.program("completed", lambda: jax.vmap(completed)), theta, _CHUNK)
        for name in self.table.theta.keys() - prior.varying:
            stored = self.table.theta[name][index].reshape(theta[name].shape)
            if origin_of(self.table).is_simulated and not np.allclose(stored, theta[name], _ROUNDING, 0):
                raise InputError(f"The prior fixes {name!r}, and the table's simulations were made at other values.")
        return prior.in_order(theta)

    def _values(self, index: Int[np.ndarray, " simulations"]) -> Float[np.ndarray, "simulations values"]:
        origin = origin_of(self.table)
        blank = self.target.blank()[self.target.name][0][0]
        if origin.is_summarised:
            if self.table.data.shape[1:] != blank.shape:
                raise InputError(
                    "This table holds only what the summaries of its own run kept of each simulation, and this problem "
                    "has other summaries, or data of another shape."
                )
            return self.table.data[index].astype(float)
        if origin.shapes is None:
            return self.target.measure_rows(self.table.data, index)
        return np.array([self.target.measure(self.table.row(k)) if self._has_output[k] else blank for k in index])

    def _simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None) -> Batch:
        if theta is not None:
            self._refuse()
        values = {self.target.name: [self._values(index)[:, None]]}
        return Batch(index, self._theta(index), values, status_of(values), np.ones(len(index), int))

    def probe(self, draws: Theta) -> list[PyTree]:
        return [[np.nan_to_num(x) for x in jax.tree.leaves((self.table.theta, self.table.data))]]
