"""The mode of a distribution, from weighted draws.

The density is a local quadratic fit under a Gaussian window, in each coordinate. Away from the bounds that is
the fourth-order kernel (3 - u^2) phi(u) / 2, whose mode a skew barely moves. Near a bound, the fit uses only
the part of the window that lies inside it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .compiling import quick_jit

_MOST_DRAWS = 2**16
_STARTS = 64
_STEPS = 100
_REACH = 8.0  # bandwidths, beyond which the window counts as 0


def weighted_quantile(values: np.ndarray, weights: np.ndarray, levels: np.typing.ArrayLike) -> np.ndarray:
    """Quantiles that are each one of the values, so that they suit discrete parameters too."""
    return np.quantile(values, np.asarray(levels), weights=weights, method="inverted_cdf")


def _peak_width(values: np.ndarray, weights: np.ndarray) -> float:
    """The sd of the normal law whose densest 30% is as wide as these values', less for a skew, which biases."""
    ends = weighted_quantile(values, weights, np.linspace(0, 1, 51))
    sd = np.sqrt(np.cov(values, aweights=weights, ddof=0))
    skew = abs(ends[45] + ends[5] - 2 * ends[25]) / (ends[45] - ends[5] or sd)
    return float((min(np.min(ends[15:] - ends[:-15]) / 0.77, sd) or sd) * (1 - 0.6 * skew))


def _bandwidth(ess: float, dimensions: int) -> float:
    """The best rate for a mode, widened in many dimensions until the kernel still covers many draws."""
    widths = 1.1 * ess ** (-1 / (dimensions + 10)) * 1.05 ** np.arange(60)
    z = np.linspace(-6, 6, 241)
    u, normal = z / widths[:, None], np.exp(-(z**2) / 2) / np.sum(np.exp(-(z**2) / 2))
    kernel = (3 - u**2) * np.exp(-(u**2) / 2)
    covered = ((kernel @ normal) ** 2 / (kernel**2 @ normal)) ** dimensions
    return float(widths[np.argmax(covered >= min(ess**-0.3, covered[-1]))])


def _kernel(at: Float[Array, "d"], draws: Float[Array, "d n"], box: Float[Array, "2 d"]) -> Float[Array, "n"]:
    """Each draw's share in the density at a point, up to a constant, in units of the bandwidth."""
    ends = jax.lax.clamp(-_REACH, box - at[None], _REACH)
    edge = jnp.exp(-ends * ends / 2) * np.array([[1], [-1]], np.float32)
    m0 = np.float32(np.sqrt(np.pi / 2)) * jnp.diff(jax.lax.erf(ends * 0.5**0.5), axis=0)[0]
    m1 = edge.sum(0)  # the moments of the window inside the box
    m2 = m0 + (edge * ends).sum(0)
    m3 = 2 * m1 + (edge * ends**2).sum(0)
    m4 = 3 * m2 + (edge * ends**3).sum(0)
    a, b, c = m2 * m4 - m3 * m3, m2 * m3 - m1 * m4, m1 * m3 - m2 * m2  # the first row of their inverse
    a, b, c = (jnp.stack([a, b, c]) * 2 / (a * m0 + b * m1 + c * m2)[None])[..., None]  # 2 keeps products near 1
    u = jax.lax.clamp(-_REACH, draws - at[:, None], _REACH)
    return jnp.prod((a + u * (b + u * c)) * jnp.exp(-u * u / 2), axis=0)


@quick_jit
def _climb(draws: Array, weights: Array, box: Array, starts: Array, caution: Array) -> Array:
    """Ascend from the highest start, on the density less `caution` times its standard error."""
    import optax

    def depth(at: Array) -> Array:
        shares = weights * _kernel(at, draws, box)
        return caution * jnp.sqrt(jnp.sum(shares * shares) + 1e-30) - jnp.sum(shares)

    depths = jax.lax.map(depth, starts)
    start = starts[jnp.argmin(depths)]
    unit = jnp.abs(depths.min()) + 1e-30
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, _STEPS), b1=0.5, b2=0.9)

    def step(_: Array, carry: tuple) -> tuple:
        at, state = carry
        move, state = optimiser.update(jax.grad(depth)(at) / unit, state)
        return jax.lax.clamp(box[0], at + move, box[1]), state

    return jax.lax.fori_loop(0, _STEPS, step, (start, optimiser.init(start)))[0]


def _evenly_by_weight(weights: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def _shear(x: np.ndarray, weights: np.ndarray, pinned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that decorrelates the standardised `x`, and which columns then still vary.

    Pinned columns stay as they are, so that their bounds remain parallel to the axes.
    """
    matrix, varies = np.eye(x.shape[1]), pinned.copy()
    root = np.sqrt(weights)[:, None] * x
    for j in np.flatnonzero(~pinned):
        matrix[varies, j] = -np.linalg.lstsq(root[:, varies], root[:, j], rcond=1e-6)[0]
        varies[j] = np.linalg.norm(root @ matrix[:, j]) > 1e-5
    return matrix, varies


def _standard_mode(x: np.ndarray, weights: np.ndarray, box: np.ndarray, ess: float) -> np.ndarray:
    """The mode of columns with mean 0 and sd 1. A coordinate that ends on a bound comes back infinite."""
    tails = np.stack([weighted_quantile(column, weights, [0.005, 0.995]) for column in x.T], axis=1)
    widths = np.array([_peak_width(column, weights) for column in x.T])
    pinned = np.any(np.abs(box - tails) < widths, axis=0)
    matrix, varies = _shear(x, weights, pinned)
    z = (x @ matrix)[:, varies]
    centre = np.array([weighted_quantile(column, weights, 0.5) for column in z.T])
    unit = _bandwidth(ess, z.shape[1]) * np.array([_peak_width(column, weights) for column in z.T])
    z = (z - centre) / unit
    box = ((np.where(pinned, box, [[-np.inf], [np.inf]])[:, varies] - centre) / unit).clip(-1e30, 1e30)
    starts = np.vstack([np.zeros(z.shape[1]), z[_evenly_by_weight(weights, _STARTS - 1)]])
    spare = max(2 ** (len(z) - 1).bit_length(), 4096) - len(z)  # few shapes, so few compilations
    caution = 2.0 * (pinned.sum() > 2)  # where many bounds meet, the fit is noisy enough to invent a peak
    arguments = (np.pad(z.T, ((0, 0), (0, spare))), np.pad(weights, (0, spare)), box, starts, caution)
    with jax.enable_x64(False):
        top = np.asarray(_climb(*(np.asarray(argument, np.float32) for argument in arguments)))
    found, side = np.zeros((2, x.shape[1]))
    found[varies] = centre + unit * top
    side[varies] = np.select([top <= np.float32(box[0]), top >= np.float32(box[1])], [-np.inf, np.inf])
    return np.linalg.solve(matrix.T, found) + side


def find_mode(
    draws: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, "n"],
    lower: Float[np.ndarray, "d"],
    upper: Float[np.ndarray, "d"],
    ess: float | None = None,
) -> Float[np.ndarray, "d"]:
    """The joint mode of continuous draws within bounds, which may be infinite. NaN if there are no draws.

    Give `ess` if the draws are worth fewer independent ones than their weights suggest, as in a chain.
    """
    keep = weights > 0
    draws, weights = np.asarray(draws[keep], float), np.asarray(weights[keep], float)
    if not len(draws) or not np.isfinite(draws).all():
        return np.full(draws.shape[1], np.nan)
    if len(draws) > _MOST_DRAWS:
        draws, weights = draws[_evenly_by_weight(weights, _MOST_DRAWS)], np.ones(_MOST_DRAWS)
    weights = weights / weights.sum()
    worth = float(1 / np.sum(weights**2))
    worth = min(worth, ess) if ess is not None and ess >= 1 else worth
    mode, span = draws[np.argmax(weights)].copy(), np.ptp(draws, axis=0)
    free = span > 0
    if not free.any() or worth < 1.001:
        return mode
    mean = weights @ draws[:, free]
    sd = span[free] * np.sqrt(weights @ ((draws[:, free] - mean) / span[free]) ** 2)
    box = (np.stack([lower, upper])[:, free] - mean) / sd
    mode[free] = mean + sd * _standard_mode((draws[:, free] - mean) / sd, weights, box, worth)
    among_draws = np.clip(mode, draws.min(axis=0), draws.max(axis=0))
    return np.clip(np.where(np.isinf(mode), mode, among_draws), lower, upper)


def most_likely(values: np.ndarray, weights: np.ndarray) -> float:
    """The value of a discrete parameter that has the most weight."""
    distinct, index = np.unique(values, return_inverse=True)
    return float(distinct[np.argmax(np.bincount(index, weights))]) if len(values) else np.nan


def marginal_mode(draws: np.ndarray) -> float:
    """The middle of the shortest interval that holds a third of some equally weighted draws."""
    ordered, span = np.sort(draws), len(draws) // 3
    if not span:
        return float(ordered[0]) if len(ordered) else np.nan
    return float(ordered[np.argmin(ordered[span:] - ordered[:-span]) + span // 2])
