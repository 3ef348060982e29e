"""Each translated law has SciPy's density, bounds and draws."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from nabc_jax import InputError
from nabc_jax.problem.priors.scipy_laws import from_scipy, is_scipy

KEY, DRAWS = jax.random.key(0), 4000
QUICK_KEY = jax.random.key(0, impl="rbg")  # compiles far faster, but gives no Poisson draws
QUICK = {"xla_backend_optimization_level": 0}  # each program runs once, so compiling is all of its cost
CONTINUOUS = [
    stats.uniform(2, 4),
    stats.norm(scale=3, loc=-1),
    stats.truncnorm(-1, 2, 5, 3),
    stats.truncnorm(0.5, np.inf, 5, 3),
    stats.truncnorm(b=-6, a=-np.inf, loc=1),
    stats.truncnorm(-np.inf, np.inf, 5, 3),
    stats.truncnorm(9, 10),
    stats.halfnorm(1, 2),
    stats.lognorm(0.5, 1, 3),
    stats.expon(-2, 3),
    stats.gamma(2.5, scale=3, loc=1),
    stats.invgamma(3, 1, 2),
    stats.beta(2, 5, -1, 4),
    stats.loguniform(0.01, 10, 1, 2),
    stats.chi2(3, 1, 2),
    stats.t(4, 1, 2),
    stats.cauchy(1, 2),
    stats.halfcauchy(1, 2),
    stats.laplace(1, 2),
    stats.logistic(1, 2),
    stats.weibull_min(1.5, 1, 2),
    stats.pareto(3, -1, 2),
    stats.gumbel_r(1, 2),
    *(stats.triang(c, 1, 2) for c in (0, 0.3, 1)),
]
DISCRETE = [
    stats.randint(2, 7, loc=-4),
    stats.poisson(3.5, 2),
    stats.binom(10, 0.3, loc=-1),
    stats.bernoulli(0.3, 1),
    stats.nbinom(2.5, 0.3),
    stats.geom(0.3),
    stats.betabinom(10.0, 2, 3, 1),
]


def label(law):
    return law.dist.name


@pytest.mark.parametrize("theirs", CONTINUOUS + DISCRETE, ids=label)
def test_density_bounds_and_draws(theirs):
    ours, discrete = from_scipy("x", theirs), theirs in DISCRETE
    points = theirs.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    given = points.astype(int) if discrete else points
    key = KEY if label(theirs) in ("poisson", "nbinom") else QUICK_KEY
    both = jax.jit(lambda x: (ours.sample(key, (DRAWS,)), ours.log_prob(x)), compiler_options=QUICK)
    draws, logs = map(np.asarray, both(given))
    np.testing.assert_allclose(logs, (theirs.logpmf if discrete else theirs.logpdf)(points), atol=2e-4)
    bounds = getattr(ours.support, "lower_bound", -np.inf), getattr(ours.support, "upper_bound", np.inf)
    np.testing.assert_allclose(bounds, theirs.support(), rtol=1e-6)
    assert ours.support.is_discrete == discrete and draws.dtype.kind == "fi"[discrete]
    shares = theirs.cdf(points)
    assert np.all(
        np.abs(np.mean(draws[:, None] <= points, axis=0) - shares) <= 5 * np.sqrt(shares * (1 - shares) / DRAWS)
    )


@pytest.mark.parametrize(
    ("theirs", "kind"),
    [
        (stats.uniform(2, 4), dist.Uniform),
        (stats.gamma(2, scale=3), dist.Gamma),
        (stats.beta(2, 3), dist.Beta),
        (stats.loguniform(1, 10, scale=2), dist.LogUniform),
        (stats.lognorm(1, scale=2), dist.LogNormal),
        (stats.poisson(2), dist.Poisson),
    ],
)
def test_a_plain_class_is_used_where_one_fits(theirs, kind):
    assert type(from_scipy("x", theirs)) is kind


@pytest.mark.parametrize(
    "theirs",
    [stats.gamma(2, loc=[0, 1, 2]), stats.triang([[0.2], [0.7]], scale=[1, 2, 3]), stats.binom([4, 9], 0.5, [0, 3])],
    ids=label,
)
def test_array_arguments(theirs):
    ours = from_scipy("x", theirs)
    draw = np.asarray(jax.jit(ours.sample, compiler_options=QUICK)(QUICK_KEY))
    expected = theirs.logpmf(draw) if ours.support.is_discrete else theirs.logpdf(draw)
    assert draw.shape == theirs.mean().shape
    np.testing.assert_allclose(jax.jit(ours.log_prob)(draw), expected, atol=1e-4)
    np.testing.assert_array_equal(np.broadcast_to(ours.support.lower_bound, draw.shape), theirs.support()[0])


@pytest.mark.parametrize(
    ("theirs", "point"),
    [
        (stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]), [0.3, 2.5]),
        (stats.dirichlet([1, 2, 3]), [0.2, 0.3, 0.5]),
        (stats.Normal(mu=[1, 2], sigma=3), [0.3, 2.5]),
        (stats.Normal(), 0.3),
        (stats.Uniform(a=2, b=5), 4.5),
    ],
)
def test_vectors_and_the_newer_classes(theirs, point):
    assert is_scipy(theirs)
    np.testing.assert_allclose(jax.jit(from_scipy("x", theirs).log_prob)(np.array(point)), theirs.logpdf(point), 1e-5)


class Namesake(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (stats.vonmises(1), "vonmises, has no translation"),
        (Namesake(a=0, b=1, name="norm")(), "norm, has no translation"),
        (stats.wishart(3, np.eye(2)), "wishart, has no translation"),
        (2 * stats.Normal(), "has no translation"),
        (stats.norm, "norm, is not frozen"),
        (stats.dirichlet, "dirichlet, is not frozen"),
        (stats.Normal, "Normal, is not frozen"),
        (stats.uniform(3, -1), "uniform, has arguments outside their range: loc=3.0, scale=-1.0"),
        (stats.binom(5, [0.5, 2]), "binom, has arguments outside"),
        (stats.Uniform(a=2, b=1), "Uniform, has arguments outside"),
        (stats.norm(np.inf), "finite number for loc"),
        (stats.norm("1"), "finite number for loc"),
        (stats.poisson(2, loc=0.5), "whole number .* for loc"),
        (stats.randint(0, 2**40), "whole number .* for high"),
        (stats.truncnorm(20, 21), "too far"),
        (stats.truncnorm([0, -np.inf], 1), "only some components"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "singular"),
    ],
)
def test_refusals_name_the_parameter_and_the_law(entry, cause):
    assert is_scipy(entry)
    with pytest.raises(InputError, match=f"The prior of 'rate', SciPy's .*{cause}"):
        from_scipy("rate", entry)


def test_other_entries_are_told_apart_without_importing_scipy_stats():
    code = (
        "import sys, numpyro.distributions as dist; before = 'scipy.stats' in sys.modules\n"
        "from nabc_jax.problem.priors.scipy_laws import is_scipy\n"
        "assert not any(map(is_scipy, [dist.Normal(), dist.Normal, lambda theta: 0, 1.0]))\n"
        "assert ('scipy.stats' in sys.modules) == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
