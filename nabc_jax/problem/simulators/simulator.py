"""A user's simulator as a problem first meets it: how to call it once, and what it gives at a size."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...errors import InputError, describe
from ...host import HostSimulator
from ...host.batched import Batched
from ...host.callers import Caller, caller_for
from ...host.calls import Call, Failure, Status, is_refusal, plain_rows, watched
from ...user_types import UserData, UserFunction
from ..priors.prior import Prior, Theta

_PROBES = 8  # that may raise, hang or crash before a problem gives up on seeing a simulation
_REFUSALS = 64  # that may give NaN or None
_CHANCE_REPEAT = 4  # distinct values, up to which two simulations may be the same by chance

_NO_KEY = (
    "The simulator never uses its key, so every simulation has the same noise and the posterior is wrong: "
    "draw with jax.random, or wrap NumPy code in HostSimulator."
)
_SEEDED = (
    "The simulator gave the same data from two generators, so every simulation has the same noise and the "
    "posterior is wrong: draw from the rng that it is given, and set no seed inside it."
)
_NO_GENERATOR = (
    "The simulator ignores the generator that it is given, so a run cannot be repeated, and workers may share their "
    "random numbers: draw from that rng, not from np.random, or seed your program with rng.integers(2**31)."
)

Measure = Callable[[UserData], PyTree]
"""A function from one call's data to the values that count."""

Source = Array | np.random.Generator
"""A simulator's first argument: a JAX key, or a NumPy generator."""


class Shapes(NamedTuple):
    """The findings of one trial simulation."""

    values: PyTree  # what was measured of it, or the shapes alone; None if every try failed
    footprint: int  # the largest array on the way
    misuse: Callable[[], str | None]  # the warning, if it does not draw from its source of randomness


def _accepts(function: UserFunction, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it is not written in Python, and shows no signature
        pass
    return True


class Simulator(ABC):
    """A user's simulator of any kind.

    `traced` says whether JAX compiles it, with its extractors, in the user's precision. `sized` says whether it is
    given a size. A third argument with a default and another name, as in `days=14`, counts as one only if `wants_size`.
    """

    traced: ClassVar[bool]
    source: ClassVar[str]  # the usual name of its first argument
    extracting: ClassVar[str]  # when its extractors run, for their errors

    def __init__(self, function: UserFunction, wants_size: bool) -> None:
        self.function = function
        self.sized = _accepts(function, 3)
        if not (self.sized or _accepts(function, 2)):
            raise InputError(
                f"The simulator must take the arguments ({self.source}, theta) or ({self.source}, theta, size), where "
                f"theta is a dict of the parameters, and it takes {inspect.signature(function)}."
            )
        names = []
        with suppress(ValueError):
            names = list(inspect.signature(function).parameters)
        if names[:1] in (["theta"], ["params"], ["parameters"]):
            raise InputError(f"The simulator's first argument must be the {self.source}, and the parameters second.")
        if self.sized and _accepts(function, 2) and not wants_size:
            self.sized = "size" in names[2:3]

    def call(self, source: Source, theta: Theta, size: int | None) -> UserData:
        """Call the user's function, with the size if it takes one."""
        return self.function(source, theta, size) if self.sized else self.function(source, theta)

    @abstractmethod
    def once(self, seed: int, theta: dict[str, np.ndarray], size: int | None) -> UserData:
        """One data set, as the user's function returns it."""

    @abstractmethod
    def probing(self, prior: Prior, measure: Measure) -> AbstractContextManager[Callable[[int | None], Shapes]]:
        """A context that gives a function from a size to the `Shapes` of a simulation."""


def simulator_of(function: UserFunction, wants_size: bool = True) -> Simulator:
    """The `Simulator` of the kind that suits a user's function."""
    return Hosted(function, wants_size) if isinstance(function, HostSimulator) else Traced(function, wants_size)


def _untraceable(error: Exception, theta: Theta) -> str:
    if isinstance(error, KeyError):
        return f"The simulator raised {describe(error)} The prior's parameters are {', '.join(map(repr, theta))}."
    if type(error) is LookupError:  # it asked for a parameter of the population, as the message explains
        return f"The simulator raised {describe(error)}"
    branch = isinstance(error, jax.errors.TracerBoolConversionError)
    how = "jnp.where in place of `if`" if branch else "jax.numpy and jax.random"
    return (
        f"JAX cannot trace the simulator, which raised {describe(error)} Write simulate(key, theta) with {how}, "
        "or wrap NumPy code in HostSimulator."
    )


class Traced(Simulator):
    """A simulator written in JAX."""

    traced = True
    source = "key"
    extracting = "when JAX traced it (use jax.numpy in it)"

    def call(self, source: Source, theta: Theta, size: int | None) -> UserData:
        return jax.tree.map(jnp.asarray, super().call(source, theta, size))

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int | None) -> UserData:
        return super().call(jax.random.key(seed), {name: jax.device_put(x) for name, x in theta.items()}, size)

    @contextmanager
    def probing(self, prior: Prior, measure: Measure) -> Iterator[Callable[[int | None], Shapes]]:
        yield partial(self._shapes, prior, measure)

    def _shapes(self, prior: Prior, measure: Measure, size: int | None) -> Shapes:
        def run(key: Array, theta: Theta) -> PyTree:
            try:
                data = self.call(key, prior.in_order(theta), size)
            except Exception as error:
                raise InputError(_untraceable(error, theta)) from error
            if data is None:
                raise InputError("The simulator returned None, not data.")
            return measure(data)

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        program, shapes = jax.make_jaxpr(run, return_shape=True)(key, prior.example)
        steps = program.jaxpr.eqns
        largest = max((getattr(out.aval, "size", 1) for step in steps for out in step.outvars), default=1)
        used = any(arg is program.jaxpr.invars[0] for step in steps for arg in step.invars)
        return Shapes(shapes, max(largest, 1), lambda: None if used else _NO_KEY)


def probe_theta(prior: Prior, number: int) -> dict[str, np.ndarray]:
    """A fixed draw from the prior, with a leading axis of length 1."""
    theta = prior.sample(lambda position: jax.random.key(_PROBES * position + number))
    return {name: np.asarray(value)[None] for name, value in theta.items()}


class Hosted(Simulator):
    """A `HostSimulator`."""

    traced = False
    source = "rng"
    extracting = "on simulated data"

    def __init__(self, wrapper: HostSimulator, wants_size: bool) -> None:
        super().__init__(wrapper.fn if type(wrapper).__call__ is HostSimulator.__call__ else wrapper, wants_size)
        self.timeout = getattr(wrapper, "timeout", None)
        if batched := getattr(wrapper, "batched", False):
            self.function = Batched(self.function, batched)
        self.sound: Call | None = None  # a call that gave data, once one has

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int | None) -> UserData:
        return self.call(np.random.default_rng(seed), plain_rows({k: x[None] for k, x in theta.items()})[0], size)

    @contextmanager
    def probing(self, prior: Prior, measure: Measure) -> Iterator[Callable[[int | None], Shapes]]:
        with closing(caller_for(partial(watched, self.function), self.timeout)) as caller:
            yield partial(self._shapes, caller, prior, measure, [])

    def _shapes(
        self, caller: Caller, prior: Prior, measure: Measure, failed: list[UserData], size: int | None
    ) -> Shapes:
        """The findings of a real simulation, at the first of some prior draws that does not fail.

        `failed` holds the outcomes of the draws that failed at any size, which are not tried again.
        """

        def probe(number: int, stream: int) -> tuple[UserData, bool]:
            """The outcome of one call, and whether it drew from its generator."""
            call = Call([stream, number], plain_rows(probe_theta(prior, number))[0], size if self.sized else None)
            ((_, outcome),) = caller.run([call])
            if not isinstance(outcome, Failure | Status) and not is_refusal(outcome[0]):
                self.sound = call
            return (outcome, True) if isinstance(outcome, Failure | Status) else outcome

        raised: list[Failure] = []
        number = len(failed)
        while number < _REFUSALS and len(raised) + sum(isinstance(x, Status) for x in failed) < _PROBES:
            data, used = probe(number, 0)
            if isinstance(data, Failure):  # perhaps at this size alone
                raised.append(data)
            elif isinstance(data, Status) or is_refusal(data):
                failed.append(data)
            else:
                with jax.enable_x64(True):
                    values = measure(data)
                footprint = max(sum(np.size(leaf) for leaf in jax.tree.leaves(values)), 1)
                return Shapes(values, footprint, partial(_misuse, measure, values, used, partial(probe, number, 1)))
            number += 1
        if len(raised) == _PROBES:
            raise raised[0].error()
        if all(data is None for data in failed):
            raise InputError("The simulator returned None, not data.")
        return Shapes(None, 1, lambda: None)


def _flat(values: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(values)])


def _misuse(measure: Measure, values: PyTree, used: bool, probe: Callable[[], tuple[UserData, bool]]) -> str | None:
    """A warning if the simulator does not draw from its generator, as the same call on another stream shows."""
    data = probe()[0]
    if isinstance(data, Failure | Status) or is_refusal(data):
        return None
    with jax.enable_x64(True):
        first = _flat(values)
        second = _flat(measure(data))
    if np.array_equal(first, second, equal_nan=True):
        return _SEEDED if len(np.unique(first)) > _CHANCE_REPEAT else None
    return None if used else _NO_GENERATOR
