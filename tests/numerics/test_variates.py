import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nabc_jax import InputError, random
from nabc_jax.numerics.variates import SMALL_MEAN, Chance, binomial_quantile, hashed, poisson_quantile

POINTS = 2**18
GRID = ((np.arange(POINTS) + 0.5) * (2**32 / POINTS)).astype(np.uint32)
KEY = jax.random.key(0)
quantile = jax.jit(lambda n, p: binomial_quantile(GRID, n, Chance.of(p)))
binomial, poisson = (jax.jit(f, static_argnames="shape") for f in (random.binomial, random.poisson))


def kolmogorov(counts, law):
    values, repeats = np.unique(counts, return_counts=True)
    return np.abs(np.cumsum(repeats) / len(counts) - law.cdf(values)).max()


def bound(mean):
    """Those of the manual; under a mean of 4 it is the grid's own step."""
    return 2 / POINTS if mean < SMALL_MEAN else 1.2e-3 if mean < 30 else 1e-4


@pytest.mark.parametrize("p", [1e-7, 0.01, 0.28, 0.5])
@pytest.mark.parametrize("mean", [0.01, 1, 3.7, 4.2, 10, 100, 1e5, 1e8])
def test_binomial_quantiles_follow_the_exact_law(mean, p):
    n, p = min(max(round(mean / p), 1), 2 * 10**9), float(np.float32(p))
    error = kolmogorov(quantile(np.int32(n), np.float32(p)), stats.binom(n, p))
    assert error < bound(n * p) + 2**-24 * np.sqrt(n * p)  # float32 rounds the mean


@pytest.mark.parametrize("rate", [1e-3, 1, 3.99, 4, 7, 30, 1e4, 1e8, 2e9])
def test_poisson_quantiles_follow_the_exact_law(rate):
    assert kolmogorov(poisson_quantile(GRID, np.float32(rate), jnp.int32), stats.poisson(rate)) < bound(rate)


@pytest.mark.parametrize("x64", [False, True])
def test_public_draws_have_the_right_moments_in_either_precision(x64):
    n, p, rate = np.array([5, 40, 2 * 10**8]), np.array([0.9, 0.75, 0.25]), np.array([0.5, 20, 1e8])
    with jax.enable_x64(x64):
        draws = binomial(KEY, n, p, shape=(40_000, 3)), poisson(KEY, rate, shape=(40_000, 3))
    for counts, law in zip(map(np.asarray, draws), (stats.binom(n, p), stats.poisson(rate)), strict=True):
        mean, variance, kurtosis = law.stats("mvk")
        assert counts.dtype == (np.int64 if x64 else np.int32)
        assert np.all(np.abs(counts.mean(axis=0) - mean) < 5 * np.sqrt(variance / len(counts)))
        assert np.all(np.abs(counts.var(axis=0) / variance - 1) < 5 * np.sqrt((kurtosis + 2) / len(counts)))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 20) | st.integers(0, 2 * 10**9), st.floats(0, 1, width=32))
def test_a_count_lies_between_0_and_n(n, p):
    counts = np.asarray(binomial(KEY, np.full(64, n, np.int32), np.full(64, p, np.float32)))
    assert np.all((counts >= 0) & (counts <= n))
    assert 0 < p < 1 or np.all(counts == n * int(p))


def test_the_extreme_words_give_counts_near_the_tails():
    words = np.array([0, 2**32 - 1], np.uint32)
    for rate in (0, 1e-9, 3.9, 1e4):
        low, high = poisson_quantile(words, np.float32(rate), jnp.int32)
        assert stats.poisson.ppf(1e-11, rate) <= low <= high <= stats.poisson.isf(1e-11, rate)


def test_impossible_arguments_give_minus_one():
    n, p = np.array([-1, 2.5, np.nan, 3e9, 5, 5, 5]), np.array([0.5, 0.5, 0.5, 0.5, -0.1, 1.1, np.nan])
    assert np.all(binomial(KEY, n, p) == -1)
    assert np.all(poisson(KEY, np.array([-1, np.nan, np.inf, 3e9])) == -1)
    with pytest.raises(InputError, match="broadcast"):
        random.poisson(KEY, np.ones(3), (1,))


def test_the_words_of_a_stream_are_uniform_and_independent():
    first, second = np.random.default_rng(0).integers(2**32, size=(2, 2000, 1), dtype=np.uint32)
    words = np.asarray(jax.jit(hashed)((first, second), np.arange(256)))
    for lag in (1, 2, 3, 4, 8):
        cells = 32 * (words[:, :-lag] >> 27) + (words[:, lag:] >> 27)
        assert stats.chisquare(np.bincount(cells[:, :: lag + 1].ravel(), minlength=1024)).pvalue > 1e-6
