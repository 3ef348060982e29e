"""The density of a residual vector given the parameters, in two forms.

The normal form gives it a mean, scales and correlations that all depend on the parameters. The flexible form goes on to
give each entry a mixture of normal laws that depends on the entries before it (Germain et al., 2015). Either starts as
the standard normal law, and also gives the chance that a simulation succeeds. `xp` is NumPy or `jax.numpy`.
"""

import math
from typing import Any

import numpy as np

Weights = dict[str, Any]

_WIDTH, _MASKED_WIDTH = 64, 48
_RANK = 4  # ways in which the correlations can change with the parameters
_COMPONENTS = 3
_LOG_ROOT = 0.5 * math.log(2 * math.pi)


def _masks(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Each hidden unit sees the first few entries, and speaks of the later ones. A quarter see none."""
    spare = _MASKED_WIDTH // 4
    seen = np.concatenate([np.zeros(spare), np.ceil(np.linspace(0.01, 1, _MASKED_WIDTH - spare) * (d - 1))])
    entry = np.arange(d)
    return entry[:, None] < seen, np.tile(seen[:, None] <= entry, 3 * _COMPONENTS)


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
    return {name: x.astype(np.float32) for name, x in weights.items()}


def _smooth(x: Any, xp: Any) -> Any:
    """The SiLU activation."""
    return 0.5 * x * (1 + xp.tanh(0.5 * x))


def features(weights: Weights, points: Any, xp: Any) -> Any:
    """What the network makes of the parameters, a row for each."""
    first = _smooth(points @ weights["first"] + weights["first_bias"], xp)
    return _smooth(first @ weights["second"] + weights["second_bias"], xp)


def components(weights: Weights, fixed: Weights, points: Any, residuals: Any, xp: Any) -> tuple[Any, ...]:
    """Each component's standardised residual, log scale and log share, on axis 1; and the log odds of success.

    `fixed` holds `used`, which is 0 for an entry that is left out; `mixing`, a triangular matrix that removes the usual
    correlations; and `odds`, the usual log odds of success.
    """
    (rows, d), hidden = residuals.shape, features(weights, points, xp)
    head = hidden @ weights["head"] + weights["head_bias"]
    log_scale = xp.clip(head[:, d : 2 * d], -9.0, 9.0)
    plain = (residuals - head[:, :d]) * xp.exp(-log_scale) * fixed["used"]
    slopes = weights["slopes"] * np.tile(np.tri(d, k=-1, dtype=np.float32).T, _RANK + 1)
    pulls = plain @ slopes
    z = plain @ fixed["mixing"] + pulls[:, :d]
    for k in range(_RANK):
        z = z + head[:, 2 * d + k, None] * pulls[:, (k + 1) * d : (k + 2) * d]
    log_scale, odds = log_scale - xp.log(xp.diag(fixed["mixing"]))[None], head[:, -1] + fixed["odds"]
    if "mixture" not in weights:
        return z[:, None], log_scale[:, None], None, odds
    inner, outer = _masks(d)
    earlier = xp.clip(plain, -6.0, 6.0) @ (weights["earlier"] * inner)
    masked = _smooth(hidden @ weights["context"] + earlier + weights["earlier_bias"], xp)
    out = (masked @ (weights["mixture"] * outer) + weights["mixture_bias"]).reshape(rows, 3, _COMPONENTS, d)
    logits, own = xp.clip(out[:, 0], -15.0, 15.0), xp.clip(out[:, 2], -7.0, 5.0)
    log_shares = logits - xp.log(xp.sum(xp.exp(logits), axis=1, keepdims=True))
    return (z[:, None] - out[:, 1]) * xp.exp(-own), log_scale[:, None] + own, log_shares, odds


def log_density(weights: Weights, fixed: Weights, points: Any, residuals: Any, sound: Any, xp: Any) -> Any:
    """Of each row: the log chance of success with the log density if it is `sound`, else the log chance of failure."""
    z, log_scale, log_shares, odds = components(weights, fixed, points, residuals, xp)
    logs = -0.5 * z * z - log_scale - _LOG_ROOT
    if log_shares is None:
        each = logs[:, 0]
    else:
        logs = logs + log_shares
        each = logs[:, 0]
        for k in range(1, _COMPONENTS):
            each = xp.logaddexp(each, logs[:, k])
    return sound * xp.sum(each * fixed["used"], axis=1) - xp.logaddexp(0.0, (1 - 2 * sound) * odds)
