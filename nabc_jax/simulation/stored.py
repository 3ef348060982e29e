"""Stored simulations: a proposal's index is its row."""

import math
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..numerics.rows import in_chunks
from ..problem.priors.prior import Theta
from ..problem.simulators.table import Table
from ..problem.targets.joint import JointTarget
from ..problem.targets.target import Target
from .backend import Backend, Batch, Scored, status_of

ONLY_INDIRECT = "A Table cannot simulate at new parameters, so fit it with nabc.indirect."


def _merges(values: np.ndarray) -> bool:
    """Whether float32 would merge a fiftieth of some column's distinct values."""
    columns = values.reshape(len(values), -1).T
    with np.errstate(over="ignore"):
        return any(len(np.unique(x.astype(np.float32))) < 0.98 * len(np.unique(x)) for x in columns)


class TableBackend(Backend):
    """It gives the rows as they are, whatever the stream."""

    period, most_simulations, eagerness, patience = 1.0, math.inf, 1.0, 0
    target: JointTarget

    def __init__(self, target: JointTarget, table: Table) -> None:
        super().__init__(target)
        self.table, self.smallest, self.largest, self.stored = table, 1, len(table), len(table)
        self._wide = any(_merges(table.theta[name]) for name in target.prior.moving)

    def for_target(self, target: Target, batch_size: int | None) -> Backend:
        raise InputError(ONLY_INDIRECT)

    def _theta(self, index: np.ndarray) -> Theta:
        """With the fixed and derived parameters, which a table need not hold."""
        prior = self.target.prior.in_float64 if self._wide else self.target.prior
        theta = {name: self.table.theta[name][index].astype(prior.example[name].dtype) for name in prior.varying}

        def completed(given: Theta) -> Theta:
            for name in prior.entries:
                given = given if name in given else given | {name: prior.law(name, given).sample(jax.random.key(0))}
            return given

        if len(theta) < len(prior.entries):
            with jax.enable_x64(True) if self._wide else nullcontext():
                theta = in_chunks(self.target.program("completed", lambda: jax.vmap(completed)), theta, 4096)
        return prior.in_order(theta)

    def _simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None) -> Batch:
        if theta is not None:
            raise InputError(ONLY_INDIRECT)
        values = {self.target.name: [self.target.measure_rows(self.table.data, index)[:, None]]}
        return Batch(index, self._theta(index), values, status_of(values), np.ones(len(index), int))

    def _score(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Scored:
        raise InputError(ONLY_INDIRECT)

    def probe(self, draws: Theta) -> list[Any]:
        return [[np.nan_to_num(x) for x in jax.tree.leaves((self.table.theta, self.table.data))]]
