"""Problems of 10 to 30 parameters under vague priors. Those of `CASES` had no part in shaping the method.

Their data are simulated, and each reference is by NUTS on the exact likelihood.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import nabc_jax as nabc

from .answers import Case

Theta = dict[str, Any]


def _exact(prior: Theta, log_likelihood: Callable[[Theta], Any], start: Theta) -> dict[str, tuple[float, float]]:
    def model() -> None:
        numpyro.factor("data", log_likelihood({name: numpyro.sample(name, law) for name, law in prior.items()}))

    kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values=start))
    sampler = MCMC(kernel, num_warmup=1000, num_samples=8000, progress_bar=False)
    sampler.run(jax.random.key(0))
    return {name: (float(x.mean()), float(x.std())) for name, x in sampler.get_samples().items()}


def _numbered(stem: str, values: Any) -> Theta:
    return {f"{stem}{number}": value for number, value in enumerate(values)}


def _vector(theta: Theta, stem: str, count: int) -> Any:
    return jnp.stack([theta[f"{stem}{number}"] for number in range(count)])


def _of_law(law: Callable[[Theta], Any], prior: Theta, truth: Theta, **options: Any) -> Case:
    """A problem whose data have this law."""
    observed = np.asarray(law(truth).sample(jax.random.key(1)))
    problem = nabc.Problem(prior, lambda key, theta: law(theta).sample(key), observed, **options)
    return Case(problem, _exact(prior, lambda theta: law(theta).log_prob(observed).sum(), truth))


def sources() -> Case:
    """Three sources of a pollutant, each in its own strip of a field, seen by 60 sensors: 11 parameters."""
    sensors = np.random.default_rng(1).uniform([0, 0], [30, 10], (60, 2))
    truth = _numbered("east", [4.0, 16.5, 25.0]) | _numbered("north", [7.0, 3.0, 5.5])
    truth |= _numbered("log_strength", [3.0, 4.0, 2.5]) | {"log_background": -1.0, "sd": 0.15}
    prior = _numbered("east", [dist.Uniform(start, start + 10.0) for start in (0.0, 10.0, 20.0)])
    prior |= _numbered("north", [dist.Uniform(0.0, 10.0)] * 3) | _numbered("log_strength", [dist.Normal(0.0, 5.0)] * 3)
    prior |= {"log_background": dist.Normal(0.0, 5.0), "sd": dist.HalfNormal(2.0)}

    def law(theta: Theta) -> Any:
        squares = (sensors[:, :1] - _vector(theta, "east", 3)) ** 2 + (sensors[:, 1:] - _vector(theta, "north", 3)) ** 2
        plumes = jnp.exp(_vector(theta, "log_strength", 3)) / (1 + squares)
        return dist.LogNormal(jnp.log(jnp.exp(theta["log_background"]) + plumes.sum(axis=1)), theta["sd"])

    return _of_law(law, prior, truth)


def claims() -> Case:
    """An insurer's payments on 13 years of accidents, by the years since: 91 cells and 26 parameters."""
    year, delay = np.nonzero(np.add.outer(np.arange(13), np.arange(13)) < 13)
    truth = _numbered("log_total", 6 + 0.3 * np.random.default_rng(2).normal(size=13))
    truth |= _numbered("log_share", -0.3 * np.arange(1, 13)) | {"log_shape": 3.0}
    prior = dict.fromkeys(truth, dist.Normal(0.0, 5.0)) | {"log_shape": dist.Normal(2.0, 1.5)}

    def law(theta: Theta) -> Any:
        log_shares = jnp.append(0.0, _vector(theta, "log_share", 12))
        means = jnp.exp(_vector(theta, "log_total", 13)[year] + log_shares[delay])
        return dist.Gamma(jnp.exp(theta["log_shape"]), jnp.exp(theta["log_shape"]) / means)

    return _of_law(law, prior, truth)


def correlated_sample() -> Case:
    """100 rows of four correlated normal columns: their means, and the Cholesky factor, are 14 parameters."""
    truth = _numbered("mean", [10.0, -3.0, 0.5, 25.0]) | _numbered("scale", [2.0, 0.5, 1.0, 3.0])
    truth |= _numbered("loading", [0.6, -1.0, 0.3, 2.0, 0.0, -1.5])
    prior = _numbered("mean", [dist.Normal(0.0, 50.0)] * 4) | _numbered("scale", [dist.HalfNormal(10.0)] * 4)
    prior |= _numbered("loading", [dist.Normal(0.0, 10.0)] * 6)

    def law(theta: Theta) -> Any:
        factor = jnp.diag(_vector(theta, "scale", 4)).at[np.tril_indices(4, -1)].set(_vector(theta, "loading", 6))
        return dist.MultivariateNormal(_vector(theta, "mean", 4), scale_tril=factor).expand([100])

    return _of_law(law, prior, truth, summaries=nabc.Learned("independent"))


def markov_chain() -> Case:
    """400 steps among four states. The log odds of each move, against staying, are 12 parameters."""
    truth = _numbered("log_odds", np.random.default_rng(3).normal(-1.2, 0.6, 12))
    prior: Theta = dict.fromkeys(truth, dist.Normal(0.0, 5.0))

    def law(theta: Theta, last: Any) -> Any:
        log_odds = jnp.zeros((4, 4)).at[np.nonzero(1 - np.eye(4))].set(_vector(theta, "log_odds", 12))
        return dist.Categorical(logits=log_odds[last])

    def simulate(key: Any, theta: Theta) -> Any:
        def step(last: Any, key: Any) -> tuple[Any, Any]:
            return (law(theta, last).sample(key),) * 2

        return jax.lax.scan(step, 0, jax.random.split(key, 400))[1]

    observed = np.asarray(simulate(jax.random.key(1), truth))
    exact = _exact(prior, lambda theta: law(theta, np.r_[0, observed[:-1]]).log_prob(observed).sum(), truth)
    return Case(nabc.Problem(prior, simulate, observed, nabc.Learned("series")), exact)


def hazards() -> Case:
    """300 lifetimes, cut off at 8 years. The hazard of each year, and the effects of two covariates: 10 parameters."""
    rng = np.random.default_rng(4)
    design = np.column_stack([rng.integers(2, size=300), rng.normal(size=300)])
    truth = _numbered("log_hazard", [-1.5, -2.2, -2.4, -2.2, -2.0, -1.7, -1.4, -1.1]) | _numbered("effect", [-0.5, 0.4])
    prior: Theta = dict.fromkeys(truth, dist.Normal(0.0, 5.0))

    def rates(theta: Theta) -> Any:
        return jnp.exp((design @ _vector(theta, "effect", 2))[:, None] + _vector(theta, "log_hazard", 8))

    def simulate(key: Any, theta: Theta) -> Any:
        waits = jax.random.exponential(key, (300, 8)) / rates(theta)
        return jnp.min(jnp.where(waits < 1, np.arange(8) + waits, 8.0), axis=1)

    observed = np.asarray(simulate(jax.random.key(1), truth))
    exposures = np.clip(observed[:, None] - np.arange(8), 0, 1)
    deaths = np.floor(observed)[:, None] == np.arange(8)
    exact = _exact(prior, lambda theta: jnp.sum(deaths * jnp.log(rates(theta)) - exposures * rates(theta)), truth)
    return Case(nabc.Problem(prior, simulate, observed, covariates=_numbered("x", design.T)), exact)


def recaptures() -> Case:
    """300 birds are ringed in each of 7 years. Each year's chances to survive and to be seen are 14 parameters."""
    rng = np.random.default_rng(5)
    truth = _numbered("survival", rng.uniform(0.5, 0.85, 7)) | _numbered("sighting", rng.uniform(0.3, 0.7, 7))
    prior = dict.fromkeys(truth, dist.Uniform(0.0, 1.0))
    is_later = np.triu(np.ones((7, 7), bool))

    def law(theta: Theta) -> Any:
        """For each year's birds, the numbers that are first seen again in each year, and last those never seen."""
        survival = _vector(theta, "survival", 7)
        sighting = _vector(theta, "sighting", 7)
        unseen_until = jnp.cumprod(jnp.where(is_later, survival * (1 - sighting), 1.0), axis=1)
        first_seen = is_later * jnp.column_stack([jnp.ones(7), unseen_until[:, :-1]]) * survival * sighting
        return dist.Multinomial(300, jnp.column_stack([first_seen + 1e-12, 1 - first_seen.sum(axis=1)]))

    return _of_law(law, prior, truth)


def tomography() -> Case:
    """The densities of 25 cells of a square, from the photons that pass along each of 100 rays."""
    rng = np.random.default_rng(6)
    cells = np.indices((5, 5)).reshape(2, -1) - 2
    angles = rng.uniform(0, np.pi, 100)
    distances = np.column_stack([np.cos(angles), np.sin(angles)]) @ cells - rng.uniform(-2.5, 2.5, (100, 1))
    lengths = np.maximum(1 - np.abs(distances), 0)
    truth = _numbered("density", rng.uniform(0.1, 0.5, 25))

    def law(theta: Theta) -> Any:
        return dist.Poisson(2000 * jnp.exp(-lengths @ _vector(theta, "density", 25)))

    return _of_law(law, dict.fromkeys(truth, dist.Exponential(0.5)), truth)


SHAPING_CASES: dict[str, Callable[[], Case]] = {"claims": claims, "correlated sample": correlated_sample}
"""Those that did shape the method."""

CASES: dict[str, Callable[[], Case]] = {
    "sources": sources,
    "recaptures": recaptures,
    "tomography": tomography,
    "markov chain": markov_chain,
    "hazards": hazards,
}
