"""The exact MA(1) posterior under the paper's prior, in NumPy, and a grid of cells that are equal in rho."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import signal

from nabc_jax.models import ma1

N, THETA0 = 150, {"a": 0.1, "sigma2": 1.0}
A_EDGE = 0.45
VARIANCE = (0.3, (1 + A_EDGE**2) * 1.7)
Z_EDGE = float(np.arctanh(A_EDGE / (1 + A_EDGE**2)))
"""The prior is uniform on the series' variance and on Fisher's z of its lag-one correlation, within these."""

_A = np.linspace(-A_EDGE, A_EDGE, 901)


def pseudo_data(rng: np.random.Generator, count: int, a: float = THETA0["a"], n: int = N) -> np.ndarray:
    """Series with sigma2 = 1 and, as in the paper, u0 = 0."""
    return np.asarray(signal.lfilter([1, a], [1], rng.normal(size=(count, n))))


def moments(y: Any) -> Any:
    """The statistics of standard ABC: a series' variance and its lag-one correlation."""
    return jnp.stack([jnp.var(y, ddof=1), jnp.corrcoef(y[:-1], y[1:])[0, 1]])


def _squares(x: np.ndarray, u0: float) -> np.ndarray:
    """The sum of squared noise at each of `_A`."""
    noise, total = np.full(len(_A), u0), np.zeros(len(_A))
    for value in x:
        noise = value - _A * noise
        total += noise * noise
    return total


def log_prior(a: np.ndarray) -> np.ndarray:
    """The log density of the prior inside its support, up to a constant: that of the link's Jacobian."""
    return np.log((1 - a**4) / (1 + a**2 + a**4))


def exact_log_density(x: np.ndarray, u0: float, theta: dict[str, np.ndarray]) -> np.ndarray:
    """The log posterior given u0, up to a constant. The support allows for float32 draws."""
    a, sigma2 = theta["a"], theta["sigma2"]
    variance, slack = (1 + a * a) * sigma2, 1 + 1e-6
    inside = (np.abs(a) <= A_EDGE * slack) & (variance * slack >= VARIANCE[0]) & (variance <= VARIANCE[1] * slack)
    a, sigma2 = np.where(inside, a, 0.0), np.where(inside, sigma2, 1.0)
    height = log_prior(a) - 0.5 * (len(x) * np.log(sigma2) + np.interp(a, _A, _squares(x, u0)) / sigma2)
    return np.where(inside, height, -np.inf)


def exact_map(x: np.ndarray, u0: float = 0.0) -> np.ndarray:
    """The exact mode (a, sigma2), with a to 0.001."""
    squares = _squares(x, u0)
    sigma2 = np.clip(squares / len(x), *(end / (1 + _A**2) for end in VARIANCE))
    best = np.argmax(log_prior(_A) - 0.5 * (len(x) * np.log(sigma2) + squares / sigma2))
    return np.array([_A[best], sigma2[best]])


def typical_series(rng: np.random.Generator, a: float) -> np.ndarray:
    """A series whose exact mode is (a, 1), as in the paper's Fig. 3: the first to match a, rescaled."""
    while True:
        x = pseudo_data(rng, 1, a)[0]
        mode = exact_map(x)
        if abs(mode[0] - a) < 0.0015:
            return x / np.sqrt(mode[1])


def cell_centres(side: int) -> dict[str, np.ndarray]:
    """The parameters at the centres of `side` x `side` cells, which have equal prior mass."""
    share = (np.arange(side) + 0.5) / side
    rho = np.meshgrid(VARIANCE[0] + share * np.ptp(VARIANCE), Z_EDGE * (2 * share - 1), indexing="ij")
    return {name: np.asarray(x, float).ravel() for name, x in ma1.inverse_link(np.stack(rho, axis=-1)).items()}


def cell_of(theta: dict[str, Any], side: int) -> np.ndarray:
    """The position in `cell_centres` of each draw's cell."""
    variance, z = np.asarray(ma1.link(theta), float).T
    shares = (variance - VARIANCE[0]) / np.ptp(VARIANCE), (z / Z_EDGE + 1) / 2
    row, column = (np.clip(share * side, 0, side - 1).astype(np.int32) for share in shares)
    return row * side + column
