import numpy as np
import pytest
from scipy import stats

from nabc_jax.numerics.density import find_mode, most_likely


def mode_of(draws, lower=-np.inf, upper=np.inf, weights=None):
    draws = np.reshape(draws, (len(draws), -1))
    lower, upper = (np.broadcast_to(end, draws.shape[1]) for end in (lower, upper))
    return find_mode(draws, np.ones(len(draws)) if weights is None else weights, lower, upper)


@pytest.mark.parametrize(
    ("law", "mode"),
    [(stats.norm(3), 3), (stats.gamma(3), 2), (stats.invgamma(5), 1 / 6), (stats.lognorm(1), np.exp(-1))],
)
def test_the_bias_is_under_a_twentieth_of_an_sd(law, mode):
    samples = law.rvs((40, 4000), random_state=np.random.default_rng(0))
    errors = np.array([mode_of(x, *law.support())[0] - mode for x in samples]) / law.std()
    assert abs(errors.mean()) < 0.05 + 2 * stats.sem(errors)
    assert errors.std() < 0.1


def test_a_mode_on_a_bound_is_found_there():
    x = stats.truncnorm(1, np.inf).rvs(40_000, random_state=np.random.default_rng(0))
    assert mode_of(x, lower=1.0) == 1.0
    assert mode_of(-x, upper=-1.0) == -1.0
    assert mode_of(x) > 1.05  # a kernel that ignores the bound misses it


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-30), (0, 1e30), (1e8, 1), (5, -2)])
def test_units_do_not_matter(shift, scale):
    x = np.random.default_rng(1).gamma(4, size=4000)
    assert (mode_of(shift + scale * x) - shift) / scale == pytest.approx(mode_of(x), abs=0.01)


def test_weights_count_and_the_higher_peak_wins():
    x = np.linspace(-8, 8, 100_000)
    weights = 0.6 * stats.norm.pdf(x, -3, 1) + 0.4 * stats.norm.pdf(x, 4, 0.3)
    assert mode_of(x, weights=weights) == pytest.approx(4, abs=0.02)


def test_a_thin_ridge_that_ends_on_a_bound():
    rng = np.random.default_rng(2)
    a = rng.exponential(size=4000)
    mode = mode_of(np.c_[a, 3 * a + 0.01 * rng.normal(size=4000)], lower=[0, -np.inf])
    assert mode[0] == pytest.approx(0, abs=0.1)
    assert mode[1] - 3 * mode[0] == pytest.approx(0, abs=0.005)


def test_draws_on_a_simplex_and_a_constant():
    x = np.random.default_rng(3).dirichlet([20, 30, 50], 4000)
    mode = mode_of(np.c_[x, np.full(4000, 0.25)], 0, 1)
    assert np.all(np.abs(mode[:3] - np.array([19, 29, 49]) / 97) < 0.3 * x.std(axis=0))
    assert (mode[:3].sum(), mode[3]) == (pytest.approx(1), 0.25)


def test_very_few_draws():
    assert np.isnan(find_mode(np.zeros((0, 1)), np.zeros(0), np.zeros(1), np.ones(1)))
    assert mode_of([2.5]) == 2.5
    assert 1 <= mode_of([1.0, 2.0]) <= 2
    assert mode_of([1.5] * 99 + [2.0]) == pytest.approx(1.5, abs=0.01)
    assert most_likely(np.array([1, 1, 7]), np.array([0.2, 0.2, 0.6])) == 7
