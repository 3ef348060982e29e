"""A problem bound to an acceptance rule: the one definition of "simulate and score"."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..equivalence.protocol import Rule, Summary
from ..errors import InputError, describe
from ..host import Failure, HostSimulator, simulate_many
from ..numerics.precision import default_float
from .observed import as_arrays, require_finite, require_float32, summary_values
from .prior import Entry, Prior, Theta
from .sizing import least_size

Values = dict[str, list[Any]]
"""The leaves of each summary's values."""

_Shapes = tuple[dict[str, Any], int, Callable[[], bool]]
"""Values or their shapes; the largest array on the way to them; and a check of whether the key goes unused."""

_PROBES = 8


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


def _untraceable(error: Exception, theta: Theta) -> str:
    if isinstance(error, KeyError):
        return f"The simulator raised {describe(error)} The prior's parameters are {', '.join(map(repr, theta))}."
    branch = isinstance(error, jax.errors.TracerBoolConversionError)
    how = "jnp.where in place of `if`" if branch else "jax.numpy and jax.random"
    return (
        f"JAX cannot trace the simulator, which raised {describe(error)} Write simulate(key, theta, size) with {how}, "
        "or wrap NumPy code in HostSimulator."
    )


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
        self.prior, self.simulate, self.summaries = Prior(prior), simulate, summaries
        self.acceptance, self.smooth = acceptance, acceptance == "smooth"
        self.host = isinstance(simulate, HostSimulator)
        self.compiled: dict[Any, Any] = {}  # the samplers' programs, so that a second run compiles nothing
        self.rules: dict[str, Rule] = {}
        for name, summary in summaries.items():
            with _about(name):
                values = summary_values(summary, observed, self.host)
                require_finite(values, observed)
                self.rules[name] = summary.bind(values, self.smooth)
                if not self.host and default_float() == np.float32:
                    require_float32(summary, observed, values)
        self.references = {name: rule.reference for name, rule in self.rules.items()}
        self._observed = {name: jax.tree.leaves(rule.observed) for name, rule in self.rules.items()}
        self.size, self.footprint, self.ignores_key = self._find_size(observed, size)

    def data(self, key: Any, theta: Theta, size: int) -> Any:
        """One data set from a JAX simulator. Traced."""
        return jax.tree.map(jnp.asarray, self.simulate(key, self.prior.in_order(theta), size))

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
                out[name] = as_arrays(summary.values(data)) if self.host else summary.values(data)
            except Exception as error:
                how = "on simulated data" if self.host else "when JAX traced it (use jax.numpy in it)"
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

    def _find_size(self, observed: Any, size: int | None) -> tuple[int, int, bool]:
        """The size, the largest array of a simulation, and whether its source of randomness goes unused."""
        shapes = cache(self._host_shapes if self.host else self._traced_shapes)

        def scarcest(size: int) -> tuple[float, str, int, int]:
            counts = [
                (np.shape(leaf)[0] / needed, name, np.shape(leaf)[0], needed)
                for name, values in shapes(size)[0].items()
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

    def _traced_shapes(self, size: int) -> _Shapes:

        def run(key: Any, theta: Theta) -> dict[str, Any]:
            try:
                data = self.data(key, theta, size)
            except Exception as error:
                raise InputError(_untraceable(error, theta)) from error
            if data is None:
                raise InputError("The simulator returned None, not data.")
            return self._extract(data)

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        program, shapes = jax.make_jaxpr(run, return_shape=True)(key, self.prior.example)
        steps = program.jaxpr.eqns
        largest = max((getattr(out.aval, "size", 1) for step in steps for out in step.outvars), default=1)
        return shapes, largest, lambda: not any(arg is program.jaxpr.invars[0] for step in steps for arg in step.invars)

    def _host_shapes(self, size: int) -> _Shapes:
        """From a real simulation at the first of a few prior draws that does not fail."""
        failures = []
        for probe in range(_PROBES):
            (data,) = self.probe(probe, size)
            if isinstance(data, Failure):
                failures.append(data)
            elif data is None:
                raise InputError("The simulator returned None, not data.")
            else:
                with jax.enable_x64(True):
                    values = self._extract(as_arrays(data))
                footprint = sum(leaf.size for leaf in jax.tree.leaves(values))
                return values, footprint, partial(self._repeats, data, probe, size)
        raise failures[0].error()

    def _repeats(self, data: Any, number: int, size: int) -> bool:
        """Whether a probe gives the same data on another stream. Data with few distinct values may by chance."""
        runs = [data, *self.probe(number, size, stream=1)]
        if any(data is None or isinstance(data, Failure) for data in runs):
            return False
        first, second = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(as_arrays(data))]) for data in runs)
        return np.array_equal(first, second) and len(np.unique(first)) > 4

    def probe(self, number: int, size: int, stream: int = 0) -> list[Any]:
        """Run a host simulator once, at a fixed prior draw and on a fixed stream."""
        theta = self.prior.sample(lambda position: jax.random.key(_PROBES * position + number))
        draws = {name: np.asarray(value)[None] for name, value in theta.items()}
        return simulate_many(self.simulate, [stream], size, np.array([number]), draws)
