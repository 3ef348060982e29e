import jax
import numpy as np
import pytest
from scipy import integrate, stats

from nabc_jax.models import sir

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])  # BMJ (1978) 1, 587
THETA = {"beta": 1.7, "gamma": 0.5, "population": 763.0}


def solved(beta, gamma, people=763.0):
    def slope(_, y):
        return [-beta * y[0] * y[1] / people, beta * y[0] * y[1] / people - gamma * y[1]]

    days = np.arange(1, 15)
    return integrate.solve_ivp(slope, (0, 14), [people - 1, 1], "DOP853", days, rtol=1e-10, atol=1e-30).y[1]


def test_the_solver_is_accurate_over_the_whole_prior():
    """The corners lie five sds out."""
    curve = jax.jit(lambda beta, gamma: sir.infectious(THETA | {"beta": beta, "gamma": gamma}, 14))
    for beta in (0.001, 0.5, 2.0, 4.0, 7.0):
        for gamma in (0.001, 0.4, 1.5, 2.9):
            np.testing.assert_allclose(curve(beta, gamma), solved(beta, gamma), rtol=2e-3)


@pytest.mark.parametrize("dispersion", [1e-4, 0.15, 2.0])
def test_counts_and_likelihood_are_negative_binomial(dispersion):
    theta, count = THETA | {"dispersion": dispersion}, 20_000
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * solved(1.7, 0.5)))
    counts = np.asarray(
        jax.jit(jax.vmap(lambda key: sir.simulate(key, theta, 14)))(jax.random.split(jax.random.key(0), count))
    )
    for level in (0.1, 0.5, 0.9):
        share = law.cdf(law.ppf(level))
        assert np.all(
            np.abs(np.mean(counts <= law.ppf(level), axis=0) - share) < 4.5 * np.sqrt(share * (1 - share) / count)
        )
    with jax.enable_x64(True):
        assert sir.log_likelihood(theta, IN_BED) == pytest.approx(law.logpmf(IN_BED).sum(), rel=1e-4)
