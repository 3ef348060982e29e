"""Fresh summary values from a problem's simulator, for the checks that need more than a result holds."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..numerics.rows import in_chunks, take
from ..problem.prior import Theta
from ..problem.problem import Problem
from ..problem.target import Target, Values
from ..simulation import streams
from ..simulation.device import natural_block
from ..simulation.host import HostRunner


def _one(target: Target, stream: Any, index: Any, theta: Theta | None) -> tuple[Theta, Values]:
    theta = streams.draw_prior(target.prior, stream, index) if theta is None else theta
    return theta, target.values(target.data(streams.key_of(stream, index, streams.SIMULATE), theta, target.size))


class Simulation:
    """`block` is the number of simulations that is best asked for at once."""

    def __init__(self, key: Any, problem: Problem, acceptance: str, executor: Any) -> None:
        self.seed = streams.seed_of(key)
        if not isinstance(problem, Problem):
            raise InputError(f"The second argument must be a nabc.Problem, not a {type(problem).__name__}.")
        self.target = target = problem.target(acceptance)
        if executor is not None and not target.host:
            raise InputError("executor is for a HostSimulator.")
        self.block = min(natural_block(target), 1024)
        self._host = HostRunner(target, executor, None) if target.host else None
        target.compiled.setdefault("values", jax.jit(jax.vmap(partial(_one, target), (None, 0, 0))))

    def run(self, purpose: int, index: np.ndarray, theta: Theta | None = None) -> tuple[Theta, Values]:
        """The parameters and the values of these simulations: at `theta`, or else at prior draws."""
        stream = streams.stream(self.seed, 2**31 + 1, purpose)  # no sampler uses these streams
        if self._host is None:
            step = self.target.compiled["values"]
            return in_chunks(lambda part: step(stream, *part), (streams.words(index), theta), self.block)
        rows, error = self._host.run(stream, index, theta, self.target.references)
        if error is not None or rows is None:
            raise error or RuntimeError("A batch came back with neither rows nor an error.")
        return rows["theta"], rows["values"]

    def as_observed(self, name: str, values: Values, row: int) -> Any:
        """One simulation's values for one test, cut to the length of the observed ones."""
        leaves = []
        for leaf, seen in zip(take(values[name], row), jax.tree.leaves(self.target.rules[name].observed), strict=True):
            if seen.ndim and len(leaf) < len(seen):
                raise InputError(f"Summary {name!r} fixes m below n, so no simulation can stand in for the data.")
            leaves.append(np.asarray(leaf[: len(seen)] if seen.ndim else leaf, float))
        return self.target.tree(name, leaves)
