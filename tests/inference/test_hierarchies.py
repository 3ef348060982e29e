"""One fit of people within sites, against its closed form, and all that reads such a fit."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import nabc_jax as nabc
from nabc_jax.checks.accuracy.errors import SHARED_ERROR, PosteriorDraws, error_of_log_evidence
from nabc_jax.checks.rows.residuals import residual_verdicts
from nabc_jax.estimators.combined import Parts
from nabc_jax.plots.bins import bins_along

RNG = np.random.default_rng(0)
SITE = np.repeat(np.arange(4), 3)
AGE = RNG.normal(size=12)
TABLE = pd.DataFrame({"site": SITE, "person": np.arange(12), "age": AGE}).loc[np.tile(np.arange(12), 4)]
TABLE = TABLE.assign(hour=np.repeat([0.0, 0.1, 0.2, 1.0], 12), arm=np.tile(["drug", "none"], 24)).reset_index(drop=True)
TABLE["y"] = RNG.normal(RNG.normal(RNG.normal(size=4)[SITE] + 1.5 * AGE, 0.5)[TABLE["person"]] + TABLE["hour"], 0.5)


def model(covariates):
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.5))
    with numpyro.plate("site", 4):
        of_site = numpyro.sample("of_site", dist.Normal(0.0, 1.0))
    with numpyro.plate("person", 12):
        numpyro.sample("level", dist.Normal(of_site[SITE] + slope * covariates["age"].to_numpy(), 0.5))


def simulate(key, theta, covariates):
    return dist.Normal(theta["level"] + covariates["hour"], 0.5).sample(key)


def problem_of(prior, simulator=simulate):
    design = {"covariates": TABLE[["age", "hour", "arm"]], "groups": TABLE[["site", "person"]]}
    return nabc.Problem(prior, simulator, TABLE["y"], nabc.Learned("independent"), **design)


def covariance(slope_sd):
    site, person, age = (TABLE[name].to_numpy() for name in ("site", "person", "age"))
    effects = np.equal.outer(site, site) + 0.25 * np.equal.outer(person, person)
    return slope_sd**2 * np.outer(age, age) + effects + 0.25 * np.eye(48)


@pytest.fixture(scope="module")
def result():
    return nabc.indirect(0, problem_of(model), simulations=3000, draws=1000)


@pytest.mark.slow
def test_the_effect_of_a_covariate_and_the_evidence_are_those_of_the_closed_form(result):
    residuals = (TABLE["y"] - TABLE["hour"]).to_numpy()
    gain = 1.5**2 * TABLE["age"].to_numpy() @ np.linalg.inv(covariance(1.5))
    sd = 1.5 * np.sqrt(1 - gain @ TABLE["age"])
    found = result.statistics()["slope"]
    assert found["mean"] == pytest.approx(gain @ residuals, abs=0.3 * sd) and found["sd"] == pytest.approx(sd, rel=0.15)
    assert result.samples["of_site"].shape == (1000, 4) and "level[11]" in result.summary()
    exact = stats.multivariate_normal(cov=covariance(1.5)).logpdf(residuals)
    assert result.log_evidence == pytest.approx(exact, abs=1.0)


@pytest.mark.slow
def test_a_result_is_compared_with_a_problem_that_has_its_likelihood(result, tmp_path):
    of_site = nabc.PerGroup(dist.Normal(0.0, 1.0), by="site")
    level = nabc.PerGroup(lambda theta, covariates: dist.Normal(theta["of_site"] + 1.0 * covariates["age"], 0.5))
    result.save(tmp_path / "run.nc")
    models = {"free": nabc.load(tmp_path / "run.nc")}
    models["fixed"] = problem_of({"of_site": of_site, "level": level}, result.likelihood)
    found = nabc.compare(0, models, draws=1000)
    residuals = TABLE["y"] - TABLE["hour"]
    free = stats.multivariate_normal(cov=covariance(1.5)).logpdf(residuals)
    fixed = stats.multivariate_normal(cov=covariance(0.0)).logpdf(residuals - TABLE["age"])
    difference = found.results["free"].log_evidence - found.results["fixed"].log_evidence
    assert difference == pytest.approx(free - fixed, abs=0.5)
    assert found.results["free"].log_evidence == result.log_evidence and "nan" not in found.summary()
    best, other = found.leave_one_out("group").values()
    assert best["difference"] == 0 and other["score"] - best["score"] == pytest.approx(other["difference"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit rests so much")
@pytest.mark.parametrize("by", ["row", "group"])
def test_leave_one_out_is_that_of_the_closed_form(result, by):
    residuals = (TABLE["y"] - TABLE["hour"]).to_numpy()
    owners = np.arange(48) if by == "row" else TABLE["person"].to_numpy()

    def log_density(kept):
        return stats.multivariate_normal(cov=covariance(1.5)[kept][:, kept]).logpdf(residuals[kept])

    exact = [log_density(owners >= 0) - log_density(owners != own) for own in np.unique(owners)]
    assert np.sqrt(np.mean((result.leave_one_out(by) - exact) ** 2)) < 0.3 * np.std(exact)


@pytest.mark.slow
def test_the_visual_predictive_check_draws_boxes_only_where_there_are_rows(result, tmp_path):
    panels = nabc.plots.visual_predictive_check(result, against="hour", by="arm", ax=Figure().subplots(1, 2))
    for panel, arm in zip(panels, ("drug", "none"), strict=True):
        assert panel.get_title() == f"arm = {arm}"
        assert not any(box.get_x() < 0.6 < box.get_x() + box.get_width() for box in panel.patches)
        (median,) = (line for line in panel.lines if line.get_label() == "median")
        assert median.get_ydata()[-1] == pytest.approx(TABLE.query("arm == @arm and hour == 1")["y"].median())
    shifted = nabc.predict(0, problem_of(model), result, draws=100) + 3
    ax = nabc.plots.visual_predictive_check(result, against="age", predicted=shifted, ax=Figure().subplots())
    (outside,) = (line for line in ax.lines if line.get_label() == "outside")
    assert 3 * len(ax.lines[1].get_xdata()) == len(outside.get_xdata())
    nabc.plots.report(result, tmp_path / "run.html")
    assert "of_site, by group" in (tmp_path / "run.html").read_text()


@pytest.mark.parametrize("seed", range(20))
def test_bins_hold_every_row_in_order_and_span_no_wide_gap(seed):
    rng = np.random.default_rng(seed)
    x = np.round(rng.choice(rng.lognormal(0, 1.5, 8), 150) * rng.normal(1, 0.01, 150), seed % 4)
    bins = bins_along(x, 8, 20)
    assert sorted(np.concatenate(bins)) == list(range(150))
    assert all(x[low].max() < x[high].min() for low, high in zip(bins, bins[1:], strict=False))
    assert all(np.diff(x[rows]).max(initial=0) <= 0.1 * np.ptp(x) for rows in bins)


def test_a_group_at_a_far_covariate_raises_no_alarm_with_exact_residuals():
    rng = np.random.default_rng(0)
    exposure = np.repeat(rng.standard_t(4, 300), 3)
    design = {"covariates": {"exposure": exposure}, "groups": np.repeat(np.arange(300), 3)}
    prior = {"level": nabc.PerGroup(lambda covariates: dist.Normal(covariates["exposure"], 1.0))}
    problem = nabc.Problem(prior, lambda key, theta: dist.Normal(theta["level"]).sample(key, (3,)), exposure, **design)
    model = SimpleNamespace(context=SimpleNamespace(lags=(), width=0), columns=[SimpleNamespace(source=0)])
    verdicts = [
        residual_verdicts(problem.row_target(), model, rng.normal(size=(300, 3, 1)), None)[1] for _ in range(100)
    ]
    assert sum(not verdict.passed for verdict in verdicts) <= 5


def test_members_that_agree_on_the_total_by_chance_still_give_the_evidence_an_error():
    """Each of 50 groups errs by 0.1 under one member and by -0.1 under the other, in signs that cancel."""
    errors = 0.1 * np.resize([1.0, -1.0], 50)[:, None] * [1, -1]
    draws = PosteriorDraws({}, None, np.zeros((10, 50, 1)), np.tile(errors, (10, 1, 1)))
    variance = 50 * (SHARED_ERROR * 0.1) ** 2
    assert error_of_log_evidence(draws, Parts(rows=object())) == pytest.approx(np.hypot(variance**0.5, variance / 2))
