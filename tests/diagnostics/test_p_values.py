import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import nabc_jax as nabc
from nabc_jax import diagnostics as d
from nabc_jax.diagnostics.p_values import partial_autocorrelations, unit_ranks
from nabc_jax.diagnostics.values import _covariance_p_value

SETS = 5000
NULLS = {
    "normality": (d.normality_p_value, "standard_normal"),
    "exponentiality": (d.exponentiality_p_value, "standard_exponential"),
    "lag 1": (d.partial_autocorrelation_p_value, "standard_cauchy"),
    "trend": (d.trend_p_value, "standard_cauchy"),
    "uniformity": (d.uniformity_p_value, "random"),
}


@pytest.mark.parametrize("n", [7, 30, 200])
@pytest.mark.parametrize("name", NULLS)
def test_each_test_holds_its_level(name, n):
    test, law = NULLS[name]
    found = test(getattr(np.random.default_rng(n), law)((SETS, n)))
    for level in (0.01, 0.05):
        excess = (np.mean(found < level) - level) / np.sqrt(level * (1 - level) / SETS)
        assert excess < 5 and (excess > -5 or n < 200)


def test_shapiro_francia_agrees_with_its_simulated_law():
    rng, scores = np.random.default_rng(0), stats.norm.ppf((np.arange(1, 41) - 0.375) / 40.25)
    null = stats.pearsonr(np.sort(rng.normal(size=(SETS, 40))), scores, axis=-1).statistic
    for x in rng.standard_t(6, (10, 40)):
        exact = np.mean(null < stats.pearsonr(np.sort(x), scores).statistic)
        assert d.normality_p_value(x) == pytest.approx(exact, abs=5 * 0.5 / np.sqrt(SETS))


def test_the_statistics_agree_with_scipy_and_yule_walker():
    rng = np.random.default_rng(1)
    x = np.round(np.convolve(rng.normal(size=2002), [1, 0.6, 0.5], "valid"), 1)
    ranks = stats.rankdata(x) - 1000.5
    plain = np.array([ranks[k:] @ ranks[: 2000 - k] for k in range(4)]) / (ranks @ ranks)
    solved = [
        np.linalg.solve(plain[np.abs(np.subtract.outer(range(k), range(k)))], plain[1 : k + 1])[-1] for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(partial_autocorrelations(x, 3)[0], solved, atol=2 / len(x))  # less a bias of 1 / n
    assert d.trend_p_value(x) == pytest.approx(stats.spearmanr(x, np.arange(2000)).pvalue, abs=1e-3)
    for u in rng.random((5, 200)):
        assert d.uniformity_p_value(u) == pytest.approx(stats.kstest(u, "uniform").pvalue, abs=0.01)


def test_each_test_sees_its_fault():
    rng = np.random.default_rng(2)
    x = rng.normal(size=402)
    assert d.normality_p_value(rng.standard_t(3, 10_000)) < 1e-6
    assert max(d.exponentiality_p_value([rng.gamma(3, size=200), rng.lognormal(0, 2, 200), x[:200]])) < 1e-6
    assert d.partial_autocorrelation_p_value(x[2:] + x[:-2], lag=2) < 1e-6
    assert d.trend_p_value(x + np.linspace(0, 2, 402)) < 1e-6
    assert d.uniformity_p_value(rng.random(400) ** 2) < 1e-6


@pytest.mark.parametrize(("n", "p"), [(5, 3), (40, 1)])
def test_the_covariance_test_is_uniform_for_normal_vectors(n, p):
    sets = np.random.default_rng(3).normal(size=(200, n, p))
    found = [_covariance_p_value(np.linalg.eigvalsh(np.atleast_2d(np.cov(x.T))), n - 1) for x in sets]
    assert stats.kstest(found, "uniform").pvalue > 1e-4


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.integers(0, 6), min_size=5, max_size=30), st.sampled_from([2.0**-700, 8.0, 2.0**700]))
def test_ties_and_units_do_no_harm(values, unit):
    x = np.array(values, float)
    for test, _ in list(NULLS.values())[:4]:
        np.testing.assert_allclose(test(x * unit), test(x), rtol=1e-9)
        assert 0 <= test(x) <= 1 if np.ptp(x) else np.isnan(test(x))
    if np.ptp(x):
        np.testing.assert_allclose(unit_ranks(x), stats.zscore(stats.rankdata(x)) / np.sqrt(len(x)), atol=1e-12)


@pytest.mark.parametrize(("values", "cause"), [([0.1] * 4, "at least 5"), ([np.nan] * 9, "finite"), ("abc", "numbers")])
def test_unfit_values_are_refused(values, cause):
    for test, _ in NULLS.values():
        with pytest.raises(nabc.InputError, match=cause):
            test(values)
