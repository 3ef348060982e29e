"""Problems of 10 to 30 parameters under vague priors, which were written once the search was fixed.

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


def logistic() -> Case:
    """300 yes-or-no outcomes, with an intercept and 11 correlated covariates."""
    rng = np.random.default_rng(1)
    design = rng.normal(size=(300, 11)) + 0.7 * rng.normal(size=(300, 1))
    truth = _numbered("slope", 0.5 * rng.normal(size=11)) | {"intercept": -0.5}

    def law(theta: Theta) -> Any:
        return dist.Bernoulli(logits=theta["intercept"] + design @ _vector(theta, "slope", 11))

    return _of_law(law, dict.fromkeys(truth, dist.Normal(0.0, 5.0)), truth, covariates=_numbered("x", design.T))


def league() -> Case:
    """The goals of 10 teams that all meet twice, from each one's attack and defence: 20 parameters."""
    rng = np.random.default_rng(2)
    scorer, keeper = np.tile(np.nonzero(1 - np.eye(10)), 2)
    truth = _numbered("attack", 0.3 * rng.normal(size=10) + 1) | _numbered("defence", 0.3 * rng.normal(size=10))

    def law(theta: Theta) -> Any:
        log_rates = _vector(theta, "attack", 10)[scorer] - _vector(theta, "defence", 10)[keeper]
        return dist.Poisson(jnp.exp(log_rates))

    return _of_law(law, dict.fromkeys(truth, dist.Normal(0.0, 2.0)), truth)


def spectrum() -> Case:
    """Three peaks on a baseline, in 120 noisy channels. Each peak's centre is known to lie in its own third."""
    channels = np.arange(120.0)
    truth = {"baseline": 2.0, "sd": 0.4} | _numbered("centre", [22.0, 55.0, 97.0])
    truth |= _numbered("log_height", [1.5, 2.2, 1.0]) | _numbered("log_width", [1.6, 1.2, 2.0])
    prior = {"baseline": dist.Normal(0.0, 30.0), "sd": dist.HalfNormal(10.0)}
    prior |= _numbered("centre", [dist.Uniform(start, start + 40.0) for start in (0.0, 40.0, 80.0)])
    prior |= _numbered("log_height", [dist.Normal(0.0, 3.0)] * 3) | _numbered("log_width", [dist.Normal(2.0, 1.5)] * 3)

    def law(theta: Theta) -> Any:
        distances = (channels[:, None] - _vector(theta, "centre", 3)) / jnp.exp(_vector(theta, "log_width", 3))
        peaks = jnp.exp(_vector(theta, "log_height", 3) - distances**2 / 2)
        return dist.Normal(theta["baseline"] + peaks.sum(axis=1), theta["sd"])

    return _of_law(law, prior, truth)


def blurred_signal() -> Case:
    """30 values of a signal, each seen through a blur in 50 noisy readings."""
    blur = np.exp(-0.5 * (np.linspace(0, 29, 50)[:, None] - np.arange(30)) ** 2 / 0.8**2)
    truth = _numbered("signal", 10 * np.sin(np.arange(30) / 3))

    def law(theta: Theta) -> Any:
        return dist.Normal(blur @ _vector(theta, "signal", 30), 0.5)

    return _of_law(law, dict.fromkeys(truth, dist.Normal(0.0, 30.0)), truth)


def vector_autoregression() -> Case:
    """Three series of 100 steps, each of which follows the last values of all three: 15 parameters."""
    truth = _numbered("slope", [0.6, 0.2, 0.0, -0.1, 0.5, 0.3, 0.1, 0.0, 0.7]) | _numbered("level", [1.0, -2.0, 0.5])
    prior = _numbered("slope", [dist.Normal()] * 9) | _numbered("level", [dist.Normal(0.0, 10.0)] * 3)
    truth |= _numbered("sd", [0.5, 1.0, 0.3])
    prior |= _numbered("sd", [dist.HalfNormal(5.0)] * 3)

    def law(theta: Theta, last: Any) -> Any:
        means = _vector(theta, "level", 3) + last @ _vector(theta, "slope", 9).reshape(3, 3).T
        return dist.Normal(means, _vector(theta, "sd", 3))

    def simulate(key: Any, theta: Theta) -> Any:
        def step(last: Any, key: Any) -> tuple[Any, Any]:
            return (law(theta, last).sample(key),) * 2

        return jax.lax.scan(step, jnp.zeros(3), jax.random.split(key, 100))[1]

    observed = np.asarray(simulate(jax.random.key(1), truth))
    lagged = np.vstack([np.zeros(3), observed[:-1]])
    exact = _exact(prior, lambda theta: law(theta, lagged).log_prob(observed).sum(), truth)
    return Case(nabc.Problem(prior, simulate, observed, nabc.Learned("series")), exact)


CASES: dict[str, Callable[[], Case]] = {
    "logistic": logistic,
    "league": league,
    "spectrum": spectrum,
    "blurred signal": blurred_signal,
    "vector autoregression": vector_autoregression,
}
