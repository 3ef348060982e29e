import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nabc_jax.models import exponential
from nabc_jax.models.model import rounded_outwards


def test_the_simulator_is_exponential():
    values = exponential.simulate(jax.random.key(0), {"scale": 7.0}, 20_000)
    assert stats.kstest(np.asarray(values, float), stats.expon(scale=7).cdf).pvalue > 1e-4


def test_the_default_prior_holds_the_exact_posterior():
    for n in (4, 10, 122, 10**6):
        for mean in (1e-12, 3.0, 1e12):
            prior = exponential.default_prior(np.full(n, mean))["scale"]
            exact = stats.invgamma(n - 1, scale=n * mean)
            assert exact.cdf(prior.high) - exact.cdf(prior.low) > 0.9999


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e6, 1e6).map(lambda x: round(x, 9)), st.floats(1e-3, 1e6))
def test_rounding_widens_an_interval_a_little(lower, width):
    low, high = rounded_outwards(lower, lower + width)
    assert low <= lower + 1e-6 * width
    assert high >= lower + (1 - 1e-6) * width
    assert high - low <= 1.21 * width
