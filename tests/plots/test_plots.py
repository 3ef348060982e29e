from dataclasses import replace

import numpy as np
import pandas as pd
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


def test_a_marginal_lies_over_its_prior_and_beside_exact_draws():
    x = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    prior = stats.norm(1, 3)
    result = result_of({"x": x}, info={"prior": {"x": prior.ppf((np.arange(32) + 0.5) / 32)}})
    ax = plots.marginal(result, exact=result_of({"x": x + 1}), ax=new_figure().subplots())
    grid, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, prior.pdf(grid), rtol=0.05)
    heights, edges, _ = ax.patches[1].get_data()
    np.testing.assert_allclose(heights, np.diff(stats.norm.cdf(edges - 1)) / np.diff(edges), atol=0.003)


def test_predictions_keep_a_series_gaps_and_scale_single_statistics():
    places, noise = [0, 1, 2, 4, 5, 6], stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None]
    labels = [*(f"y[{k}]" for k in places), r"$\peak$"]
    result = result_of({"x": noise[:, 0]})
    simulated = np.r_[np.arange(7) + 2 * noise, np.full((1, 7), np.nan)]
    test = replace(result.tests["rate"], kind="Statistics", observed=np.full(7, 10.0), examples=simulated)
    info = {"statistics": {"labels": labels, "learned": np.zeros(7, bool), "features": False}}
    result = replace(result, tests={"s": test}, info=info)
    ax = plots.predictions(result, "y", ax=new_figure().subplots())
    assert list(ax.lines[0].get_xdata()) == places
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(5 + 2 * 1.96, abs=0.05)
    ax = plots.predictions(result, "single statistics", ax=new_figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.lines[0].get_ydata() == pytest.approx([2.0], abs=0.01)
    with pytest.raises(nabc.InputError, match="nothing of this kind"):
        plots.rounds(result)


def test_a_data_frames_columns_are_drawn_as_series_and_its_gaps_are_counted():
    frame = pd.DataFrame({"site": "north", "people": np.arange(8.0), "flies": 10 + np.arange(8.0)})
    frame.loc[2, "people"] = np.nan
    simulate = nabc.HostSimulator(lambda rng, theta: frame.assign(flies=rng.normal(size=8)))
    target, result = nabc.Problem({"x": stats.norm()}, simulate, frame).target(), result_of({"x": np.arange(50.0)})
    examples = np.random.default_rng(0).normal(size=(50, 15))
    test = replace(result.tests["rate"], kind="Statistics", observed=target.observed, examples=examples)
    known = {"labels": target.labels, "learned": target.raw, "features": False, "missing": target.missing}
    result = replace(result, tests={"data": test}, info={"statistics": known})
    places, values = plots.predictions(result, "data.people", ax=new_figure().subplots()).lines[0].get_data()
    assert list(places) == list(values) == [0, 1, 3, 4, 5, 6, 7]
    assert "left out: 1 of 16 values" in result.summary()
