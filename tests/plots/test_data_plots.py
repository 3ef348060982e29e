import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from made_up import result_of
from matplotlib.dates import date2num
from scipy import stats

import nabc_jax as nabc
from nabc_jax import plots
from nabc_jax.plots.style import new_figure
from nabc_jax.problem.priors.prior import Prior
from nabc_jax.results.emulator import Emulator
from nabc_jax.runs.prior_curves import prior_curves

NOISE = stats.norm.ppf((np.arange(400) + 0.5) / 400)
NAME = r"$\broken{$ <b>"
OLDER = Path(__file__).parents[1] / "release" / "files" / "format_2"


def drawn(plot, *arguments, **options):
    ax = new_figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def marked(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def band_at(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], x, rtol=0), 1]
    return heights.min(), heights.max()


def with_rows(means, kind, covariates=None, coding=None, **record):
    """The model is normal about the `means`, and row 3 lies 50 above its own."""
    count, stray = len(means), np.arange(len(means)) == 3
    data = {
        "statistics": np.zeros((1, 0)),
        "rows": (means + 50 * stray)[None, :, None],
        "lengths": np.array([count]),
        "covariates": np.zeros((1, count, 0)) if covariates is None else covariates[None],
        "design": np.zeros(1, int),
    }
    known = {"kind": kind, "width": 0, "columns": [NAME], "labels": None, "stray": stray}
    known |= {"covariates": coding or {"names": [], "levels": [], "widths": []}, "example_groups": np.zeros(400, int)}
    known |= {"examples": (means + NOISE[:, None])[..., None]} | record
    untrained = nabc.Likelihood({"x": ()}, simulations=0, length=1.0, error=0.0, bounds=np.zeros((2, 1)), labels=[])
    return result_of({"x": NOISE}, info={"rows": known}, emulator=Emulator(untrained, [], np.zeros(0), data))


def test_a_series_is_drawn_against_its_dates_with_its_stray_row_marked():
    days = np.datetime64("2020-01-01") + np.arange(12, dtype="timedelta64[D]")
    ax = drawn(plots.data, with_rows(np.arange(12.0), "series", labels=list(map(str, days))))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", NAME)
    assert marked(ax, "misfit").tolist() == [[date2num(days[3]), 53]]
    assert band_at(ax, date2num(days[5])) == pytest.approx((5 - 1.96, 5 + 1.96), abs=0.05)


def test_a_response_is_drawn_against_numbers_and_categories():
    dose, arm = np.arange(12.0)[::-1], np.arange(12) % 2
    coding = {"names": ["arm", "dose"], "levels": [["$a", r"$\b$"], []], "widths": [2, 1]}
    result = with_rows(2 * dose, "independent", np.c_[1 - arm, arm, dose], coding)
    ax = drawn(plots.data, result, against="dose")
    assert marked(ax, "misfit").tolist() == [[8, 66]]
    assert band_at(ax, 4) == pytest.approx((8 - 1.96, 8 + 1.96), abs=0.05)
    ax = drawn(plots.data, result, against="arm")
    assert [x.get_text() for x in ax.get_xticklabels()] == ["$a", r"$\b$"]
    assert round(marked(ax, "misfit")[0, 0]) == 1
    with pytest.raises(nabc.InputError, match="must be one of"):
        plots.data(result, against="weight")


def test_yes_or_no_is_drawn_by_its_mean_over_the_rows_that_have_a_value():
    dose, coding = np.arange(40.0) // 20, {"names": ["dose"], "levels": [[]], "widths": [1]}
    result = with_rows(np.zeros(40), "independent", dose[:, None], coding, stray=np.zeros(40, bool))
    result.emulator.data["rows"][0, :, 0] = [1] * 5 + [0] * 15 + [1] * 10 + [np.nan] * 10
    assert marked(drawn(plots.data, result, against="dose"), "observed").tolist() == [[0, 0.25], [1, 1]]


def test_a_stray_row_does_not_stretch_the_bins_of_a_histogram():
    ax = drawn(plots.data, with_rows(np.linspace(0, 1, 40), "independent"))
    counts, edges, _ = ax.patches[-1].get_data()
    assert counts.sum() == 39 and edges[-1] < 5 < marked(ax, "misfit")[0, 0]


def test_a_grid_stands_beside_simulated_ones_on_one_scale():
    ax = drawn(plots.data, with_rows(np.arange(6.0), "grid", width=2))
    assert ax.images[0].get_array().tolist() == [[0, 1], [2, 53], [4, 5]]
    assert len(ax.images) == 4 and len({image.get_clim() for image in ax.images}) == 1
    assert marked(ax, "misfit").tolist() == [[1.5, 1.5]]


VALUES = NOISE[:, None] + [10, 20]
LONG = pd.MultiIndex.from_product([range(400), [12, 13]], names=["draw", None])


@pytest.mark.parametrize(
    "predicted",
    [VALUES, VALUES[..., None], {NAME: VALUES}, pd.DataFrame(VALUES), pd.DataFrame({NAME: VALUES.ravel()}, LONG)],
)
def test_a_forecast_takes_each_container_of_predict(predicted):
    ax = drawn(plots.forecast, with_rows(np.arange(12.0), "series"), predicted)
    assert band_at(ax, 13) == pytest.approx((20 - 1.96, 20 + 1.96), abs=0.05)


def test_a_plot_says_what_a_result_lacks():
    series = with_rows(np.arange(12.0), "series")
    for call, words in [
        (lambda: plots.data(result_of({"x": NOISE})), "does not hold its data"),
        (lambda: plots.data(series, group="a"), "no groups"),
        (lambda: plots.forest(series), "nothing of this kind"),
        (lambda: plots.residuals(series), "no residuals"),
        (lambda: plots.forecast(series), "nabc.predict"),
        (lambda: plots.forecast(series, NOISE), "draws, rows"),
    ]:
        with pytest.raises(nabc.InputError, match=words):
            call()


def with_groups(labels):
    particles = {"x": NOISE, "own": NOISE[:, None] - np.arange(len(labels))}
    return result_of(particles, info={"groups": {"labels": labels, "own": ["own"], "rows": []}})


def test_a_forest_orders_the_groups_and_other_plots_know_their_labels():
    result = with_groups(["a", NAME, "c"])
    ax = drawn(plots.forest, result)
    assert [x.get_text() for x in ax.get_yticklabels()] == ["c", NAME, "a"]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], [-2 - 1.96, -2 + 1.96], atol=0.05)
    assert drawn(plots.pair, result, "x", "own[c]").get_ylabel() == "own[c]"


@pytest.mark.slow
def test_a_thousand_groups_leave_the_page_short(tmp_path):
    plots.report(with_groups([f"<b>{k}" for k in range(1000)]), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "The first 20 of the 1,000 groups" in page and "own, by group" in page
    assert page.count("<img") < 8 and len(page) < 1e6 and "<b>" not in page


def test_a_known_prior_is_drawn_exactly():
    laws = {"u": stats.uniform(-4, 8), "v": dist.Normal(np.arange(2.0), 2), "k": stats.poisson(3)}
    draws = {"u": NOISE, "v": np.c_[NOISE, NOISE], "k": np.arange(400) % 7, "w": NOISE}
    curves = prior_curves(Prior(laws | {"w": lambda theta: dist.Normal(theta["u"])}), draws)
    result = result_of(draws, info={"prior_curves": curves})
    assert list(curves["at"]) == list(laws)
    for label, density in {"u": laws["u"].pdf, "v[1]": stats.norm(1, 2).pdf, "k": laws["k"].pmf}.items():
        x, y = marked(drawn(plots.marginal, result, label), "prior").T
        np.testing.assert_allclose(y, density(x), rtol=1e-3)


def test_an_older_fit_marks_a_statistic_set_aside_and_says_what_was_not_checked():
    result = nabc.load(OLDER / "statistics.nc")
    assert "nor what the statistics leave out of the data" in result._repr_html_()
    result = replace(result, outliers=(np.arange(len(result.emulator.labels)) == 0) * 1.0)
    assert len(marked(drawn(plots.predictions, result), "set aside")) == 1
    assert "the 1 statistic set aside" in result._repr_html_()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
def test_interleaved_series_keep_their_own_rows_bands_and_forecasts(tmp_path):
    def simulate(rng, theta, size):
        noise = rng.normal(size=size + 1)
        return theta["level"] + 0.4 * (noise[1:] + 0.8 * noise[:-1])

    rng, levels = np.random.default_rng(0), {"low": -2.0, NAME: 2.0}
    values = np.ravel([simulate(rng, {"level": x}, 20) for x in levels.values()], "F")
    values[11] = 12
    prior = {"level": nabc.PerGroup(stats.uniform(-4, 8))}
    problem = nabc.Problem(prior, nabc.HostSimulator(simulate), values, nabc.Learned("series"), groups=[*levels] * 20)
    nabc.indirect(0, problem, simulations=600, draws=400, robust=True).save(tmp_path / "run.nc")
    result = nabc.load(tmp_path / "run.nc")
    ax = drawn(plots.data, result, group=NAME)
    low, high = band_at(ax, 10)
    assert marked(ax, "set aside").tolist() == [[5, 12]] and 0 < low < 2 < high < 4
    ((row, score),) = marked(drawn(plots.residuals, result, against="row", group=NAME), "set aside")
    assert row == 5 and score > 3
    own = band_at(drawn(plots.forecast, result, group="low"), 21)
    given = band_at(drawn(plots.forecast, result, nabc.predict(0, problem, result, ahead=2), group="low"), 21)
    assert own == pytest.approx(given, abs=0.35) and own[0] < -2 < own[1] < 0
    np.testing.assert_allclose(marked(drawn(plots.marginal, result, "level[low]"), "prior")[:, 1], 1 / 8, rtol=1e-5)
    plots.report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    headings = ["Data and predictions", "A few groups", "Residuals", "Forecast", "Each group"]
    assert re.findall("<h2>(.*?)</h2>", page)[:5] == headings
    assert "features of the data" not in page and "<b>" not in page and "but not whether the model is true" in page
