"""Covariates, groups, saved likelihoods and predictions, from one long table."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

MODEL = """
import nabc_jax as nabc
from scipy import stats
prior = {"a": stats.norm(0, 1)}
@nabc.HostSimulator
def simulate(rng, theta, covariates):
    return rng.normal(theta["a"] + (covariates["arm"] == "new"), 0.5)
"""
POOLED = "--prior a=pergroup(normal(m,0.7)) --prior m=normal(0,0.7)"


@pytest.fixture
def visits(nabc):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"who": np.tile(["ann", "bo", "cy"], 8), "arm": np.repeat(["old", "new"], 12)})
    frame["y"] = np.tile([-0.6, 0.1, 0.8], 8) + (frame.arm == "new") + 0.5 * rng.normal(size=24)
    frame.to_csv("visits.csv", index=False)
    Path("model.py").write_text(MODEL)
    return frame


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "takes covariates, so name them with --covariates"),
        ("--covariates arm,dose", "no column 'dose'"),
        ("--covariates arm --group person", "no column 'person'"),
        ("--covariates arm,y", "no numeric column left"),
        ("--covariates arm --group Arm", "as a covariate and again as the group"),
        (f"--covariates arm {POOLED}", "name their column with --group"),
        ("--covariates arm --prior m=normal(0,1)", "no parameter 'm'"),
        ("--covariates arm --difference", "--difference leaves a row fewer"),
        ("--robust --sampler smc", "--robust is for indirect"),
        ("--learn image", "--learn must be"),
    ],
)
def test_mistakes_are_named(nabc, visits, options, cause):
    nabc(f"fit model.py visits.csv {options}").assert_refused(cause)


def test_a_missing_label_is_named_by_its_line(nabc, visits):
    visits.assign(who=visits.who.mask(visits.index == 4)).to_csv("visits.csv", index=False)
    nabc("fit model.py visits.csv --covariates arm --group who").assert_refused("line 6: the column 'who' has no label")


def test_simulate_takes_a_design(nabc, visits):
    nabc("simulate model.py --set a=5").assert_refused("--design FILE")
    made = pd.read_csv(io.StringIO(nabc("simulate model.py --set a=5 --design visits.csv --covariates arm").out))
    assert made.arm.equals(visits.arm)
    assert stats.kstest((made.value - 5 - (made.arm == "new")) / 0.5, "norm").pvalue > 1e-3


@pytest.mark.slow
def test_stored_rows_are_learnt_once_and_then_fit_and_predict_groups(nabc, visits):
    rng = np.random.default_rng(1)
    number = np.repeat(np.arange(1200), rng.integers(4, 12, 1200))
    rows = pd.DataFrame({"simulation": number, "a": rng.normal(0, 1.2, 1200)[number]})
    rows["arm"] = rng.choice(["old", "new"], len(rows))
    rows["y"] = rows.a + (rows.arm == "new") + 0.5 * rng.normal(size=len(rows))
    rows.to_csv("rows.csv", index=False)
    line = f"learn table visits.csv --table rows=rows.csv --covariates arm --group who --kind independent {POOLED}"
    learnt = nabc(f"{line} --out learnt.npz --json").json
    assert (learnt["parameters"], learnt["covariates"], learnt["simulations"]) == (["a"], ["arm"], 1200)
    for command in ("report", "propose"):
        nabc(f"{command} learnt.npz").assert_refused("holds a likelihood")

    pd.concat([visits, pd.DataFrame([{"who": "bo", "arm": "old", "y": 4.5}])]).to_csv("wild.csv", index=False)
    found = nabc(f"fit learnt.npz wild.csv --group who --robust {POOLED} --draws 1000 --out run.nc --json").json
    assert found["groups"] == ["ann", "bo", "cy"]
    assert np.flatnonzero(np.array(found["outliers"]) > 0.5).tolist() == [24]
    covariance = np.linalg.inv(np.linalg.inv(0.49 * (np.eye(3) + 1)) + 32 * np.eye(3))
    means = covariance @ (4 * (visits.y - (visits.arm == "new")).groupby(visits.who).sum())
    for who, mean, sd in zip(found["groups"], means, np.diag(covariance) ** 0.5, strict=True):
        assert found["parameters"][f"a[{who}]"]["mean"] == pytest.approx(mean, abs=0.5 * sd)
        assert found["parameters"][f"a[{who}]"]["sd"] == pytest.approx(sd, rel=0.25)

    Path("new.csv").write_text("arm,who\nnew,cy\nold,dee\nold,ann\n")
    for model in ("learnt.npz", "model.py --covariates arm"):
        made = pd.read_csv(io.StringIO(nabc(f"predict {model} wild.csv run.nc --new new.csv").out))
        assert list(made) == ["draw", "row", "who", "arm", "y"]
        by_person = made.groupby("who").y
        assert by_person.mean()[["ann", "cy"]].tolist() == pytest.approx([means[0], means[2] + 1], abs=0.15)
        assert by_person.std()["dee"] == pytest.approx((0.25 + 0.49 + 0.49 / 4) ** 0.5, rel=0.15)
    nabc("predict learnt.npz visits.csv run.nc").assert_refused("a fit of other data")
    nabc("predict learnt.npz wild.csv run.nc --ahead 1 --new new.csv").assert_refused("for each fitted group")
    Path("new.csv").write_text("arm,who\nnew,cy\nold,bo\nold,ann\n")
    ahead = pd.read_csv(io.StringIO(nabc("predict learnt.npz wild.csv run.nc --ahead 1 --new new.csv").out))
    assert ahead.row[:3].tolist() == [9, 10, 9]
    assert ahead.groupby("who").y.mean().tolist() == pytest.approx(means + [0, 0, 1], abs=0.15)
    proposed = pd.read_csv(io.StringIO(nabc("propose run.nc").out))
    assert list(proposed) == ["a"] and proposed.a.min() < means.min() - 0.5 and proposed.a.max() > means.max() + 0.5
