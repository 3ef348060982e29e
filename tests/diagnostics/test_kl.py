import numpy as np
import pytest
from scipy import signal, special, stats

import nabc_jax as nabc
from nabc_jax.diagnostics.kl import kl_divergence


def between_normals(p, q):
    inverse, gap = np.linalg.inv(q.cov), p.mean - q.mean
    return (np.trace(inverse @ p.cov) + gap @ inverse @ gap - len(gap) - np.linalg.slogdet(inverse @ p.cov)[1]) / 2


def between_gammas(p, q):
    (a,), (b,) = p.args, q.args
    return (a - b) * special.digamma(a) - special.gammaln(a) + special.gammaln(b)


def between_betas(p, q):
    p, q = np.array(p.args), np.array(q.args)
    return special.betaln(*q) - special.betaln(*p) + (p - q) @ (special.digamma(p) - special.digamma(p.sum()))


normal = stats.multivariate_normal
CASES = {
    "equal": (normal(0), normal(0), between_normals),
    "near": (normal(0), normal(0.1, 1.1), between_normals),
    "far": (normal(0), normal(1, 4), between_normals),
    "skewed": (stats.gamma(3), stats.gamma(4), between_gammas),
    "bounded": (stats.beta(2, 2), stats.beta(2, 5), between_betas),
    "plane": (normal([0, 0]), normal([0.2, 0], [[1, 0.3], [0.3, 1.2]]), between_normals),
}


@pytest.mark.parametrize("by_density", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case, by_density):
    (p, q, exact), rng = CASES[case], np.random.default_rng(0)
    draws, others = (law.rvs(size=50_000, random_state=rng) for law in (q, p))
    found = kl_divergence(draws, p.logpdf if by_density else others)
    for value, error, truth in ((*found[:2], exact(p, q)), (*found[2:], exact(q, p))):
        assert value == pytest.approx(truth, abs=0.002, rel=0.1)
        assert abs(value - truth) < 5 * error


def test_errors_match_the_spread_of_estimates_from_chains():
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        chain = signal.lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], rng.normal(size=4050))[50:]
        found.append(kl_divergence(chain + 0.5, rng.normal(size=4000)))
    forward, error = np.transpose(found)[:2]
    assert abs(forward.mean() - 0.125) < 5 * forward.std() / np.sqrt(40)
    assert abs(np.log(forward.std() / error.mean())) < 5 / np.sqrt(2 * 40)


def test_weights_names_and_fixed_parameters():
    x = np.random.default_rng(0).normal(size=20_000)
    draws = {"x": 1e9 + 1e3 * x, "fixed": np.ones_like(x)}
    found = kl_divergence(draws, lambda theta: -0.5 * ((theta["x"] - 1e9) / 1e3) ** 2, weights=np.exp(0.5 * x))
    assert abs(found.forward - 0.125) < 5 * found.forward_error < 0.05


def test_draws_outside_the_support_make_the_reverse_infinite():
    found = kl_divergence(np.random.default_rng(0).normal(size=10_000), stats.halfnorm.logpdf)
    assert found.reverse == np.inf and abs(found.forward - np.log(2)) < 5 * found.forward_error < 0.1


def test_laws_that_hardly_overlap_are_warned_of():
    x = np.random.default_rng(0).normal(size=(2, 2000))
    with pytest.warns(nabc.NabcWarning, match="is a guess"):
        assert kl_divergence(x[0], x[1] + 8).forward > 5


@pytest.mark.parametrize(
    ("draws", "reference", "cause"),
    [
        (np.arange(50.0), np.arange(500.0), "at least 100"),
        (np.zeros(0), np.arange(500.0), "at least 100"),
        (np.ones(500), np.arange(500.0), "all the same"),
        (np.append(np.arange(500.0), np.nan), np.arange(500.0), "finite"),
        ({"a": np.arange(500.0)}, {"b": np.arange(500.0)}, "same parameters"),
        (np.arange(500.0), lambda x: 0.0, "one number for each"),
        (np.arange(500.0), lambda x: np.full(len(x), -np.inf), "cannot be normalised"),
    ],
)
def test_bad_input(draws, reference, cause):
    with pytest.raises(nabc.InputError, match=cause):
        kl_divergence(draws, reference)
