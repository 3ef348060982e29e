"""The density of a residual vector given the parameters, in two forms.

The normal form gives it a mean, scales and correlations that all depend on the parameters, and each entry a fixed skew.
The flexible form goes on to give each entry a mixture of normal laws that depends on the entries before it (Germain et
al., 2015). Either starts as the standard normal law, and also gives the chance that a simulation succeeds. `xp` is
NumPy or `jax.numpy`.

Inside, simulations lie along the last axis, where a CPU's vector units run across them.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .base import ConditionalDensity, bounded, log_bernoulli, silu

Weights = dict[str, Any]

_WIDTH, _MASKED_WIDTH = 64, 48  # part of the format of saved emulators, as the next two are
_RANK = 4  # ways in which the correlations can change with the parameters
_COMPONENTS = 3
USUAL_LENGTH = 2.22  # the mean of sqrt(4 + z^2) for a normal z, so that a skew hardly moves the mean
MOST_SKEW = 0.9  # at 1, the map that gives a skew would stop rising
_NEWTON_STEPS = 8  # to invert the skew, which is convex or concave, so they converge
_LOG_ROOT = 0.5 * math.log(2 * math.pi)


def _masks(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Each hidden unit sees the first few entries, and speaks of the later ones. A quarter see none."""
    spare = _MASKED_WIDTH // 4
    seen = np.concatenate([np.zeros(spare), np.ceil(np.linspace(0.01, 1, _MASKED_WIDTH - spare) * (d - 1))])
    entry = np.arange(d)
    return entry < seen[:, None], np.tile(seen <= entry[:, None], (3 * _COMPONENTS, 1))


def fresh_weights(rng: np.random.Generator, p: int, d: int, flexible: bool) -> Weights:
    """For p parameters and d statistics."""

    def random(rows: int, columns: int, gain: float = 1.0) -> np.ndarray:
        return rng.normal(0, gain / math.sqrt(rows), (rows, columns))

    weights = {
        "first": random(p, _WIDTH),
        "first_bias": rng.normal(0, 0.7, (1, _WIDTH)),
        "second": random(_WIDTH, _WIDTH, 1.4),
        "second_bias": np.zeros((1, _WIDTH)),
        "head": np.zeros((_WIDTH, 2 * d + _RANK + 1)),
        "head_bias": np.zeros((1, 2 * d + _RANK + 1)),
        "slopes": np.concatenate([np.zeros((d, d)), random(d, _RANK * d, 0.3)], axis=1),
        "skews": np.zeros((1, d)),
    }
    if flexible:
        start = np.stack([np.zeros(_COMPONENTS), np.linspace(-0.35, 0.35, _COMPONENTS), [0.1, -0.25, 0.0]])
        weights |= {
            "context": random(_WIDTH, _MASKED_WIDTH),
            "earlier": random(d, _MASKED_WIDTH),
            "earlier_bias": rng.normal(0, 0.7, (1, _MASKED_WIDTH)),
            "mixture": np.zeros((_MASKED_WIDTH, 3 * _COMPONENTS * d)),
            "mixture_bias": np.repeat(start.ravel(), d)[None],
        }
    return {name: np.ascontiguousarray(x.T, np.float32) for name, x in weights.items()}


def features(weights: Weights, points: Any, xp: Any) -> Any:
    """What the network makes of the parameters: a column for each row of `points`."""
    first = silu(weights["first"] @ points.T + weights["first_bias"], xp)
    return silu(weights["second"] @ first + weights["second_bias"], xp)


def components(weights: Weights, fixed: Weights, points: Any, residuals: Any, xp: Any) -> tuple[Any, ...]:
    """By component, entry and row: the standardised residual, its log scale and its log weight; and the odds of
    success.

    `fixed` holds `used`, which is 0 for an entry that is left out; `mixing`, a triangular matrix that removes the usual
    correlations; and `odds`. Odds are logarithms.
    """
    (rows, d), hidden = residuals.shape, features(weights, points, xp)
    head = weights["head"] @ hidden + weights["head_bias"]
    mean, log_scale, turns, odds = xp.split(head, [d, 2 * d, 2 * d + _RANK])
    log_scale = bounded(log_scale, 9.0, xp)
    plain = (residuals.T - mean) * xp.exp(-log_scale) * fixed["used"].T
    slopes = weights["slopes"].reshape(_RANK + 1, d, d) * np.tri(d, k=-1, dtype=np.float32)[None]
    inputs = xp.concatenate([plain, (turns[:, None] * plain[None]).reshape(_RANK * d, rows)])
    z = xp.concatenate([slopes[0] + fixed["mixing"].T, *slopes[1:]], axis=1) @ inputs
    log_scale, odds = log_scale - xp.log(xp.diag(fixed["mixing"]))[:, None], odds[0] + fixed["odds"]
    skews, length = MOST_SKEW * xp.tanh(weights["skews"]), xp.sqrt(4 + z * z)
    z, log_scale = z + skews * (length - USUAL_LENGTH), log_scale - xp.log(1 + skews * z / length)
    if "mixture" not in weights:
        return z[None], log_scale[None], None, odds
    inner, outer = _masks(d)
    earlier = (weights["earlier"] * inner) @ bounded(plain, 8.0, xp)
    masked = silu(weights["context"] @ hidden + earlier + weights["earlier_bias"], xp)
    out = bounded((weights["mixture"] * outer) @ masked + weights["mixture_bias"], 10.0, xp)
    logits, centres, own = xp.split(out.reshape(3 * _COMPONENTS, d, rows), 3)
    return (z[None] - centres) * xp.exp(-own), log_scale[None] + own, logits, odds


class VectorDensity(ConditionalDensity):
    """Either form. `fixed` is what `components` takes."""

    def __init__(self, weights: Weights, fixed: Weights) -> None:
        self.weights, self.fixed = weights, fixed

    def log_probs(self, values: Any, conditions: Any, valid: Any) -> Any:
        """Of each row: the log chance of success with the log density if it is `valid`, else that of failure."""
        logs, log_odds = self._logs(values, conditions)
        return valid * logs + log_bernoulli(log_odds, valid)

    def _logs(self, values: Any, conditions: Any) -> tuple[Any, Any]:
        z, log_scale, logits, log_odds = components(self.weights, self.fixed, conditions, values, jnp)
        logs = -0.5 * z * z - log_scale - _LOG_ROOT
        return (self.fixed["used"] @ (logs[0] if logits is None else _log_mixed(logs, logits)))[0], log_odds

    def levels(self, values: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """The distribution function of each entry given those before it, by row and entry."""
        from scipy.special import ndtr, softmax

        z, _, logits, _ = components(self.weights, self.fixed, conditions, values, np)
        return np.sum(ndtr(z.astype(float)) * (1.0 if logits is None else softmax(logits, axis=0)), axis=0).T

    def log_prob(self, value: Any, condition: Any) -> Any:
        return self._logs(value[None], condition[None])[0][0]

    def sample(self, key: Any, condition: Any) -> Any:
        used = jnp.asarray(self.fixed["used"][0])

        def entry(value: Any, draw: tuple[Any, Any]) -> tuple[Any, None]:
            at, (which, noise) = draw[0], jax.random.split(draw[1])
            logits = components(self.weights, self.fixed, condition[None], value[None], jnp)[2]
            part = 0 if logits is None else jax.random.categorical(which, logits[:, at, 0])

            def newton(_: Any, value: Any) -> Any:
                z, log_scale, _, _ = components(self.weights, self.fixed, condition[None], value[None], jnp)
                miss = jax.random.normal(noise) - z[part, at, 0]
                return value.at[at].add(used[at] * miss * jnp.exp(log_scale[part, at, 0]))

            return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, value), None

        return jax.lax.scan(entry, jnp.zeros(len(used)), (jnp.arange(len(used)), jax.random.split(key, len(used))))[0]


def _shares(logs: Any) -> tuple[Any, Any]:
    """The log of the sum over the components, and each one's share of that sum."""
    top = functools.reduce(jnp.maximum, logs)
    terms = jnp.exp(logs - top[None])
    total = functools.reduce(jnp.add, terms)
    return top + jnp.log(total), terms / total[None]


@jax.custom_jvp
def _log_mixed(logs: Any, logits: Any) -> Any:
    """The log density of a mixture. Its derivative is written out, which halves the work of training."""
    return _shares(logs + logits)[0] - _shares(logits)[0]


@_log_mixed.defjvp
def _(values: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    (joint, after), (total, before) = _shares(values[0] + values[1]), _shares(values[1])
    return joint - total, jnp.sum(after * tangents[0] + (after - before) * tangents[1], axis=0)
