"""A user's simulator as a problem first meets it: how to call it once, and what it gives at a size."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, describe
from ..host import Failure, HostSimulator, plain_theta, simulate_many
from .observed import as_arrays
from .prior import Prior, Theta

_PROBES = 8

Extract = Callable[[Any], dict[str, Any]]


class Shapes(NamedTuple):
    """What one simulation shows."""

    values: dict[str, Any]  # by summary: arrays, or their shapes alone
    footprint: int  # the largest array on the way to them
    ignores_randomness: Callable[[], bool]


class Simulator(ABC):
    """`traced` says whether JAX compiles it, with its extractors, in the user's precision."""

    traced: ClassVar[bool]
    same_noise: ClassVar[str]  # the warning for one that ignores its source of randomness
    extracting: ClassVar[str]  # when its extractors run, for their errors

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @abstractmethod
    def once(self, seed: int, theta: dict[str, np.ndarray], size: int) -> Any:
        """One data set, as the user's function returns it."""

    @abstractmethod
    def shapes(self, prior: Prior, size: int, extract: Extract) -> Shapes:
        """What the extractors make of a simulation at this size."""

    def arrays(self, tree: Any) -> Any:
        """Data or summary values as this simulator's kind of array."""
        return jax.tree.map(jnp.asarray, tree) if self.traced else as_arrays(tree)


def simulator_of(function: Callable[..., Any]) -> Simulator:
    """The one place that tells the kinds apart."""
    return (Hosted if isinstance(function, HostSimulator) else Traced)(function)


def _untraceable(error: Exception, theta: Theta) -> str:
    if isinstance(error, KeyError):
        return f"The simulator raised {describe(error)} The prior's parameters are {', '.join(map(repr, theta))}."
    branch = isinstance(error, jax.errors.TracerBoolConversionError)
    how = "jnp.where in place of `if`" if branch else "jax.numpy and jax.random"
    return (
        f"JAX cannot trace the simulator, which raised {describe(error)} Write simulate(key, theta, size) with {how}, "
        "or wrap NumPy code in HostSimulator."
    )


class Traced(Simulator):
    """A simulator written in JAX."""

    traced = True
    same_noise = (
        "The simulator never uses its key, so every simulation has the same noise and the posterior is wrong: "
        "draw with jax.random, or wrap NumPy code in HostSimulator."
    )
    extracting = "when JAX traced it (use jax.numpy in it)"

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int) -> Any:
        return self.function(jax.random.key(seed), {name: jax.device_put(x) for name, x in theta.items()}, size)

    def shapes(self, prior: Prior, size: int, extract: Extract) -> Shapes:
        def run(key: Any, theta: Theta) -> dict[str, Any]:
            try:
                data = self.arrays(self.function(key, prior.in_order(theta), size))
            except Exception as error:
                raise InputError(_untraceable(error, theta)) from error
            if data is None:
                raise InputError("The simulator returned None, not data.")
            return extract(data)

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        program, shapes = jax.make_jaxpr(run, return_shape=True)(key, prior.example)
        steps, key = program.jaxpr.eqns, program.jaxpr.invars[0]
        largest = max((getattr(out.aval, "size", 1) for step in steps for out in step.outvars), default=1)
        return Shapes(shapes, largest, lambda: not any(arg is key for step in steps for arg in step.invars))


def probe_theta(prior: Prior, number: int) -> dict[str, np.ndarray]:
    """A fixed draw from the prior, as one row."""
    theta = prior.sample(lambda position: jax.random.key(_PROBES * position + number))
    return {name: np.asarray(value)[None] for name, value in theta.items()}


class Hosted(Simulator):
    """A `HostSimulator`."""

    traced = False
    same_noise = (
        "The simulator gave the same data from two generators, so every simulation has the same noise and the "
        "posterior is wrong: draw from the rng that it is given, and set no seed inside it."
    )
    extracting = "on simulated data"

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int) -> Any:
        return self.function(np.random.default_rng(seed), plain_theta({k: x[None] for k, x in theta.items()}, 0), size)

    def shapes(self, prior: Prior, size: int, extract: Extract) -> Shapes:
        """From a real simulation at the first of a few prior draws that does not fail."""
        failures = []
        for number in range(_PROBES):
            probe = partial(self._probe, probe_theta(prior, number), number, size)
            if isinstance(data := probe(0), Failure):
                failures.append(data)
                continue
            if data is None:
                raise InputError("The simulator returned None, not data.")
            with jax.enable_x64(True):
                values = extract(as_arrays(data))
            return Shapes(values, sum(leaf.size for leaf in jax.tree.leaves(values)), partial(_repeats, data, probe))
        raise failures[0].error()

    def _probe(self, theta: Theta, number: int, size: int, stream: int) -> Any:
        return simulate_many(self.function, [stream], size, np.array([number]), theta)[0]


def _repeats(data: Any, probe: Callable[[int], Any]) -> bool:
    """Whether a probe gives the same data on another stream. Data with few distinct values may by chance."""
    if (again := probe(1)) is None or isinstance(again, Failure):
        return False
    first, second = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(as_arrays(y))]) for y in (data, again))
    return np.array_equal(first, second) and len(np.unique(first)) > 4
