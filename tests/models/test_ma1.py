import csv
import os
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import nabc_jax as nabc
from experiments.ma1_grid import exact_log_density
from nabc_jax.diagnostics.kl import kl_divergence
from nabc_jax.models import exact_posterior, ma1
from nabc_jax.problem.priors.prior import Prior

THETA = {"a": -0.7, "sigma2": 1.3}


def test_the_series_has_the_right_autocovariances():
    x = np.asarray(ma1.simulate(jax.random.key(0), THETA, 400_000), float)
    for lag, exact in enumerate([1.49 * 1.3, -0.7 * 1.3, 0]):
        blocks = (x[:-400] * x[lag : lag - 400]).reshape(999, -1).mean(axis=1)
        assert abs(blocks.mean() - exact) < 5 * stats.sem(blocks)


def test_the_likelihoods_are_normal_densities():
    x, mixing = np.random.default_rng(0).normal(size=12), np.eye(12) - 0.7 * np.eye(12, k=-1)
    stationary = stats.multivariate_normal(cov=1.3 * linalg.toeplitz([1.49, -0.7, *[0] * 10]))
    conditional = stats.multivariate_normal(-0.7 * 0.4 * np.eye(12)[0], 1.3 * mixing @ mixing.T)
    assert ma1.log_likelihood(THETA, x) == pytest.approx(stationary.logpdf(x), rel=1e-5)
    assert ma1.log_likelihood(THETA, x, u0=0.4) == pytest.approx(conditional.logpdf(x), rel=1e-5)


def test_the_link_inverts_and_has_the_papers_determinant():
    a = np.linspace(-0.8, 0.8, 9)
    theta = {"a": a, "sigma2": 1 + a / 2}
    back = ma1.inverse_link(ma1.link(theta, 2.0, 0.1), 2.0, 0.1)
    assert all(back[name] == pytest.approx(theta[name], abs=1e-5) for name in theta)
    assert -np.linalg.det(ma1.jacobian(theta, 2.0)) == pytest.approx((1 - a**4) / (1 + a**2 + a**4) / 2, rel=1e-5)
    assert np.isnan(ma1.inverse_link([1.0, 0.6])["a"])


def test_the_prior_is_uniform_on_rho():
    prior = Prior(ma1.uniform_on_rho())
    keys = jax.random.split(jax.random.key(0), 20_000)
    theta = jax.jit(jax.vmap(lambda key: prior.sample(partial(jax.random.fold_in, key))))(keys)
    edge, top = np.arctanh(0.45 / 1.2025), 1.2025 * 1.7
    counts = np.histogram2d(*np.transpose(ma1.link(theta)), 5, [(0.3, top), (-edge, edge)])[0]
    assert counts.sum() >= 19_999 and np.all(np.abs(counts - 800) < 5 * np.sqrt(800))
    density = np.exp(prior.from_free(np.array([0.3, 1.0]))[1])
    assert density == pytest.approx((1 - 0.3**4) / (1 + 0.09 + 0.3**4) / (2 * edge * (top - 0.3)), rel=1e-5)
    with pytest.raises(nabc.InputError, match="must rise"):
        ma1.uniform_on_rho(a=(0.2, 1.5))


def test_the_configurations_take_the_papers_subsets():
    x = np.arange(1, 151)
    values = {name: test.values(x) for name, test in ma1.summaries("five_tests").items()}
    assert [v[:2].tolist() for v in values.values()] == [
        [1, 3],
        [2, 4],
        [[1, 2], [4, 5]],
        [[2, 3], [5, 6]],
        [[3, 4], [6, 7]],
    ]
    assert [len(ma1.summaries(name)) for name in ma1.CONFIGURATIONS] == [1, 2, 5, 2]


@pytest.fixture(params=[0, 1])
def authors(request):
    if not (folder := os.environ.get("NABC_REFERENCE_DATA")):
        pytest.skip("NABC_REFERENCE_DATA does not name the authors' MA(1) series, which cannot be shipped.")
    with open(Path(folder, "reference/ma1_posteriors.csv")) as file:
        row = list(csv.DictReader(file))[request.param]
    return np.loadtxt(Path(folder, "reference", row.pop("file")), skiprows=1), {k: float(v) for k, v in row.items()}


def test_nuts_reproduces_the_authors_moments(authors):
    x, row = authors
    result = exact_posterior(0, ma1.uniform_on_rho(), partial(ma1.log_likelihood, u0=row["u0"]), x)
    for name, found in result.statistics().items():
        error = row[f"{name}_sd"] / np.sqrt(result.ess)
        assert abs(found["mean"] - row[f"{name}_mean"]) < 5 * error
        assert abs(found["sd"] - row[f"{name}_sd"]) < 5 * error


def test_abc_star_is_near_the_exact_posterior_and_smooth_acceptance_nearer(authors):
    x, row = authors
    problem = nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, x, ma1.summaries())
    runs = (nabc.smc(0, problem, draws=30_000, acceptance=rule) for rule in ("test", "smooth"))
    test, smooth = (kl_divergence(run, partial(exact_log_density, x, row["u0"])) for run in runs)
    print(test, smooth)
    assert smooth.forward < test.forward <= 0.07
