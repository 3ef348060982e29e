"""Forecasts 1 and 10 steps ahead against exact ones, and the coverage of forecasts of Ricker counts."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import nabc_jax as nabc

from .. import row_cases, unseen
from ..study import Arrays, Study

_STEPS = np.array([1, 10])


def _level(result: nabc.Result, x: np.ndarray) -> tuple[Any, Any]:
    """The exact forecast's means and sds, by the Kalman filter over the exact posterior."""
    (keep, sd), mass = unseen.grid_posterior(unseen.NOISY_LEVEL, lambda a, b: unseen.kalman(x, a, b)[0])
    (_, mean, variance), keeps = unseen.kalman(x, keep[:, None], sd[None]), keep[:, None] ** (_STEPS[:, None, None] - 1)
    means, variances = keeps * mean, 1 + keeps**2 * variance + sd**2 * (1 - keeps**2) / (1 - keep[:, None] ** 2)
    first = np.sum(mass * means, axis=(1, 2))
    return first, np.sqrt(np.sum(mass * (variances + means**2), axis=(1, 2)) - first**2)


def _volatility(result: nabc.Result, x: np.ndarray) -> tuple[Any, Any]:
    """Likewise, by the forward algorithm on a grid of levels, at 200 of the fit's own draws."""
    variances = []
    for mu, phi, sigma in zip(
        *(result.samples[name][:200].astype(float) for name in ("mu", "phi", "sigma")), strict=True
    ):
        levels = np.linspace(-5, 5, 120) * sigma / np.sqrt(1 - phi**2)
        moves, chances = (
            stats.norm.pdf(levels, phi * levels[:, None], sigma),
            np.exp(-0.5 * np.linspace(-5, 5, 120) ** 2),
        )
        moves /= moves.sum(axis=1, keepdims=True)
        for seen in stats.norm.pdf(x[:, None], 0, np.exp((mu + levels) / 2)):
            chances = (chances * seen / (chances @ seen)) @ moves
        variances.append([chances @ np.linalg.matrix_power(moves, k - 1) @ np.exp(mu + levels) for k in _STEPS])
    return 0.0, np.sqrt(np.mean(variances, axis=0))


_EXACT = {
    "linear state-space model": (unseen.noisy_level, _level),
    "stochastic volatility": (row_cases.volatility, _volatility),
}


def _against_exact(study: Study, name: str) -> Arrays:
    problem = _EXACT[name][0]().problem
    result = nabc.indirect(study.key(name), problem, simulations=study.pick(1000, 10_000, 10_000))
    future = nabc.predict(study.key(f"{name} ahead"), problem, result, draws=study.pick(50, 2000, 2000), ahead=10)[
        :, _STEPS - 1
    ]
    means, sds = _EXACT[name][1](result, problem.observed)
    return {"means": (future.mean(axis=0) - means) / sds, "sds": future.std(axis=0) / sds - 1}


def _ricker(study: Study) -> Arrays:
    """All the series are fitted at once, from one training. A tie with the next count takes a random place."""
    problem, rng, count = row_cases.ricker(1).problem, study.rng("ricker"), study.pick(4, 50, 200)
    likelihood = nabc.learn(study.key("ricker"), problem, simulations=study.pick(1000, 10_000, 10_000))
    theta = {name: rng.uniform(law.low, law.high, count) for name, law in problem.prior.items()}
    series = np.asarray(
        jax.vmap(partial(row_cases.ricker_counts, size=51))(jax.random.split(study.key("series"), count), theta)
    )
    separate = {name: nabc.PerGroup(law) for name, law in problem.prior.items()}
    together = nabc.Problem(separate, likelihood, series[:, :50].ravel(), groups=np.repeat(np.arange(count), 50))
    future = nabc.predict(1, together, nabc.indirect(0, together, draws=400), draws=400, ahead=1)
    ranks = np.mean(future < series[:, 50], axis=0) + rng.random(count) * np.mean(future == series[:, 50], axis=0)
    return {"series": np.array(count), "coverage": np.mean(np.abs(ranks - 0.5) < 0.45)}


def run(study: Study) -> None:
    """Write `errors`, in sds of the exact forecast and as shares of them; and `ricker`, the coverage of
    90% intervals.
    """
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        found = {name: study.part(name, partial(_against_exact, study, name)) for name in _EXACT}
        rows = [
            {"model": x, "steps": k, "mean": y["means"][at], "sd": y["sds"][at]}
            for x, y in found.items()
            for at, k in enumerate(_STEPS)
        ]
        study.table("errors", rows)
        study.table("ricker", [study.part("ricker", partial(_ricker, study))])
