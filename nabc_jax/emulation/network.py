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

Weights = dict[str, Any]

_WIDTH, _MASKED_WIDTH = 64, 48
_RANK = 4  # ways in which the correlations can change with the parameters
_COMPONENTS = 3
USUAL_LENGTH = 2.22  # the mean of sqrt(4 + z^2) for a normal z, so that a skew hardly moves the mean
MOST_SKEW = 0.9  # at 1, the map that gives a skew would stop rising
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


def _smooth(x: Any, xp: Any) -> Any:
    """The SiLU activation."""
    return 0.5 * x * (1 + xp.tanh(0.5 * x))


def features(weights: Weights, points: Any, xp: Any) -> Any:
    """What the network makes of the parameters: a column for each row of `points`."""
    first = _smooth(weights["first"] @ points.T + weights["first_bias"], xp)
    return _smooth(weights["second"] @ first + weights["second_bias"], xp)


def components(weights: Weights, fixed: Weights, points: Any, residuals: Any, xp: Any) -> tuple[Any, ...]:
    """By component, entry and row: the standardised residual, its log scale and its log weight; and the odds of
    success.

    `fixed` holds `used`, which is 0 for an entry that is left out; `mixing`, a triangular matrix that removes the usual
    correlations; and `odds`. Odds are logarithms.
    """
    (rows, d), hidden = residuals.shape, features(weights, points, xp)
    head = weights["head"] @ hidden + weights["head_bias"]
    mean, log_scale, turns, odds = xp.split(head, [d, 2 * d, 2 * d + _RANK])
    log_scale = _bounded(log_scale, 9.0, xp)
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
    earlier = (weights["earlier"] * inner) @ _bounded(plain, 8.0, xp)
    masked = _smooth(weights["context"] @ hidden + earlier + weights["earlier_bias"], xp)
    out = _bounded((weights["mixture"] * outer) @ masked + weights["mixture_bias"], 10.0, xp)
    logits, centres, own = xp.split(out.reshape(3 * _COMPONENTS, d, rows), 3)
    return (z[None] - centres) * xp.exp(-own), log_scale[None] + own, logits, odds


def _bounded(x: Any, bound: float, xp: Any) -> Any:
    return bound * xp.tanh(x * (1 / bound))


def log_density(weights: Weights, fixed: Weights, points: Any, residuals: Any, sound: Any) -> Any:
    """Of each row: the log chance of success with the log density if it is `sound`, else the log chance of failure."""
    z, log_scale, logits, odds = components(weights, fixed, points, residuals, jnp)
    logs = -0.5 * z * z - log_scale - _LOG_ROOT
    each = logs[0] if logits is None else _log_mixed(logs, logits)
    return sound * (fixed["used"] @ each)[0] - jnp.log(1 + jnp.exp(_bounded((1 - 2 * sound) * odds, 60.0, jnp)))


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
