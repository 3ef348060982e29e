"""The rival of the influenza simulator: the same chain as a tuned Numba loop, with exact binomial draws.

It takes our short cuts (slow events once a week, forcing from a table), and has its own inlined generator, an
inversion for small means, and for large ones the transformed rejection of Hormann (1993), J. Stat. Comput. Simul. 46.
"""

import math
from typing import Any

import numpy as np
from numba import njit  # pyright: ignore[reportMissingImports]

_compiled: Any = njit(fastmath=True, error_model="numpy")
_RECIPROCALS = 1 / np.maximum(np.arange(256), 1)
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(256)])


@_compiled
def _uniform(state: Any) -> tuple[Any, float]:
    """From the top of a 64-bit linear congruential generator, which is as cheap as any. Its state is a register."""
    state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return state, (np.int64(state >> np.uint64(12)) + 0.5) * 2.0**-52


@_compiled
def _log_factorial(k: int) -> float:
    return _LOG_FACTORIALS[k] if k < 256 else (k + 0.5) * math.log(k) - k + 0.9189385332046728 + 1 / (12 * k)


@njit(fastmath=True, error_model="numpy")
def _rejection(state: Any, n: int, p: float, hat: tuple[float, float, float], u: float, v: float) -> tuple[Any, int]:
    """The full test, kept apart so that the compiler does not hoist its logarithms onto the quick path."""
    (sd, a, b), mode = hat, int((n + 1) * p)
    peak, log_odds = _log_factorial(mode) + _log_factorial(n - mode), math.log(p / (1 - p))
    while True:
        edge = 0.5 - abs(u - 0.5)
        k = math.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return state, k
        if 0 <= k <= n:
            ratio = peak - _log_factorial(k) - _log_factorial(n - k) + (k - mode) * log_odds
            if math.log(v * (2.83 + 5.1 / b) * sd / (a / edge**2 + b)) <= ratio:
                return state, k
        state, u = _uniform(state)
        state, v = _uniform(state)


@_compiled
def binomial(state: Any, n: int, p: float, log_q: float = 0.0) -> tuple[Any, int]:
    """An exact count, for p of at most a half. `log_q` is log(1 - p), if that is known."""
    mean, odds = n * p, p / (1 - p)
    if mean < 10:
        state, left = _uniform(state)
        if left < 1 - mean:  # P(0) is at least that
            return state, 0
        k, term = 0, math.exp(n * (log_q or math.log1p(-p)))
        while left > term and k < n:
            left, k = left - term, k + 1
            term *= odds * (n - k + 1) * _RECIPROCALS[k & 255]
        return state, k
    sd = math.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    state, u = _uniform(state)
    state, v = _uniform(state)
    edge = 0.5 - abs(u - 0.5)
    if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
        return state, int((2 * a / edge + b) * (u - 0.5) + mean + 0.5)
    return _rejection(state, n, p, (sd, a, b), u, v)


@_compiled
def weekly_infections(seed: int, start: np.ndarray, rates: np.ndarray, seasons: int) -> np.ndarray:
    """`start` and `rates` have a row for the sink and one for the source; `benchmarks.influenza` makes them."""
    state, counts = np.uint64(seed), start.copy()
    log_q = np.log1p(-rates[:, 2:4])
    forcing, returns = -np.cos(2 * np.pi * (np.arange(52 * 28) + 0.5) / (52 * 28)), np.zeros(2, np.int64)
    infections = np.zeros(52 * seasons, np.int64)
    for week in range(52 * seasons):
        for k in range(2):
            for stage in range(1, 4):
                state, dead = binomial(state, counts[k, stage], rates[k, 5])
                counts[k, stage] -= dead
                counts[k, 0] += dead
            state, returns[k] = binomial(state, counts[k, 4], rates[k, 6])
        for step in range(28):
            for k in range(2):
                outside = rates[1, 4] if k else rates[0, 4] * (counts[1, 2] + counts[1, 3])
                contact = rates[k, 0] * (1 + rates[k, 1] * forcing[week % 52 * 28 + step])
                state, infected = binomial(state, counts[k, 0], contact * (counts[k, 2] + counts[k, 3] + outside))
                state, onset = binomial(state, counts[k, 1], rates[k, 2], log_q[k, 0])
                state, progressed = binomial(state, counts[k, 2], rates[k, 3], log_q[k, 1])
                state, recovered = binomial(state, counts[k, 3], rates[k, 3], log_q[k, 1])
                waned = (returns[k] + step) // 28
                counts[k, 0] += waned - infected
                counts[k, 1] += infected - onset
                counts[k, 2] += onset - progressed
                counts[k, 3] += progressed - recovered
                counts[k, 4] += recovered - waned
                infections[week] += infected * (1 - k)
    return infections
