import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import nabc_jax as nabc
from nabc_jax.models import exact_posterior, normal


def test_the_normal_posterior_is_conjugate_at_any_scale(tmp_path):
    x = np.random.default_rng(0).normal(3e9, 1e7, 30)
    prior = {"unused": dist.Delta(2.0), "mu": dist.Normal(0.0, 1e11), "sigma2": dist.Uniform(1e12, 1e16)}
    result = exact_posterior(0, prior, normal.log_likelihood, x)
    squares = 30 * x.var()
    exact = {"mu": stats.t(27, x.mean(), np.sqrt(squares / 27 / 30)), "sigma2": stats.invgamma(13.5, scale=squares / 2)}
    for name, law in exact.items():
        for level in (0.05, 0.5, 0.95):
            share = np.mean(result.samples[name] < law.ppf(level))
            assert abs(share - level) < 5 * np.sqrt(level * (1 - level) / result.ess)
    assert np.all(result.samples["unused"] == 2) and result.kl is None
    result.save(tmp_path / "exact.nc")
    assert nabc.load(tmp_path / "exact.nc").summary() == result.summary()


@pytest.mark.parametrize(
    ("prior", "observed", "cause"),
    [
        (dist.Poisson(3.0), [1.0], "continuous"),
        (dist.Uniform(0, 1), [np.nan], "NaN"),
        (dist.Uniform(0, 1), [-1.0], "not finite at any"),
    ],
)
def test_bad_input(prior, observed, cause):
    with pytest.raises(nabc.InputError, match=cause):
        exact_posterior(0, {"p": prior}, lambda theta, x: jnp.sum(jnp.log(x * theta["p"])), observed)
