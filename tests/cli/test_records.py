"""Tables as they come from a study: NONMEM's records, a log of trials, and one table in every format of file."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from table_forms import shuffled_rows, study

from nabc_jax.cli.job import Job
from nabc_jax.cli.reading import observed_in
from nabc_jax.data.table import DataTable
from nabc_jax.tables.table import read_table

KINETICS = """
import numpy as np, nabc_jax as nabc
from scipy import stats
prior = {"rate": nabc.PerGroup(stats.uniform(0.05, 0.35))}
summaries = nabc.Learned("independent")
def curve(rate, time, dose):
    since = np.subtract.outer(time, time)
    return ((since > 0) * np.exp(-rate * np.abs(since))) @ dose
@nabc.HostSimulator
def simulate(rng, theta, covariates):
    return rng.normal(curve(theta["rate"], covariates["TIME"], covariates["AMT"]), 0.3)
"""
CHOICES = """
import numpy as np, nabc_jax as nabc
from scipy import stats
prior = {"bias": stats.uniform(0, 1), "skill": stats.uniform(0, 1)}
summaries = nabc.Learned("independent")
@nabc.HostSimulator
def simulate(rng, theta, covariates):
    side = np.where(rng.random(len(covariates["cued"])) < theta["bias"], "right", "left")
    return {"answer": side, "correct": rng.random(len(side)) < np.where(covariates["cued"], theta["skill"], 0.5)}
"""


def test_a_nonmem_table_is_fitted_as_it_is(nabc):
    Path("model.py").write_text(KINETICS)
    model = {}
    exec(KINETICS, model)
    rng = np.random.default_rng(0)
    time = np.array([0.0, 2, 4, 8, 12, 14, 16, 20])
    grid = np.linspace(0.05, 0.4, 400)
    lines, exact = ["#ID TIME AMT DV EVID MDV"], []
    for person, amounts in enumerate([(4, 4), (5, 8), (8, 5), (7, 7)], 1):
        dose = np.zeros(8)
        dose[::4] = amounts
        level = rng.normal(model["curve"](0.15, time, dose), 0.3).round(3)
        for at, amount, value in zip(time, dose, level, strict=True):
            blank = "0" if person % 2 else "."
            lines.append(f"{person} {at} {amount} {blank} 1 1" if amount else f"{person} {at} . {value} 0 0")
        squares = np.array([np.sum((level - model["curve"](rate, time, dose))[dose == 0] ** 2) for rate in grid])
        weights = np.exp(-(squares - squares.min()) / 0.18)
        mean = np.average(grid, weights=weights)
        exact.append((mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5))
    Path("doses.txt").write_text("\n".join(lines))
    done = nabc("fit model.py doses.txt --covariates TIME,AMT --group ID --simulations 2000 --draws 500 --json")
    assert "Data: DV" in done.err
    for person, (mean, sd) in enumerate(exact, 1):
        found = done.json["parameters"][f"rate[{person}]"]
        assert found["mean"] == pytest.approx(mean, abs=0.6 * sd)
        assert found["sd"] == pytest.approx(sd, rel=0.3)


def test_a_log_of_trials_is_fitted_as_it_is(nabc):
    Path("model.py").write_text(CHOICES)
    rng = np.random.default_rng(0)
    cued, right, correct = np.arange(60) % 2 == 0, rng.random(60) < 0.75, rng.random(60) < 0.7
    lines = [
        f"main,{str(c).upper()},{'right' if r else 'left'},{str(k).upper()}"
        for c, r, k in zip(cued, right, correct, strict=True)
    ]
    lines[30:30] = ["pause,,,"]
    Path("trials.csv").write_text("\n".join(["part,cued,answer,correct", "instructions,,,", *lines]))
    done = nabc("fit model.py trials.csv --covariates cued --simulations 1500 --draws 500 --json --out run.nc")
    assert (
        "Data: answer, correct" in done.err and "skipped lines 2, 33" in done.err and "'part' is left out" in done.err
    )
    for name, successes in (("bias", right), ("skill", correct[cued])):
        exact = stats.beta(1 + successes.sum(), 1 + np.sum(~successes))
        assert done.json["parameters"][name]["mean"] == pytest.approx(exact.mean(), abs=0.5 * exact.std())
    predicted = pd.read_csv(io.StringIO(nabc("predict model.py trials.csv run.nc --draws 100").out))
    assert len(predicted) == 6000
    assert np.mean(predicted["answer"] == "right") == pytest.approx(right.mean(), abs=0.05)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "npz"])
@pytest.mark.parametrize("seed", range(3))
def test_every_format_of_a_study_gives_the_same_table(suffix, seed, tmp_path):
    rng = np.random.default_rng(seed)
    columns = study(rng)
    days = columns["wait"] / np.timedelta64(1, "D")
    rows = shuffled_rows(rng, columns)
    frame = pd.DataFrame(columns).iloc[rows].reset_index(drop=True)
    path = tmp_path / f"study.{suffix}"
    if suffix == "npz":
        np.savez(path, **{name: values[rows] for name, values in columns.items()})
    elif suffix == "parquet":
        day = [frame["day"], frame["day"].dt.date, frame["day"].dt.to_period("D")][seed]
        frame.assign(day=day, arm=frame["arm"].astype("category")).to_parquet(path)
    elif suffix == "xlsx":
        frame.assign(wait=days[rows]).to_excel(path, index=False)
    else:
        frame.assign(wait=days[rows]).to_csv(path, sep="\t" if suffix == "tsv" else ",", index=seed == 1)
    job = Job("model.py", read_table(path), covariates="day,arm,wet,wait", group="site")
    model = type("Model", (), {"simulate": None, "read": None, "allows_missing": True, "latent": ()})
    seen = observed_in(job, model)
    table = DataTable.of(seen.data, seen.covariates, seen.groups, by_rows=True).in_time_order(seen.times)
    np.testing.assert_array_equal(table.observed, columns["level"])
    np.testing.assert_array_equal(table.times, columns["day"])
    assert table.groups.tolist() == columns["site"].tolist()
    assert table.covariates["arm"].tolist() == columns["arm"].tolist()
    np.testing.assert_array_equal(table.covariates["wet"], columns["wet"])
    np.testing.assert_allclose(table.covariates["wait"], days)
