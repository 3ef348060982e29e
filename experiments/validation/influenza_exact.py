"""References for the influenza simulator that share no code with it: a plain NumPy chain, and the exact count laws."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nabc_jax.models import influenza
from nabc_jax.numerics.variates import Chance, binomial_quantile, poisson_quantile

SETTINGS = {
    "theta0": {},
    "summer extinction": {"travellers": 2e5},
    "small source": {"source_size": 2e4, "reseeding": 0.1},
}
"""Changes to theta0 at which the simulators are compared. In the last, the source has small counts too."""


def settings(runs: int) -> dict[str, np.ndarray]:
    """Every parameter, for `runs` runs of each setting in turn."""
    usual = influenza.MODEL.defaults
    return {name: np.repeat([own.get(name, usual[name]) for own in SETTINGS.values()], runs) for name in usual}


def exact_chain(rng: np.random.Generator, theta: Mapping[str, np.ndarray], size: int, burn_in: int) -> dict[str, Any]:
    """A run for each entry of `theta`. Every event, deaths and waning too, is an exact binomial at every step."""

    def both(name: str) -> np.ndarray:
        return np.stack([theta[f"sink_{name}"], theta[f"source_{name}"]])

    steps, people, mu, seasonality = 52 * 28, both("size"), both("birth_rate"), both("seasonality")
    phi, nu, gamma = 365 / theta["incubation_days"], 365 / theta["infectious_days"], 1 / theta["immunity_years"]
    rates = np.stack([np.broadcast_to(rate, mu.shape) for rate in (0.0, phi, 2 * nu, 2 * nu, gamma)])
    ratios = np.cumprod([np.ones_like(mu), *(rates[k] / (rates[k + 1] + mu) for k in (1, 2, 3))], axis=0)  # to E
    susceptible = np.minimum((phi + mu) / (theta["R0"] * nu * (ratios[1] + ratios[2])), 1)
    endemic = people * (1 - susceptible) * ratios / ratios.sum(axis=0)
    seeds, counts = theta["reseeding"] * (endemic[1, 1] + endemic[2, 1]), np.round(endemic).astype(int)
    counts = np.concatenate([[people.astype(int) - counts.sum(axis=0)], counts])
    infections = np.zeros(((burn_in + size) * 52, len(seeds)), int)
    for step in range((burn_in + size) * steps):
        infectious = counts[2] + counts[3]
        outside = np.stack([theta["travellers"] / 365 * infectious[1] / people[1], seeds])
        beta = theta["R0"] * nu * (1 + seasonality * np.sin(2 * np.pi * ((step + 0.5) / steps - 0.25)))
        rates[0] = beta * (infectious + outside) / people
        flows = rng.binomial(counts, np.minimum(rates / steps, 1))
        deaths = rng.binomial(counts[1:] - flows[1:], mu / (steps - rates[1:]))
        counts += flows[[4, 0, 1, 2, 3]] - flows
        counts[1:] -= deaths
        counts[0] += deaths.sum(axis=0)
        infections[step // 28] += flows[0, 0]
    infections = infections[52 * burn_in :].T.reshape(-1, size, 52)
    cases = rng.poisson(theta["reporting"][:, None, None] * infections)
    return {"infections": infections, "ili_cases": cases, "scale": np.repeat(people[0][:, None], size, axis=1)}


def run_values(runs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The six sets of summary values, and each season's weeks without an infection, with a row for each run."""
    infections, cases, scale = (np.asarray(runs[name], float) for name in ("infections", "ili_cases", "scale"))
    reported, true = cases.sum(axis=2) / scale, infections.sum(axis=2) / scale
    late = (reported[:, 1::2].mean(axis=1) > reported[:, ::2].mean(axis=1))[:, None]
    reported, true = (np.where(late, x[:, 1:], x[:, :-1]) for x in (reported, true))
    least = np.min(reported, axis=1, where=reported > 0, initial=1, keepdims=True)
    series = {"aILI": reported, "fdILI": np.abs(np.diff(np.log(np.maximum(reported, least)))), "aINC": true}
    halves = {f"{name}_{label}": x[:, k::2] for name, x in series.items() for k, label in enumerate(("odd", "even"))}
    return halves | {"empty_weeks": np.sum(infections == 0, axis=2).astype(float)}


def z_score(first: np.ndarray, second: np.ndarray) -> float:
    """The difference in the means of two independent samples, in standard errors."""
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return float((first.mean() - second.mean()) / max(error, 1e-300))


def _log_pmf(counts: np.ndarray, mean: float, p: float) -> np.ndarray:
    """Up to a constant, over consecutive counts, from P(k) / P(k - 1). p = 0 is the Poisson law."""
    return np.concatenate([[0], np.cumsum(np.log((mean - p * (counts[1:] - 1)) / ((1 - p) * counts[1:])))])


def variate_errors(mean: float, p: float, points: int) -> dict[str, float]:
    """The errors of one law, found without noise by taking the count at evenly spaced words. p = 0 is Poisson."""
    words, n = ((np.arange(points) + 0.5) * (2**32 / points)).astype(np.uint32), max(round(mean / (p or 1)), 1)
    if p:
        mean, drawn = n * p, jax.jit(binomial_quantile)(words, jnp.int32(n), Chance.of(jnp.float32(p)))
    else:
        drawn = poisson_quantile(words, jnp.float32(mean), jnp.int32)
    drawn, sd = np.asarray(drawn, int), np.sqrt(mean * (1 - p))
    counts = np.arange(max(int(mean - 9 * sd - 20), 0), min(int(mean + 9 * sd + 20), n if p else 2**40) + 1)
    log_pmf = _log_pmf(counts, mean, p)
    exact = np.exp(log_pmf - np.logaddexp.reduce(log_pmf))
    excess = np.bincount(drawn - counts[0], minlength=len(counts)) / points - exact
    return {
        "kolmogorov": np.abs(np.cumsum(excess)).max(),
        "mean_error_in_sd": (drawn.mean() - mean) / sd,
        "relative_variance_error": drawn.var() / sd**2 - 1,
    }
