"""Banks of general features of a data set, by name. Their number never depends on its length.

`table` has a row for each value and a column for each channel. `xp` is NumPy or `jax.numpy`. Unless the channels are
`paired`, each feature is of one alone, and has them along its last axis.
"""

from functools import lru_cache
from types import ModuleType

import jax
import numpy as np
from scipy.fft import next_fast_len
from scipy.special import ndtri

from ..numerics.arrays import AnyArray

_LEVELS = np.linspace(-3, 3, 21)  # of the quantiles, as normal scores
_MEMORIES = np.array([-1, -0.9, -0.8, -0.65, -0.4, 0.4, 0.65, 0.8, 0.9, 1])
_LAGS = 16
_STRETCHES = 8
_LONGEST_VECTOR = 400
_LONGEST_UNPADDED = 4096  # a longer series is padded to a length at which the Fourier transform is fast
_TINY = 1e-30


def _standardised(table: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray, AnyArray]:
    mean = xp.mean(table, axis=0)
    centred = table - mean[None]
    unit = xp.max(xp.abs(centred), axis=0) + _TINY  # so that no square overflows
    sd = unit * xp.sqrt(xp.mean((centred / unit[None]) ** 2, axis=0)) + _TINY
    return centred / sd[None], mean, sd


def _product(first: AnyArray, second: AnyArray) -> AnyArray:
    """A GPU's plain product of float32 matrices keeps only 10 bits of each number."""
    if isinstance(second, np.ndarray):
        return first @ second
    return jax.numpy.matmul(first.astype(second.dtype), second, precision="highest")


def _dot(first: AnyArray, second: AnyArray, xp: ModuleType) -> AnyArray:
    """The sum of the products in each channel. NumPy is far faster if it need not store them."""
    return np.einsum("nc,nc->c", first, second) if xp is np else xp.sum(first * second, axis=0)


def _between(first: AnyArray, second: AnyArray, xp: ModuleType) -> AnyArray:
    """The mean product of each channel of one with each of the other."""
    return xp.ravel(_product(first.T, second)) / len(first)


def _sorted(table: AnyArray, xp: ModuleType) -> AnyArray:
    """Each column in order. XLA sorts whole numbers four times as fast as floats, so it is given the floats' bits."""
    if xp is np:
        return np.sort(table, axis=0)
    whole = np.dtype(f"int{8 * table.dtype.itemsize}")

    def turned(bits: jax.Array) -> jax.Array:
        return xp.where(bits < 0, bits ^ np.iinfo(whole).max, bits)

    bits = jax.lax.sort(turned(jax.lax.bitcast_convert_type(table.T, whole)), is_stable=False)
    return jax.lax.bitcast_convert_type(turned(bits), table.dtype).T


@lru_cache(maxsize=4)
def _quantile_weights(count: int, levels: tuple[float, ...]) -> np.ndarray:
    gaps = np.abs(ndtri((np.arange(count) + 0.5) / count) - np.array(levels)[:, None])
    weights = np.maximum(1 - gaps / (levels[1] - levels[0]), 1e-9 * (gaps == gaps.min(axis=1, keepdims=True)))
    return weights / weights.sum(axis=1, keepdims=True)


def _smoothed_quantiles(ordered: AnyArray, levels: np.ndarray) -> AnyArray:
    """Each is a weighted mean of the values about its level. One value alone would waste what its neighbours say."""
    median = ordered[len(ordered) // 2][None]  # taken out, so that an offset costs no digits
    return median + _product(_quantile_weights(len(ordered), tuple(levels)), ordered - median)


@lru_cache(maxsize=2)
def _stretch_weights(count: int) -> np.ndarray:
    stretches = np.minimum(np.arange(count) * _STRETCHES // count, _STRETCHES - 1) == np.arange(_STRETCHES)[:, None]
    return stretches / np.maximum(stretches.sum(axis=1, keepdims=True), 1)


@lru_cache(maxsize=2)
def _gains(count: int) -> np.ndarray:
    turns = np.cos(np.pi * np.arange(1, count + 1) / (count + 1))
    return 1 / (1 + _MEMORIES[:, None] ** 2 - 2 * _MEMORIES[:, None] * turns) / count**2


def _spectrum(table: AnyArray, xp: ModuleType) -> AnyArray:
    """The log mean square of the series after smoothing it with each memory, by way of its sine transform."""
    if len(table) > _LONGEST_UNPADDED:
        fast = next_fast_len(len(table) + 1, real=True) or 0
        table = xp.pad(table, ((0, fast - 1 - len(table)), (0, 0)))
    count, zero = len(table), xp.zeros_like(table[:1])
    power = xp.fft.rfft(xp.concatenate([zero, table, zero, -table[::-1]]), axis=0)[1 : count + 1].imag ** 2
    return 0.5 * xp.log(_product(_gains(count), power) + _TINY)


def _following(z: AnyArray, xp: ModuleType) -> AnyArray:
    """How the next value and its square depend on the present one, in several smooth ways."""
    near = 1 / (1 + z[:-1] ** 2)
    nearer, signed = near**2, z[:-1] * near
    present = (near, nearer, nearer**2, signed, signed * nearer, xp.abs(z[:-1]))
    following = (xp.ones_like(near), z[1:], z[1:] ** 2)
    return xp.stack([xp.stack([_dot(x, y, xp) for x in present]) for y in following]) / len(near)


def of_sample(
    table: AnyArray, xp: ModuleType, levels: np.ndarray = _LEVELS, paired: bool = True
) -> dict[str, AnyArray]:
    """Quantiles and moments, with the means that are sufficient for the usual families, and those of channels'
    products.
    """
    z, mean, sd = _standardised(table, xp)
    ordered, size, square = _sorted(table, xp), xp.abs(table), z * z
    features = {
        "mean": mean,
        "log sd": xp.log(sd),
        "quantile": _smoothed_quantiles(ordered, levels),
        "extreme": ordered[np.array([0, -1])],
        "shape": xp.stack(
            [xp.mean(x, axis=0) for x in (square * z, square**2, xp.abs(z), xp.tanh(z), xp.log1p(square))]
        ),
        "mean log": xp.sum(xp.log(xp.where(size > 0, size, 1.0)), axis=0) / xp.maximum(xp.sum(size > 0, axis=0), 1),
        "mean root": xp.mean(xp.sqrt(size), axis=0),
        "mean x log x": xp.mean(size * xp.log1p(size), axis=0),
        "share of zeros": xp.mean(size == 0, axis=0),
    }
    if table.shape[1] > 1 and paired:
        above = np.flatnonzero(np.tri(table.shape[1], k=-1))
        features["correlation"] = xp.arctanh(0.999 * _between(z, z, xp)[above])
        features["joint spread"] = _between(xp.abs(z), xp.abs(z), xp)[above]
    return features


def of_series(table: AnyArray, xp: ModuleType, paired: bool = True) -> dict[str, AnyArray]:
    """Those of a sample; how values, their sizes and their powers follow each other; and the level of each stretch."""
    (z, mean, sd), count = _standardised(table, xp), len(table)

    def lagged(x: AnyArray, lags: int) -> AnyArray:
        return xp.stack([_dot(x[lag:], x[: max(count - lag, 0)], xp) / count for lag in range(1, lags + 1)])

    correlations = lagged(z, _LAGS)
    # Levinson's recursion gives the autoregression, whose coefficients and noise are near to sufficient for linear
    # models.
    partial, fitted, left = [], correlations[:0], xp.ones_like(sd)
    noise = []
    for lag in range(_LAGS):
        newest = xp.clip(
            (correlations[lag] - xp.sum(fitted * correlations[:lag][::-1], axis=0)) / left, -0.9999, 0.9999
        )
        fitted, left = xp.concatenate([fitted - newest[None] * fitted[::-1], newest[None]]), left * (1 - newest**2)
        partial.append(xp.arctanh(newest))
        noise += [xp.log(sd) + 0.5 * xp.log(left)] * (lag in (0, 1, 3, 7, 15))
    soft, steps = xp.tanh(z), z[1:] - z[:-1]
    means, turns = _stretch_weights(count), xp.tanh(steps)
    products = (soft[1:] * soft[:-1], soft[1:] * soft[:-1] ** 2, soft[1:] ** 2 * soft[:-1], turns**2 * turns)
    features = of_sample(table, xp, _LEVELS[2:-1:2], paired) | {
        "autocorrelation": correlations,
        "partial autocorrelation": xp.stack(partial),
        "log sd of innovations": xp.stack(noise),
        "log sd when smoothed": xp.log(sd + xp.abs(mean))[None] + _spectrum(table / (sd + xp.abs(mean))[None], xp),
        "response": _following(z, xp),
        "autocorrelation of sizes": lagged(_standardised(xp.sqrt(xp.abs(z)), xp)[0], 6),
        "neighbours": xp.stack(
            [*(xp.mean(x, axis=0) for x in products), xp.log(xp.mean(xp.abs(steps), axis=0) + 1e-9)]
        ),
        "level by stretch": _product(means, table - mean[None]) + means.any(axis=1, keepdims=True) * mean[None],
        "spread by stretch": xp.log(_product(means[:, 1:], xp.abs(steps)) + 1e-6),
    }
    if table.shape[1] > 1 and paired:
        features["cross-correlation"] = xp.stack([_between(z[lag:], z[:-lag], xp) for lag in (1, 2, 3)])
    return features


def of_vector(values: AnyArray, xp: ModuleType) -> AnyArray:
    """The values themselves, or if they are very many the means of short runs of them."""
    run = -(-len(values) // _LONGEST_VECTOR)
    return (
        values if run == 1 else xp.mean(xp.pad(values, (0, -len(values) % run), mode="edge").reshape(-1, run), axis=1)
    )
