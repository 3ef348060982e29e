"""Fit a density by maximum likelihood, until it stops improving on held-out examples.

Here a density is a pytree whose attribute `weights` is trained, and whose `log_probs(*examples)` serves a whole batch.
The examples stay on the device. A tiny program gathers each run of batches, so that the large one, which descends,
does not depend on their number and is compiled once for all the rounds.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.compiling import known_options
from ...numerics.rows import in_chunks, length
from .base import is_array
from .optimiser import direction, first_moments, renewed


@dataclass(frozen=True)
class Training:
    """The settings of one fit."""

    steps: int  # at most
    batch: int  # examples in a step
    chunk: int  # examples that are evaluated at once, as many as stay in a core's cache
    rate: float = 4e-3  # Adam's, which suits layers of 64 units
    decay: float = 0.02  # of the weights, which keeps small samples from being learnt by heart
    least_gain: float = 1e-3  # in mean log density, that counts as progress
    patience: int = 3  # looks at the held-out examples with no progress, before the rate is cut
    turned: bool = False  # whether Adam works in the eigenbases of the gradients


_STEPS = 50  # between looks
_MOST_PADDED = 2**24  # numbers
_CUT = 0.4  # of the rate, when progress stalls
_LONGEST_AVERAGE = 150  # steps over which the weights are averaged, which takes out most of Adam's noise
_WILD = 50.0  # an example counts as at most this far below the tenth percentile, so that no one of them decides
# Each network has a thread of its own. Sharing its tiny kernels out among the cores would cost a third more time.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class _Form(NamedTuple):
    """All of a density that is part of a program: its structure, and its leaves that are no arrays."""

    structure: Any
    statics: tuple[Any, ...]
    trained: tuple[tuple[int, tuple[int, ...]], ...]  # the place and shape of each leaf that is trained

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(shape for _, shape in self.trained)

    def density(self, flat: Any, fixed: dict[int, Any], xp: Any = jnp) -> Any:
        parts = xp.split(flat, np.cumsum([math.prod(shape) for _, shape in self.trained])[:-1])
        arrays = fixed | {at: part.reshape(shape) for (at, shape), part in zip(self.trained, parts, strict=True)}
        return jax.tree.unflatten(self.structure, [arrays.get(at, leaf) for at, leaf in enumerate(self.statics)])


def _parts(density: Any) -> tuple[_Form, np.ndarray, dict[int, Any]]:
    """Its form, the trained weights as one vector, on which an optimiser is quickest, and its other arrays."""
    marked = copy(density)
    marked.weights = jax.tree.map(lambda x: ... if is_array(x) and x.dtype.kind == "f" else x, density.weights)
    (leaves, structure), marks = jax.tree.flatten(density), jax.tree.leaves(marked)
    trained = tuple((at, x.shape) for at, x in enumerate(leaves) if marks[at] is ...)
    fixed = {at: x for at, x in enumerate(leaves) if is_array(x) and marks[at] is not ...}
    form = _Form(structure, tuple(None if is_array(x) else x for x in leaves), trained)
    return form, np.concatenate([np.ravel(leaves[at]) for at, _ in trained], dtype=np.float32), fixed


@cache
def _compiled(function: Callable[..., Any], statics: int) -> Callable[..., Any]:
    options = known_options(_ONE_THREAD) if jax.default_backend() == "cpu" else {}
    return jax.jit(function, static_argnums=range(statics), compiler_options=options)


def _descent(form: _Form, state: tuple[Any, ...], fixed: Any, batches: Any, schedule: Any) -> Any:
    """The state is the weights, their running average, and the optimiser's own."""
    rate, decay, memory = schedule

    def step(state: tuple[Any, ...], batch: Any) -> tuple[tuple[Any, ...], None]:
        weights, average, moments = state
        gradient = jax.grad(lambda flat: -jnp.mean(form.density(flat, fixed).log_probs(*batch)))(weights)
        updates, moments = direction(gradient, form.shapes, moments)
        weights = weights - rate * (updates + decay * weights)
        return (weights, average + (weights - average) / memory, moments), None

    return jax.lax.scan(step, state, batches)[0]


def _gathered(examples: Any, picks: Any) -> Any:
    return jax.tree.map(lambda x: x.at[picks].get(mode="promise_in_bounds"), examples)


def _evaluation(form: _Form, method: str, flat: Any, fixed: Any, examples: Any) -> Any:
    return getattr(form.density(flat, fixed), method)(*examples)


def evaluator(density: Any, method: str = "log_probs") -> Callable[[Any], Any]:
    """One of the density's methods, compiled, as a function of one batch."""
    form, *arrays = _parts(density)
    return partial(_compiled(_evaluation, 2), form, method, *jax.device_put(arrays))


def _score(logs: np.ndarray) -> float:
    logs = np.nan_to_num(logs, nan=-1e30)
    return float(np.mean(np.maximum(logs, np.quantile(logs, 0.1) - _WILD), dtype=float))


def trained(density: Any, train: Any, held_out: Any, settings: Training, rng: np.random.Generator) -> Any:
    """The density with its best weights. The rate falls when progress stalls, and towards the end."""
    (form, best, fixed), count = _parts(density), length(train)
    state, on_device = jax.device_put((best, best, first_moments(form.shapes, settings.turned))), jax.device_put(fixed)
    # Padding to a power of four leaves few sizes to compile the gathering for.
    room = 4 ** math.ceil(math.log(max(count, 4096), 4))
    room = room if room * sum(x[0].size for x in train) <= _MOST_PADDED else count
    train = jax.device_put(tuple(np.concatenate([x, np.zeros((room - count, *x.shape[1:]), x.dtype)]) for x in train))

    def score_of(flat: Any) -> float:
        evaluate = partial(_compiled(_evaluation, 2), form, "log_probs", flat, on_device)
        return _score(in_chunks(evaluate, tuple(held_out), settings.chunk))

    record, rate, stalled, looks = score_of(state[1]), settings.rate, 0, max(settings.steps // _STEPS, 1)
    for look in range(looks):
        batches = _compiled(_gathered, 0)(train, rng.integers(count, size=(_STEPS, settings.batch), dtype=np.int32))
        easing = min(1.0, 2.5 * (1 - look / looks), (look + 1) / 2)  # up over two looks, down over the last 40%
        schedule = np.array([rate * easing, settings.decay, min(10 + 6 * look, _LONGEST_AVERAGE)], np.float32)
        state = _compiled(_descent, 1)(form, state, on_device, batches, schedule)
        score, state = score_of(state[1]), (*state[:2], jax.device_put(renewed(form.shapes, state[2])))
        stalled = 0 if score > record + settings.least_gain else stalled + 1
        if score > record:
            best, record = state[1], score
        patience = settings.patience + look // 8
        if stalled >= 2 * patience:
            break
        rate *= _CUT if stalled == patience else 1.0
    return form.density(np.asarray(best), fixed, np)
