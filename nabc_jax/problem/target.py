"""A problem bound to an acceptance rule: the one definition of a simulation's values and its score."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, describe
from ..numerics.precision import default_float
from ..summaries.protocol import Rule, Summary
from .observed import require_finite, require_float32, summary_values
from .prior import Entry, Prior, Theta
from .simulator import simulator_of
from .sizing import least_size

Values = dict[str, list[Any]]
"""The leaves of each summary's values."""


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"Summary {name!r}: {error}") from error.__cause__


def _finite(leaf: Any) -> Any:
    """Values whose sum overflows count as infinite. Most tests need that sum anyway, and pairs need not be stacked."""
    columns = [leaf[:, 0], leaf[:, 1]] if leaf.ndim == 2 and leaf.shape[1] == 2 else [leaf]
    return jnp.isfinite(sum(jnp.sum(column) for column in columns))


class Target:
    """`rules` are the calibrated tests, and `size` is what the simulator is asked for."""

    def __init__(
        self,
        prior: Mapping[str, Entry],
        simulate: Callable[..., Any],
        observed: Any,
        summaries: dict[str, Summary],
        acceptance: str,
        size: int | None,
    ) -> None:
        self.prior, self.simulator, self.summaries = Prior(prior), simulator_of(simulate), summaries
        self.acceptance, self.smooth = acceptance, acceptance == "smooth"
        self.compiled: dict[Any, Any] = {}  # the samplers' programs, so that a second run compiles nothing
        self.rules: dict[str, Rule] = {}
        for name, summary in summaries.items():
            with _about(name):
                values = summary_values(summary, observed, self.simulator.traced)
                require_finite(values, observed)
                self.rules[name] = summary.bind(values, self.smooth)
                if self.simulator.traced and default_float() == np.float32:
                    require_float32(summary, observed, values)
        self.references = {name: rule.reference for name, rule in self.rules.items()}
        self.pilot = max(rule.pilot for rule in self.rules.values())
        self._observed = {name: jax.tree.leaves(rule.observed) for name, rule in self.rules.items()}
        self.size, self.footprint, self.ignores_key = self._find_size(observed, size)

    def program(self, name: Any, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
        """The function that `build` gives, compiled once for this problem."""
        if name not in self.compiled:
            self.compiled[name] = jax.jit(build())
        return self.compiled[name]

    def data(self, key: Any, theta: Theta) -> Any:
        """One data set from a JAX simulator. Traced."""
        return self.simulator.arrays(self.simulator.function(key, self.prior.in_order(theta), self.size))

    def _pairs(self, name: str, values: Any) -> Iterator[tuple[Any, int]]:
        """Each simulated leaf with the length that it needs, or with 0 if it is a scalar."""
        rule = self.rules[name]
        leaves, structure = jax.tree.flatten(values)
        wanted = jax.tree.structure(rule.observed)
        if structure != wanted:
            raise InputError(f"Summary {name!r}: simulated values have the form {structure}, not {wanted}.")
        for leaf, seen in zip(leaves, self._observed[name], strict=True):
            if np.ndim(leaf) != seen.ndim or np.shape(leaf)[1:] != seen.shape[1:]:
                raise InputError(
                    f"Summary {name!r}: simulated values have shape {np.shape(leaf)} and observed ones "
                    f"{seen.shape}; only their lengths may differ."
                )
            yield leaf, (rule.count or len(seen)) if seen.ndim else 0

    def _extract(self, data: Any) -> dict[str, Any]:
        out = {}
        for name, summary in self.summaries.items():
            try:
                out[name] = self.simulator.arrays(summary.values(data))
            except Exception as error:
                how = self.simulator.extracting
                raise InputError(f"Summary {name!r}: the extractor failed {how} with {describe(error)}") from error
        return out

    def values(self, data: Any) -> Values:
        """The summary values of one simulation, cut to the length that each test takes."""
        out: Values = {}
        for name, values in self._extract(data).items():
            out[name] = []
            for leaf, needed in self._pairs(name, values):
                if needed and len(leaf) < needed:
                    raise InputError(self._too_few(name, len(leaf), needed))
                out[name].append((leaf[:needed] if needed else leaf).astype(float))
        return out

    def _too_few(self, name: str, given: int, needed: int) -> str:
        return (
            f"Summary {name!r}: the simulator returns too few values, {given} where the test needs {needed}; "
            "its output and the extractor's must grow with `size`. If their length is random, return a fixed number "
            "or give Problem a larger size; if it cannot grow, fix the test's m."
        )

    def tree(self, name: str, leaves: list[Any]) -> Any:
        """One summary's leaves, in the form of its observed values."""
        return jax.tree.unflatten(jax.tree.structure(self.rules[name].observed), leaves)

    def score(self, values: Values, references: dict[str, Any]) -> dict[str, Any]:
        """Every test's score of one simulation, and whether it was finite. Traced."""
        scores = {
            name: rule.score(self.tree(name, values[name]), references[name]) for name, rule in self.rules.items()
        }
        sound = [_finite(leaf) for leaf in jax.tree.leaves(values)]
        sound += [~jnp.any(jnp.isnan(score["statistic"])) for score in scores.values()]
        return {"scores": scores, "finite": jnp.all(jnp.stack(sound))}

    def distances(self, values: Values) -> list[Any]:
        """Each test's distance for one simulation, before any pilot. Traced."""
        return [score["distance"] for score in self.score(values, self.references)["scores"].values()]

    def _find_size(self, observed: Any, size: int | None) -> tuple[int, int, bool]:
        """The size, the largest array of a simulation, and whether its source of randomness goes unused."""
        shapes = cache(lambda size: self.simulator.shapes(self.prior, size, self._extract))

        def scarcest(size: int) -> tuple[float, str, int, int]:
            counts = [
                (np.shape(leaf)[0] / needed, name, np.shape(leaf)[0], needed)
                for name, values in shapes(size).values.items()
                for leaf, needed in self._pairs(name, values)
                if needed
            ]
            return min(counts, default=(1.0, "", 0, 0))

        if size is None:
            length = max((len(leaf) for leaf in jax.tree.leaves(observed) if leaf.ndim), default=1)
            growth = [rule.count / len(rule.observed) if rule.count else 1.0 for rule in self.rules.values()]
            size, _ = least_size(lambda size: scarcest(size)[0], max(math.ceil(length * max(growth) - 1e-9), 1))
        if scarcest(size)[0] < 1:
            raise InputError(self._too_few(*scarcest(size)[1:]))
        _, footprint, ignores_key = shapes(size)
        return size, footprint, ignores_key()
