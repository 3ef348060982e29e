import numpy as np
import pytest
from made_up import result_of
from scipy import stats

import nabc_jax as nabc
from nabc_jax import plots
from nabc_jax.plots.style import new_figure


@pytest.mark.parametrize("n", [2, 122, 10**6])
def test_the_power_curve_is_the_gamma_probability(n):
    found, ax = nabc.calibrate(nabc.Rate, n), new_figure().subplots()
    assert plots.power_and_likelihood(found, ax=ax) is ax
    (rho, power), (_, likelihood) = (line.get_data() for line in ax.lines)
    law = stats.gamma(found.m, scale=rho / found.m)
    np.testing.assert_allclose(power, law.cdf(found.critical[1]) - law.cdf(found.critical[0]), atol=1e-7)
    assert rho[0] < found.tau[0] < found.tau[1] < rho[-1]
    assert np.trapezoid(likelihood, rho) == pytest.approx(np.trapezoid(power, rho))


def test_a_marginal_is_a_weighted_density_whose_name_stays_text():
    x, name = np.linspace(-5, 5, 20_000), r"$\broken{$"
    result = result_of({name: x, "k": np.arange(20_000) % 4}, stats.norm.pdf(x))
    ax = plots.marginal(result, name, exact=stats.norm.pdf, ax=new_figure().subplots())
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, np.diff(stats.norm.cdf(edges)) / np.diff(edges), atol=0.003)
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == name
    masses = plots.marginal(result, "k", ax=new_figure().subplots()).patches[0].get_data().values
    np.testing.assert_allclose(masses, [0.25] * 4, atol=1e-3)
    with pytest.raises(nabc.InputError, match="must be one of"):
        plots.marginal(result)
