"""Five models of two parameters whose exact posterior is quick for any data set, for studies over many data sets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special, stats

import nabc_jax as nabc

from .unseen import Box, moments, prior_on


class Model(NamedTuple):
    """`row_logs(x, first, second)` gives each row's log density along a last axis.

    NaN in `x` marks a row to leave out.
    """

    kind: str
    box: Box
    draw: Callable[..., np.ndarray]  # of a generator, the two parameters and the number of rows
    row_logs: Callable[..., np.ndarray]

    def problem(self, rows: int) -> nabc.Problem:
        """With data of this length, which give only the layout."""
        simulate = nabc.HostSimulator(lambda rng, theta: self.draw(rng, *theta.values(), rows))
        return nabc.Problem(
            prior_on(self.box), simulate, self.data(np.random.default_rng(0), rows)[1], nabc.Learned(self.kind)
        )

    def data(self, rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters from the prior, and a data set at them."""
        truth = rng.uniform(*np.transpose(list(self.box.values())))
        return truth, self.draw(rng, *truth, rows).astype(float)

    def exact(self, x: np.ndarray) -> dict[str, tuple[float, float]]:
        """Each parameter's posterior mean and sd."""
        return moments(self.box, lambda a, b: np.nansum(self.row_logs(x, a[..., None], b[..., None]), axis=2))


def _autoregression(x: np.ndarray, keep: Any, sd: Any) -> np.ndarray:
    """From 0. After a gap, a row follows the last one that is there."""
    last = np.maximum.accumulate(np.where(np.isnan(np.r_[0, x[:-1]]), 0, np.arange(len(x))))
    keeps = keep ** (np.arange(len(x)) + 1 - last)
    return _normal(x, keeps * np.r_[0, x][last], sd * np.sqrt((1 - keeps**2) / (1 - keep**2)))


def _normal(x: np.ndarray, mean: Any, sd: Any) -> np.ndarray:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


MODELS = {
    "normal": Model(
        "independent", {"mean": (-2, 2), "sd": (0.5, 2)}, lambda rng, a, b, n: rng.normal(a, b, n), _normal
    ),
    "gamma": Model(
        "independent",
        {"shape": (1.5, 5), "scale": (0.5, 2)},
        lambda rng, a, b, n: rng.gamma(a, b, n),
        lambda x, a, b: (a - 1) * np.log(x) - x / b - a * np.log(b) - special.gammaln(a),
    ),
    "counts": Model(
        "independent",
        {"rate": (2, 9), "zeros": (0.05, 0.5)},
        lambda rng, a, b, n: rng.poisson(a, n) * (rng.random(n) > b),
        lambda x, a, b: np.log((1 - b) * stats.poisson.pmf(x, a) + b * (x == 0)),
    ),
    "maxima": Model(
        "independent",
        {"centre": (-2, 2), "scale": (0.5, 2)},
        lambda rng, a, b, n: rng.gumbel(a, b, n),
        lambda x, a, b: (a - x) / b - np.exp((a - x) / b) - np.log(b),
    ),
    "autoregression": Model(
        "series",
        {"keep": (0.05, 0.9), "sd": (0.5, 2)},
        lambda rng, a, b, n: np.asarray(signal.lfilter([b], [1, -a], rng.normal(size=n))),
        _autoregression,
    ),
}
