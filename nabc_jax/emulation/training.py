"""Fit a network by maximum likelihood, until it stops improving on held-out rows.

Batches are gathered on the host, so no compiled shape depends on the number of simulations.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..numerics.compiling import known_options
from ..numerics.rows import in_chunks, take
from .network import Weights, log_density

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

_BATCH, _STEPS = 128, 50  # rows in a step, and steps between looks at the held-out rows
_RATE, _DECAY = 4e-3, 0.02
_CHUNK = 512
_OPTIMISER = optax.chain(
    optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(_DECAY)
)
# Each network has a thread of its own. Sharing its tiny kernels out among the cores would cost a third more time.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class Examples(NamedTuple):
    """A row for each simulation, in float32."""

    points: np.ndarray
    residuals: np.ndarray
    sound: np.ndarray


def _flat(weights: Weights) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in weights.values()])


def _shaped(flat: Any, shapes: Shapes, xp: Any = jnp) -> Weights:
    parts = xp.split(flat, np.cumsum([math.prod(shape) for _, shape in shapes])[:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(shapes, parts, strict=True)}


def _shapes(weights: Weights) -> Shapes:
    return tuple((name, x.shape) for name, x in weights.items())


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options = known_options(_ONE_THREAD) if jax.default_backend() == "cpu" else {}
    return jax.jit(function, static_argnums=0, compiler_options=options)


def _descent(shapes: Shapes, state: tuple[Any, ...], fixed: Weights, batches: Examples, rate: Any, memory: Any) -> Any:
    """The state is the weights as one vector, their running average, and the optimiser's own."""

    def step(state: tuple[Any, ...], batch: Examples) -> tuple[tuple[Any, ...], None]:
        weights, average, moments = state
        slopes = jax.grad(lambda flat: -jnp.mean(log_density(_shaped(flat, shapes), fixed, *batch)))(weights)
        updates, moments = _OPTIMISER.update(slopes, moments, weights)
        weights = weights - rate * jnp.asarray(updates)
        return (weights, average + (weights - average) / memory, moments), None

    return jax.lax.scan(step, state, batches)[0]


def _evaluation(shapes: Shapes, flat: Any, fixed: Weights, examples: Examples) -> Any:
    return log_density(_shaped(flat, shapes), fixed, *examples)


def _logs(shapes: Shapes, flat: Any, fixed: Weights, examples: Examples) -> np.ndarray:
    flat, fixed = jax.device_put((flat, fixed))
    return in_chunks(partial(_compiled(_evaluation), shapes, flat, fixed), examples, _CHUNK)


def log_densities(weights: Weights, fixed: Weights, examples: Examples) -> np.ndarray:
    """Of any number of rows, by one compiled program."""
    return _logs(_shapes(weights), _flat(weights), fixed, examples)


def _score(logs: np.ndarray) -> float:
    """The mean log density. One wild row must not decide, so the worst count as no worse than a bound."""
    logs = np.nan_to_num(logs, nan=-1e30)
    return float(np.mean(np.maximum(logs, np.quantile(logs, 0.1) - 50)))


def trained(
    weights: Weights, fixed: Weights, train: Examples, held_out: Examples, steps: int, rng: np.random.Generator
) -> Weights:
    """The best weights within `steps` steps. The rate falls when progress stalls, and towards the end."""
    shapes, best = _shapes(weights), _flat(weights)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(_OPTIMISER.init, best))
    state, record = jax.device_put((best, best, zeros)), _score(_logs(shapes, best, fixed, held_out))
    rate, stalled, looks = _RATE, 0, max(steps // _STEPS, 1)
    for look in range(looks):
        batches = take(train, rng.integers(len(train.sound), size=(_STEPS, _BATCH)))
        easing = min(1.0, 2.5 * (1 - look / looks), (look + 1) / 2)
        memory = min(10 + 6 * look, 150)
        state = _compiled(_descent)(shapes, state, fixed, batches, np.float32(rate * easing), np.float32(memory))
        score = _score(_logs(shapes, state[1], fixed, held_out))
        stalled = 0 if score > record + 1e-3 else stalled + 1
        if score > record:
            best, record = state[1], score
        patience = 3 + look // 8
        if stalled >= 2 * patience:
            break
        rate *= 0.4 if stalled == patience else 1.0
    return _shaped(np.asarray(best), shapes, np)
