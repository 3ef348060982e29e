"""Fresh summary values from a problem's simulator, for the checks that need more than a result holds."""

from contextlib import closing

import jax
import numpy as np
from jaxtyping import PyTree

from ..arguments import Executor, Key
from ..errors import InputError
from ..numerics.rows import take
from ..problem.priors.prior import Theta
from ..problem.problem import Problem, target_of
from ..problem.targets.joint import JointTarget
from ..problem.targets.target import Values
from ..simulation import backend_for, streams
from ..simulation.device import natural_block


class Simulation:
    """`block` is the number of simulations that is best asked for at once."""

    def __init__(self, key: Key, problem: Problem, acceptance: str, executor: Executor) -> None:
        self.seed, self.target = streams.seed_of(key), target_of(problem, acceptance)
        self.block = min(natural_block(self.target), 1024)
        self._backend = backend_for(self.target, executor).for_batches_of(self.block)

    def run(self, purpose: int, index: np.ndarray, theta: Theta | None = None) -> tuple[Theta, Values]:
        """The parameters and the values of these simulations: at `theta`, or else at prior draws."""
        with closing(self._backend):
            batch = self._backend.simulate(streams.stream(self.seed, streams.CHECKS, purpose), index, theta).whole()
        return batch.theta, batch.values

    def as_observed(self, name: str, values: Values, row: int) -> PyTree:
        """One simulation's values for one test, cut to the length of the observed ones."""
        if isinstance(self.target, JointTarget):
            return np.asarray(values[name][0][row, 0], float)
        leaves = []
        for leaf, seen in zip(take(values[name], row), jax.tree.leaves(self.target.rules[name].observed), strict=True):
            if seen.ndim and len(leaf) < len(seen):
                raise InputError(f"Summary {name!r} fixes m below n, so no simulation can stand in for the data.")
            leaves.append(np.asarray(leaf[: len(seen)] if seen.ndim else leaf, float))
        return self.target.tree(name, leaves)
