"""A `Likelihood` under JAX's transformations, against exact likelihoods and finite differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import nabc_jax as nabc
from nabc_jax.sequential.learners import rows as row_learner
from nabc_jax.sequential.learners import statistics as statistics_learner

pytestmark = pytest.mark.slow

ROWS = 11
KNOWN = {"dose": np.linspace(0.5, 3.0, ROWS)}
PRIOR = {"a": dist.Uniform(-0.8, 0.8), "b": dist.Uniform(-1.0, 1.0)}
THETA = {"a": 0.4, "b": -0.3}
MIXING = np.array([[2.0, 0.0, 1.0], [0.5, 2.0, -1.0]])


def learn(problem, simulations, steps=500, **options):
    """A short training: these likelihoods are simple."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(row_learner, "_WHOLE_PRIOR", replace(row_learner._WHOLE_PRIOR, steps=steps))
        patch.setattr(statistics_learner, "_FINAL_STEPS", (steps, steps))
        return nabc.learn(0, problem, simulations=simulations, **options)


# Each model is its mean, given the values before, plus standard normal noise. So its likelihood is known.


def mean_of_series(theta, data, covariates):
    return theta["b"] + theta["a"] * jnp.concatenate([jnp.zeros(1), data[:-1]])


def mean_of_rows(theta, data, covariates):
    return theta["b"] + theta["a"] * covariates["dose"]


def mean_of_statistics(theta, data, covariates):
    return jnp.stack([theta["a"], theta["b"]]) @ MIXING


def simulate_series(key, theta):
    def step(last, noise):
        value = theta["b"] + theta["a"] * last + noise
        return value, value

    return jax.lax.scan(step, jnp.zeros(()), jax.random.normal(key, (ROWS,)))[1]


def simulate_rows(key, theta, covariates):
    return mean_of_rows(theta, None, covariates) + jax.random.normal(key, covariates["dose"].shape)


def simulate_statistics(key, theta):
    return mean_of_statistics(theta, None, None) + jax.random.normal(key, (3,))


class Case(NamedTuple):
    likelihood: nabc.Likelihood
    mean: Callable
    data: np.ndarray
    covariates: dict | None = None

    def exact(self, theta):
        return norm.logpdf(self.data - self.mean(theta, self.data, self.covariates)).sum()


def rows_problem():
    data = np.asarray(simulate_rows(jax.random.key(1), THETA, KNOWN))
    return nabc.Problem(PRIOR, simulate_rows, data, nabc.Learned("independent"), covariates=KNOWN), data


@pytest.fixture(scope="module")
def series():
    data = np.asarray(simulate_series(jax.random.key(1), THETA))
    return Case(learn(nabc.Problem(PRIOR, simulate_series, data, nabc.Learned("series")), 3000), mean_of_series, data)


@pytest.fixture(scope="module")
def rows():
    problem, data = rows_problem()
    return Case(learn(problem, 3000), mean_of_rows, data, KNOWN)


@pytest.fixture(scope="module")
def statistics():
    data = np.asarray(simulate_statistics(jax.random.key(1), THETA))
    problem = nabc.Problem(PRIOR, simulate_statistics, data, nabc.Statistics())
    return Case(learn(problem, 3000), mean_of_statistics, data)


@pytest.fixture(params=["series", "rows", "statistics"])
def case(request):
    return request.getfixturevalue(request.param)


@jax.jit
def log_probs(likelihood, thetas, data, covariates):
    """The likelihood is an argument, and so is traced."""
    return jax.vmap(likelihood.log_prob, (0, None, None))(thetas, data, covariates)


def near_the_truth():
    a, b = np.meshgrid(THETA["a"] + np.array([-0.2, 0, 0.2]), THETA["b"] + np.array([-0.3, 0, 0.3]))
    return {"a": a.ravel(), "b": b.ravel()}


def test_log_prob_is_near_the_exact_log_likelihood(case):
    thetas = near_the_truth()
    errors = log_probs(case.likelihood, thetas, case.data, case.covariates) - jax.jit(jax.vmap(case.exact))(thetas)
    assert abs(errors.mean()) < 0.5
    assert errors.std() < 0.25  # as much as a shift of a quarter of a posterior sd would give


def test_log_prob_is_the_same_eagerly_under_jit_and_vmap_and_by_broadcasting(case):
    thetas = near_the_truth()
    eager = case.likelihood.log_prob(thetas, case.data, case.covariates)
    np.testing.assert_allclose(log_probs(case.likelihood, thetas, case.data, case.covariates), eager, rtol=1e-5)


def test_a_likelihood_comes_back_whole_from_its_leaves_and_from_a_file(case, tmp_path):
    leaves, structure = jax.tree.flatten(case.likelihood)
    assert all(isinstance(leaf, np.ndarray | np.number | float) for leaf in leaves)
    case.likelihood.save(tmp_path / "likelihood.npz")
    arguments = near_the_truth(), case.data, case.covariates
    for copy in (jax.tree.unflatten(structure, leaves), nabc.load(tmp_path / "likelihood.npz")):
        assert jax.tree.structure(copy) == structure  # so it compiles nothing anew
        np.testing.assert_array_equal(log_probs(copy, *arguments), log_probs(case.likelihood, *arguments))


def test_gradients_in_the_parameters_and_in_a_covariate_are_the_finite_differences(case):
    # The rank of a covariate is piecewise linear, with corners at simulated values, so these doses lie between those.
    covariates = case.covariates and {"dose": 0.93 * KNOWN["dose"] + 0.1}
    step = 1e-5
    with jax.enable_x64(True):
        point, unravel = ravel_pytree((THETA, covariates))

        @jax.jit
        def value_and_gradient(point):
            theta, covariates = unravel(point)
            value, gradient = jax.value_and_grad(case.likelihood.log_prob, (0, 2))(theta, case.data, covariates)
            return value, ravel_pytree(gradient)[0]

        point = np.asarray(point)
        gradient = np.asarray(value_and_gradient(point)[1])
        shifts = step * np.eye(len(point))
        differences = [float(value_and_gradient(point + x)[0] - value_and_gradient(point - x)[0]) for x in shifts]
    assert np.all(gradient != 0)
    np.testing.assert_allclose(gradient, np.divide(differences, 2 * step), rtol=1e-6, atol=1e-6)


def test_the_score_of_a_series_is_near_the_exact_one(series):
    score = jax.jit(jax.grad(series.likelihood.log_prob))(THETA, series.data)
    exact = jax.grad(series.exact)(THETA)
    information = {"a": np.sum(series.data[:-1] ** 2), "b": ROWS}
    for name in THETA:  # the bound is a shift of the estimate, in standard errors
        assert abs(score[name] - exact[name]) / np.sqrt(information[name]) < 0.3


def test_draws_under_jit_and_vmap_have_the_models_moments(case):
    @jax.jit
    def residuals(likelihood, keys):
        draws = jax.vmap(likelihood.sample, (0, None, None))(keys, THETA, case.covariates)
        return draws - jax.vmap(case.mean, (None, 0, None))(THETA, draws, case.covariates)

    noise = np.asarray(residuals(case.likelihood, jax.random.split(jax.random.key(2), 2000)))
    assert noise.shape == (2000, len(case.data))
    # Four standard errors of these draws, and 0.1 for the fit.
    np.testing.assert_allclose(noise.mean(axis=0), 0, atol=0.19)
    np.testing.assert_allclose(np.cov(noise.T), np.eye(len(case.data)), atol=0.23)


def test_numpyros_scan_gives_each_step_its_own_parameters(rows):
    """With as many steps as rows, the parameters of step k could go to row k of every step, and raise no error."""
    slopes = np.linspace(-0.6, 0.6, ROWS)
    data = np.outer(slopes, KNOWN["dose"]) + np.random.default_rng(0).normal(size=(ROWS, ROWS))

    def step(carry, given):
        numpyro.sample("level", rows.likelihood.distribution({"a": given[0], "b": 0.0}, KNOWN), obs=given[1])
        return carry, None

    scanned = jax.jit(lambda *given: log_density(lambda: scan(step, 0.0, given), (), {}, {})[0])(slopes, data)
    one_step = jax.jit(lambda slope, values: rows.likelihood.log_prob({"a": slope, "b": 0.0}, values, KNOWN))
    np.testing.assert_allclose(scanned, sum(map(one_step, slopes, data)), atol=0.01)


def test_distributions_of_counts_share_a_tree_structure_and_have_a_discrete_support():
    simulate = nabc.HostSimulator(lambda rng, theta: rng.poisson(theta["rate"], ROWS))
    counts = np.random.default_rng(0).poisson(3.0, ROWS)
    problem = nabc.Problem({"rate": dist.Uniform(1.0, 6.0)}, simulate, counts, nabc.Learned("independent"))
    likelihood = learn(problem, 1000, steps=300)
    low = likelihood.distribution({"rate": 2.0})
    high = likelihood.distribution({"rate": 5.0})

    @jax.jit
    def masses_and_draws(is_low):
        law = jax.lax.cond(is_low, lambda: low, lambda: high)
        return jnp.exp(law.log_prob(jnp.arange(10))), law.sample(jax.random.key(0), (200,))

    for is_low, rate in ((True, 2.0), (False, 5.0)):
        masses, draws = masses_and_draws(is_low)
        np.testing.assert_allclose(masses, stats.poisson.pmf(np.arange(10), rate), atol=0.03)
        np.testing.assert_array_equal(draws, np.round(draws))
    assert low.support.is_discrete
    np.testing.assert_array_equal(low.support(np.array([2.0, 2.5, -1.0])), [True, False, False])


def test_the_padding_of_a_draw_does_not_count_among_its_rows():
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(size=rng.poisson(theta["rate"]) + 2))
    problem = nabc.Problem(
        {"rate": dist.Uniform(3.0, 9.0)}, simulate, np.linspace(-1, 1, 7), nabc.Learned("independent")
    )
    likelihood = learn(problem, 1000, steps=100)
    theta = {"rate": 4.0}
    draws = np.asarray(jax.jit(likelihood.sample)(jax.random.key(0), {"rate": np.full(1000, theta["rate"])}))
    lengths = np.sum(~np.isnan(draws), axis=1)
    assert lengths.mean() == pytest.approx(6.0, abs=0.5)  # four standard errors of these draws, and 0.25 for the fit
    padded = draws[np.argmax(lengths == 5)]
    log_prob = jax.jit(likelihood.log_prob)
    np.testing.assert_allclose(log_prob(theta, padded), log_prob(theta, padded[:5]), rtol=1e-5)


class AffineFlow(nabc.ConditionalDensity):
    """A normal law whose mean is quadratic in the condition. It starts three times too wide."""

    def __init__(self, key, values, conditions):
        self.slopes = jnp.zeros((values, conditions + 1, conditions + 1))
        self.log_scale = jnp.full(values, np.log(3.0))

    def mean(self, condition):
        terms = jnp.append(condition, 1.0)
        return self.slopes @ terms @ terms

    def log_prob(self, value, condition):
        return norm.logpdf(value, self.mean(condition), jnp.exp(self.log_scale)).sum()

    def sample(self, key, condition):
        return self.mean(condition) + jnp.exp(self.log_scale) * jax.random.normal(key, self.log_scale.shape)


def test_rows_use_a_researchers_own_density_and_optimizer(tmp_path):
    """The optimiser leaves the scale alone, so only that density under that optimiser gives draws so wide."""
    only_slopes = optax.multi_transform(
        {True: optax.adam(0.02), False: optax.set_to_zero()}, lambda tree: jax.tree.map(lambda x: x.ndim > 1, tree)
    )
    likelihood = learn(rows_problem()[0], 1000, steps=300, density=AffineFlow, optimizer=only_slopes)
    thetas = {"a": np.full(2000, THETA["a"]), "b": THETA["b"]}
    draws = np.asarray(jax.jit(likelihood.sample)(jax.random.key(0), thetas, KNOWN))
    low, middle, high = np.quantile(draws, stats.norm.cdf([-1, 0, 1]), axis=0)
    assert np.mean(high - low) / 2 > 2.5
    # Four standard errors of these medians, and 0.15 for the fit.
    np.testing.assert_allclose(middle, mean_of_rows(THETA, None, KNOWN), atol=0.5)
    for member in likelihood.rows.model.external:
        assert member.weights.log_scale == np.float32(np.log(3.0)) and member.weights.slopes.any()
    with pytest.raises(nabc.InputError, match="density of your own"):
        likelihood.save(tmp_path / "likelihood.npz")
