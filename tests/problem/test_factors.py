"""Covariates of a group, and groups of several factors, as a prior sees them. Nothing here is fitted."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import result_of
from scipy import stats

import nabc_jax as nabc
from nabc_jax.data.factors import Levels, as_one_column
from nabc_jax.problem.priors.parabolas import normal_through, probe_offsets

TABLE = pd.DataFrame({"site": list("NSNS") * 2, "person": [1, 1, 2, 2] * 2, "dose": np.arange(8.0)})
TABLE["weight"] = [60.0, 70.0, 80.0, 90.0] * 2
TABLE["climate"] = ["cold", "warm"] * 4
DRAWS = 4000


def echo(rng, theta, covariates):
    return np.full(len(covariates), theta["own"])


def problem_of(prior, simulate=echo, groups=TABLE[["site", "person"]]):
    design = {"covariates": TABLE[["dose", "weight", "climate"]], "groups": groups}
    return nabc.Problem(prior, nabc.HostSimulator(simulate), np.arange(8.0), nabc.Learned("independent"), **design)


def made_up(problem, **samples):
    info = {"groups": problem.row_target().groups.record}
    return replace(result_of({name: np.tile(x, (DRAWS, 1)).squeeze() for name, x in samples.items()}), info=info)


NESTED = {
    "mean": dist.Normal(0.0, 1.0),
    "of_site": nabc.PerGroup(
        lambda theta, covariates: dist.Normal(theta["mean"] + 50 * (covariates["climate"] == "warm"), 3.0), by="site"
    ),
    "own": nabc.PerGroup(lambda theta, covariates: dist.Normal(theta["of_site"] + covariates["weight"], 1.0)),
}


def test_predictions_are_of_a_fitted_group_a_new_one_at_a_fitted_site_or_a_new_site():
    problem = problem_of(NESTED)
    result = made_up(problem, mean=100.0, of_site=[10.0, 20.0], own=[1.0, 2.0, 3.0, 4.0])
    assert list(result.statistics())[:5] == ["mean", "of_site[N]", "of_site[S]", "own[N/1]", "own[S/1]"]
    new = pd.DataFrame({"site": list("NSEE"), "person": [2, 7, 1, 2], "weight": [80.0, 5.0, 0.0, 30.0], "dose": 0.0})
    new["climate"] = ["cold", "warm", "warm", "warm"]
    made = nabc.predict(0, problem, result, draws=DRAWS, covariates=new, groups=new[["person", "site"]])
    assert np.all(made[:, 0] == 3.0)
    for column, mean, variance in ((1, 25, 1), (2, 150, 10), (3, 180, 10)):
        assert stats.kstest(made[:, column], stats.norm(mean, variance**0.5).cdf).pvalue > 1e-3
    assert np.corrcoef(made[:, 2], made[:, 3])[0, 1] == pytest.approx(0.9, abs=4 * 0.19 / DRAWS**0.5)
    for label in ({"site": "S", "person": 2}, ("S", 2), "S/2"):
        assert np.all(nabc.predict(0, problem, result, draws=5, covariates=new[:1], groups=label) == 4.0)
    with pytest.raises(nabc.InputError, match="as in the fit"):
        nabc.predict(0, problem, result, covariates=new, groups=new[["site"]])


def test_a_value_that_is_worked_out_from_a_covariate_follows_a_new_one():
    prior = {"z": nabc.PerGroup(dist.Normal())}
    prior["own"] = nabc.PerGroup(lambda theta, covariates: dist.Delta(theta["z"] * covariates["weight"]))
    problem = problem_of(prior, groups=TABLE["weight"])
    assert problem.row_target().groups.seen == ["own"]
    result = made_up(problem, z=[1.0, 2.0, 3.0, 4.0], own=[60.0, 140.0, 240.0, 360.0])
    assert np.all(nabc.predict(0, problem, result, draws=5, covariates=TABLE[:1], groups=70.0) == 120.0)


def test_a_result_with_several_factors_labels_its_file(tmp_path):
    import xarray

    result = made_up(problem_of(NESTED), mean=0.0, of_site=[10.0, 20.0], own=[1.0, 2.0, 3.0, 4.0])
    result.save(tmp_path / "run.nc")
    assert nabc.load(tmp_path / "run.nc").statistics()["of_site[S]"]["mean"] == 20
    with xarray.open_dataset(tmp_path / "run.nc", group="posterior") as posterior:
        assert posterior["of_site"].sel(site="S").mean() == 20 and posterior["own"].sel(group="N/2").mean() == 3


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"x": nabc.PerGroup(dist.Normal(), by="ward")}, r"differs by \['ward'\]"),
        ({"x": nabc.PerGroup(lambda theta: dist.Normal(theta["of_site"]), by="person")}, "If labels repeat"),
        ({"x": nabc.PerGroup(lambda covariates: dist.Normal(covariates["dose"]))}, "'dose' differs within a group"),
        ({"x": nabc.PerGroup(lambda covariates: dist.Normal(covariates["weight"]), by="site")}, "'weight' differs"),
        ({"x": nabc.PerGroup(lambda covariates: dist.Normal(covariates["age"]))}, "no covariate 'age'"),
    ],
)
def test_a_law_that_reads_what_it_cannot_have_is_refused(entries, cause):
    with pytest.raises(nabc.InputError, match=cause):
        problem_of(NESTED | entries)


@pytest.mark.parametrize(
    ("centre", "warning"),
    [
        (lambda weight: weight - weight.mean(), "reads the covariate 'weight', which makes no difference"),
        (lambda weight: jax.numpy.log(weight - 65), "NaN at the covariates of the group 'N/1'"),
        (lambda weight: 1.0 * (weight > 75), None),
    ],
)
def test_a_covariate_that_does_nothing_or_gives_nan_is_pointed_out(centre, warning):
    law = nabc.PerGroup(lambda theta, covariates: dist.Normal(theta["slope"] * centre(covariates["weight"]), 1.0))
    notes = problem_of({"slope": dist.Normal(), "own": law}).row_target().notes
    assert [warning in note for note in notes] == ([True] if warning else [])


def test_a_fitted_person_is_not_predicted_at_another_site():
    prior = NESTED | {"own": nabc.PerGroup(lambda theta: dist.Normal(theta["of_site"]), by="person")}
    problem = problem_of(prior, groups={"site": TABLE["site"], "person": TABLE["weight"]})
    result = made_up(problem, mean=0.0, of_site=[10.0, 20.0], own=[1.0, 2.0, 3.0, 4.0])
    with pytest.raises(nabc.InputError, match="person '60' was fitted in the site 'N'"):
        nabc.predict(0, problem, result, covariates=TABLE[:1], groups=("S", 60))


def test_a_missing_label_is_named_with_its_column():
    with pytest.raises(nabc.InputError, match="'person' of groups: Row 2 has no group"):
        problem_of(NESTED, groups=TABLE[["site", "person"]].replace(2, np.nan))


LABELS = st.text("a/'\\", min_size=1, max_size=3)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(LABELS, LABELS), min_size=1, max_size=12))
def test_combinations_are_the_same_only_if_all_their_labels_are(pairs):
    column = as_one_column(dict(zip("xy", map(list, zip(*pairs, strict=True)), strict=True)))[0]
    groups = list(dict.fromkeys(pickle.loads(pickle.dumps(column))))
    assert len(groups) == len(set(pairs))
    levels = Levels.of(groups, ["y"])
    assert [levels.labels[k] for k in levels.of_groups] == [y for _, y in dict.fromkeys(pairs)]


@pytest.mark.parametrize("seed", range(5))
def test_finite_differences_recover_a_correlated_normal_law_beside_a_uniform_one(seed):
    rng = np.random.default_rng(seed)
    covariance = stats.wishart(4, np.eye(3)).rvs(random_state=rng)
    law = stats.multivariate_normal(rng.normal(size=3), covariance)
    centre, sd = np.r_[law.mean + 0.3, 0.5], np.r_[np.diag(covariance) ** 0.5 * rng.uniform(0.8, 1.2, 3), 0.3]
    mean, precision = normal_through(centre, sd, law.logpdf((centre + sd * probe_offsets(4))[:, :3]))
    np.testing.assert_allclose(mean, np.r_[law.mean, 0.5], atol=1e-8)
    np.testing.assert_allclose(np.linalg.inv(precision), jax.scipy.linalg.block_diag(covariance, 0.09), atol=1e-5)
