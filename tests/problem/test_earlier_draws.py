"""An earlier fit's draws as a prior."""

import pickle

import numpy as np
import pytest
from made_up import result_of
from scipy import stats

import nabc_jax as nabc
from nabc_jax.problem.priors.scipy_laws import from_scipy
from nabc_jax.simulation.backend import prior_sample

RNG = np.random.default_rng(0)


def shifted(rng, theta):
    return theta["a"] + rng.normal()


@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_kde_has_scipys_density(dimensions):
    points = np.cumsum(RNG.gamma(3, size=(dimensions, 200)), axis=0)
    kde, at = stats.gaussian_kde(points, weights=RNG.random(200)), points[:, :20] + 0.3
    found = from_scipy("x", kde).log_prob(at[0] if dimensions == 1 else at.T)
    np.testing.assert_allclose(found, kde.logpdf(at), atol=1e-4)


def earlier_fit():
    """On their unbounded scales the three parameters are normal, so their joint density is known."""
    law = stats.multivariate_normal([1.0, 0.0, -0.5], [[1, 0.4, 0.3], [0.4, 0.25, 0.1], [0.3, 0.1, 0.5]])
    z = law.rvs(20_000, random_state=1)
    draws = {"a": z[:, 0], "b": np.exp(z[:, 1]), "c": 2 + 3 * stats.norm.cdf(z[:, 2]), "d": np.full(len(z), 7.0)}
    bounds = {"a": (-np.inf, np.inf), "b": (0.0, np.inf), "c": (2.0, 5.0), "d": (-np.inf, np.inf)}
    return law, result_of(draws, bounds=bounds, info={"fixed": ["d"]})


@pytest.mark.slow
def test_a_result_gives_a_prior_with_its_joint_law_and_bounds():
    law, result = earlier_fit()
    target = nabc.Problem(pickle.loads(pickle.dumps(result.as_prior())), nabc.HostSimulator(shifted), 0.0).target()
    theta = prior_sample(target, 8192)
    z = np.stack([theta["a"], np.log(theta["b"]), stats.norm.ppf((theta["c"] - 2) / 3)], axis=1)
    np.testing.assert_allclose(z.mean(axis=0), law.mean, atol=0.06)  # 4.5 standard errors
    np.testing.assert_allclose(np.cov(z.T), law.cov, atol=0.085)
    assert np.all(theta["d"] == 7)
    # The free coordinates are a, log b and c. Their density is that of the whole mixture, by SciPy.
    coordinates, kernels = target.coordinates(), target.prior.entries["b"].kernels
    log_prior = coordinates.from_free(coordinates.to_free(theta, RNG))[1][:300]
    mean, sd = np.array([(scale.mean, scale.sd) for scale in kernels.scales]).T
    factor = sd[:, None] * kernels.factor
    gaps = z[:300, None] - mean - kernels.centres @ factor.T
    mixture = stats.multivariate_normal(cov=factor @ factor.T).pdf(gaps).mean(axis=1)
    np.testing.assert_allclose(log_prior, np.log(mixture / (3 * stats.norm.pdf(z[:300, 2]))), atol=2e-3)


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        ({"n": np.arange(50)}, "'n' is discrete"),
        ({"a": np.zeros(50)}, "too few"),
        ({"a": np.linspace(0, 1, 50), "b": np.linspace(1, 0, 50)}, "follow from the others"),
    ],
)
def test_draws_with_no_density_are_refused(draws, words):
    with pytest.raises(nabc.InputError, match=words):
        result_of(draws).as_prior()


@pytest.mark.slow
def test_two_fits_in_turn_equal_one_to_all_the_data_and_a_fitted_problem_pickles():
    first = nabc.smc(0, nabc.Problem({"a": stats.norm(0, 2)}, nabc.HostSimulator(shifted), 1.0), draws=1000)
    problem = nabc.Problem(first.as_prior(), nabc.HostSimulator(shifted), 2.0)
    second = nabc.smc(1, problem, draws=1000)
    found, sd, error = second.statistics()["a"], 2.25**-0.5, np.sqrt(1 / first.ess + 1 / second.ess)
    assert abs(found["mean"] - 3 / 2.25) < 4.5 * sd * error and abs(found["sd"] / sd - 1) < 4.5 * error
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_array_equal(prior_sample(copy.target(), 9)["a"], prior_sample(problem.target(), 9)["a"])
