"""Fit a network by maximum likelihood, until it stops improving on held-out rows.

Batches are gathered on the host, so no compiled shape depends on the number of simulations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..numerics.rows import in_chunks, take
from .network import Weights, log_density

_BATCH, _STEPS = 128, 50  # rows in a step, and steps between looks at the held-out rows
_RATE, _DECAY = 4e-3, 0.02
_CHUNK = 1024
_OPTIMISER = optax.chain(
    optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(_DECAY)
)


class Examples(NamedTuple):
    """A row for each simulation, in float32."""

    points: np.ndarray
    residuals: np.ndarray
    sound: np.ndarray


@jax.jit
def _descend(state: tuple[Any, ...], fixed: Weights, batches: Examples, rate: Any, memory: Any) -> tuple[Any, ...]:
    """The state is the weights, their running average, and the optimiser's own."""

    def step(state: tuple[Any, ...], batch: Examples) -> tuple[tuple[Any, ...], None]:
        weights, average, moments = state
        slopes = jax.grad(lambda w: -jnp.mean(log_density(w, fixed, *batch, jnp)))(weights)
        updates, moments = _OPTIMISER.update(slopes, moments, weights)
        weights = jax.tree.map(lambda w, u: w - rate * u, weights, updates)
        return (weights, jax.tree.map(lambda a, w: a + (w - a) / memory, average, weights), moments), None

    return jax.lax.scan(step, state, batches)[0]


_evaluate = jax.jit(partial(log_density, xp=jnp))


def log_densities(weights: Weights, fixed: Weights, examples: Examples) -> np.ndarray:
    """Of any number of rows, by one compiled program."""
    weights, fixed = jax.device_put((weights, fixed))
    return in_chunks(lambda part: _evaluate(weights, fixed, *part), examples, _CHUNK)


def _score(logs: np.ndarray) -> float:
    """The mean log density. One wild row must not decide, so the worst count as no worse than a bound."""
    logs = np.nan_to_num(logs, nan=-1e30)
    return float(np.mean(np.maximum(logs, np.quantile(logs, 0.1) - 50)))


def trained(
    weights: Weights, fixed: Weights, train: Examples, held_out: Examples, steps: int, rng: np.random.Generator
) -> Weights:
    """The best weights within `steps` steps. The rate falls when progress stalls, and towards the end."""
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(_OPTIMISER.init, weights))
    state, best, record = (
        jax.device_put((weights, weights, zeros)),
        weights,
        _score(log_densities(weights, fixed, held_out)),
    )
    rate, stalled, looks = _RATE, 0, max(steps // _STEPS, 1)
    for look in range(looks):
        batches = take(train, rng.integers(len(train.sound), size=(_STEPS, _BATCH)))
        easing = min(1.0, 2.5 * (1 - look / looks), (look + 1) / 2)
        state = _descend(state, fixed, batches, np.float32(rate * easing), np.float32(min(10 + 6 * look, 150)))
        score = _score(log_densities(state[1], fixed, held_out))
        stalled = 0 if score > record + 1e-3 else stalled + 1
        if score > record:
            best, record = state[1], score
        patience = 3 + look // 8
        if stalled >= 2 * patience:
            break
        rate *= 0.4 if stalled == patience else 1.0
    return jax.device_get(best)
