"""Pairs of models whose evidence is known in closed form, for `compare`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import nabc_jax as nabc


class ModelPair(NamedTuple):
    """Two models of the same data, and the exact log of the first one's evidence over the second's."""

    problems: dict[str, nabc.Problem]
    log_bayes_factor: float


def _regression(design: np.ndarray, prior_sd: float, y: np.ndarray) -> tuple[nabc.Problem, float]:
    """A regression with unit noise and normal priors, and its log evidence."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return jnp.asarray(design) @ theta["b"] + jax.random.normal(key, y.shape)

    covariance = np.eye(len(y)) + prior_sd**2 * design @ design.T
    log_evidence = float(stats.multivariate_normal.logpdf(y, cov=covariance))  # pyright: ignore[reportArgumentType]
    return nabc.Problem({"b": dist.Normal(jnp.zeros(design.shape[1]), prior_sd)}, simulate, y), log_evidence


def two_priors() -> ModelPair:
    """A normal mean under a wide prior and under a narrow one."""
    y = np.array([0.9, 1.7, 0.2, 1.1, 0.6])
    wide, of_wide = _regression(np.ones((5, 1)), 3.0, y)
    narrow, of_narrow = _regression(np.ones((5, 1)), 0.3, y)
    return ModelPair({"wide": wide, "narrow": narrow}, of_wide - of_narrow)


def flat_or_sloped() -> ModelPair:
    """A regression with one parameter and with two."""
    y = np.array([-1.2, 0.3, 0.1, 1.4, 1.3])
    x = np.linspace(-1, 1, 5)
    flat, of_flat = _regression(np.vander(x, 1), 2.0, y)
    sloped, of_sloped = _regression(np.vander(x, 2), 2.0, y)
    return ModelPair({"flat": flat, "sloped": sloped}, of_flat - of_sloped)


def _poisson_or_geometric(counts: np.ndarray, summaries: Any) -> ModelPair:
    """The total is sufficient within each model, and says next to nothing between them (Robert et al., 2011)."""
    size = len(counts)
    total = counts.sum()
    poisson = nabc.HostSimulator(lambda rng, theta: rng.poisson(theta["rate"], size))
    geometric = nabc.HostSimulator(lambda rng, theta: rng.geometric(theta["chance"], size) - 1)
    problems = {
        "Poisson": nabc.Problem({"rate": dist.Exponential(1.0)}, poisson, counts, summaries),
        "geometric": nabc.Problem({"chance": dist.Uniform()}, geometric, counts, summaries),
    }
    of_poisson = special.gammaln(total + 1) - (total + 1) * np.log(size + 1) - special.gammaln(counts + 1).sum()
    return ModelPair(problems, float(of_poisson - special.betaln(size + 1, total + 1)))


def counts_by_rows() -> ModelPair:
    """Poisson or geometric counts, with the law of each row learnt."""
    return _poisson_or_geometric(np.repeat(np.arange(6), [11, 8, 5, 3, 2, 1]), nabc.Learned("independent"))


def counts_by_statistics() -> ModelPair:
    """Poisson or geometric counts, by two statistics that suffice between them. The second is discrete, but uneven."""
    sufficient = nabc.Statistics(lambda counts: np.array([counts.sum(), special.gammaln(counts + 1).sum()]))
    return _poisson_or_geometric(np.repeat(np.arange(5), [22, 16, 8, 3, 1]), sufficient)


def one_count() -> ModelPair:
    """One binomial count, under a flat prior and under one that favours a fair coin."""
    trials = 40
    successes = 26
    simulate = nabc.HostSimulator(lambda rng, theta: rng.binomial(trials, theta["chance"]))
    shapes = {"any coin": 1.0, "nearly fair": 30.0}
    problems = {name: nabc.Problem({"chance": dist.Beta(a, a)}, simulate, successes) for name, a in shapes.items()}
    first, second = (stats.betabinom.logpmf(successes, trials, a, a) for a in shapes.values())
    return ModelPair(problems, float(first - second))


def waiting_times() -> ModelPair:
    """Waits that are gamma with shape 1 or with shape 2, under a conjugate prior on the rate."""
    waits = np.random.default_rng(3).gamma(1.4, 1.0, 25)
    prior_shape = 3.0
    prior_rate = 2.0

    def model(shape: float) -> tuple[nabc.Problem, float]:
        simulate = nabc.HostSimulator(lambda rng, theta: rng.gamma(shape, 1 / theta["rate"], len(waits)))
        prior = {"rate": dist.Gamma(prior_shape, prior_rate)}
        posterior_shape = prior_shape + shape * len(waits)
        log_evidence = (shape - 1) * np.log(waits).sum() - len(waits) * special.gammaln(shape)
        log_evidence += special.gammaln(posterior_shape) - posterior_shape * np.log(prior_rate + waits.sum())
        return nabc.Problem(prior, simulate, waits, nabc.Learned("independent")), float(log_evidence)

    exponential, of_exponential = model(1.0)
    two_stages, of_two_stages = model(2.0)
    return ModelPair({"exponential": exponential, "two stages": two_stages}, of_exponential - of_two_stages)


CASES: dict[str, Callable[[], ModelPair]] = {
    case.__name__.replace("_", " "): case
    for case in (two_priors, flat_or_sloped, one_count, counts_by_statistics, counts_by_rows, waiting_times)
}
