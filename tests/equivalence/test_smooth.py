"""KL(summary likelihood || mean smooth weight), through each test's own score. `pytest -s` prints the figures."""

import jax
import numpy as np
import pytest
from equivalence.scoring import correlated, scorer, white
from scipy import special, stats

import nabc_jax as nabc
from experiments.examples import variance_problem


def nodes(lower, upper, count):
    x, weights = np.polynomial.legendre.leggauss(count)
    return lower + (x + 1) * (upper - lower) / 2, weights


def kernel(rule, values):
    logs = scorer(rule)(values)["log_kernel"]
    assert np.all(logs <= 0)
    return np.exp(logs.astype(float))


def kl(label, likelihood, mean_weight, measure):
    value = stats.entropy(likelihood * measure, mean_weight * measure)
    print(f"\n{label}: KL {value:.1e}")
    return value


@pytest.mark.parametrize("n", [30, 200])
@pytest.mark.parametrize("test", [nabc.Variance(), nabc.Rate()], ids=["Variance", "Rate"])
def test_the_gamma_family_is_exact(test, n):
    rng, is_rate = np.random.default_rng(0), test.kind == "Rate"
    observed = rng.exponential(size=n)
    rule = test.bind(observed, True)
    m, (log_t, weights), (log_rho, measure) = rule.count, nodes(-2, 4, 600), nodes(-1, 1.8, 100)
    t, rho = np.exp(log_t), np.exp(log_rho)
    if is_rate:
        values = np.outer(t * observed.mean(), np.ones(m))
        density = stats.gamma.pdf(t, m, scale=rho[:, None] / m)
    else:
        values = np.outer(np.sqrt(t * n * observed.var() / (m - 1)), white(rng, m, 1))
        density = stats.chi2.pdf(t, m - 1, scale=rho[:, None] / n)
    likelihood = np.exp((1 - log_rho - 1 / rho) * (n if is_rate else n / 2))
    mean_weight = density @ (kernel(rule, values) * t * weights)
    assert kl(f"{test.kind}, n = {n}", likelihood, mean_weight, measure * rho) < 1e-6


@pytest.mark.parametrize(("n", "r"), [(30, 0.0), (30, 0.9), (200, 0.9)])
def test_correlation_is_close(n, r):
    """The sample correlation has Hotelling's exact density here, not Fisher's approximation."""
    rng = np.random.default_rng(0)
    rule = nabc.Correlation().bind(correlated(white(rng, n, 2), r), True)
    m, (z, measure) = rule.count, nodes(-7, 7, 120)
    seen = np.tanh(np.arctanh(r) + z / np.sqrt(n - 3))
    true = seen[:, None]
    logs = (m - 1) / 2 * np.log1p(-true * true) + (m - 2) / 2 * np.log1p(-seen * seen)
    density = np.exp(logs - (m - 1.5) * np.log1p(-true * seen))
    density *= special.hyp2f1(0.5, 0.5, m - 0.5, (1 + true * seen) / 2)
    mean_weight = density @ (kernel(rule, correlated(white(rng, m, 2), true)) * measure)
    assert kl(f"Correlation, n = {n}, r = {r}", stats.norm.pdf(z), mean_weight, measure) < 1e-3


def mean_weights(rule, ratio, z):
    """At distances z / sqrt(n). The sample covariance is simulated, and the independent mean integrated out."""
    n, m, p = len(rule.observed), rule.count, rule.observed[0].size
    noise = np.random.default_rng(0).normal(0, ratio, (1000, m, p)).astype(np.float32)
    noise -= noise.mean(axis=1, keepdims=True)
    radius, weights = nodes(0, 8 / np.sqrt(n), 80)
    score, shape = scorer(rule), (-1, m, *rule.observed.shape[1:])
    logs = np.array([score((noise + np.float32(s / np.sqrt(p))).reshape(shape))["log_kernel"] for s in radius])
    assert np.all(logs <= 0)
    scale = m / ratio**2
    density = stats.ncx2.pdf(scale * radius**2, p, scale * z[:, None] ** 2 / n) * 2 * scale * radius
    return density @ (np.exp(logs.astype(float)).mean(axis=1) * weights) * 4 / np.sqrt(n)


@pytest.mark.parametrize(
    ("n", "p", "ratio"), [(30, 1, 0.5), (30, 1, 1), (30, 1, 1.4), (200, 1, 1), (30, 2, 1), (30, 6, 1), (200, 3, 1)]
)
def test_the_means_are_close_and_weigh_every_spread_alike(n, p, ratio):
    observed, (z, measure) = white(np.random.default_rng(0), n, p), nodes(0, 7, 40)
    test, observed = (nabc.Mean(), observed[:, 0]) if p == 1 else (nabc.MultivariateMean(), observed)
    rule, likelihood, measure = test.bind(observed, True), np.exp(-z * z / 2), measure * z ** (p - 1)
    mean_weight = mean_weights(rule, ratio, z)
    assert kl(f"{test.kind}, n = {n}, p = {p}, sd ratio {ratio}", likelihood, mean_weight, measure) < 1e-3
    assert mean_weight @ measure / (likelihood @ measure) == pytest.approx(np.exp(rule.log_peak), rel=0.01)


def test_smooth_acceptance_keeps_nine_tenths_of_the_effective_draws():
    problem = variance_problem()
    test, smooth = (
        nabc.rejection(jax.random.key(0), problem, draws=30_000, acceptance=rule) for rule in ("test", "smooth")
    )
    rates = [result.ess / result.simulations for result in (test, smooth)]
    print(f"\nEffective draws per simulation: test {rates[0]:.3f}, smooth {rates[1]:.3f}")
    assert rates[1] > 0.9 * rates[0]
