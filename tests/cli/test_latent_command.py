"""Latent states and scenarios from the command line."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

MODEL = """
import numpy as np, nabc_jax as nabc
from scipy import stats
prior = {"births": stats.uniform(1, 5)}
summaries = nabc.Learned("series")
latent = ["alive"]
@nabc.HostSimulator
def simulate(rng, theta, size, start):
    alive = (start["alive"] if start else 0) + np.cumsum(rng.poisson(theta["births"], size))
    return {"counted": rng.binomial(alive, 0.5), "alive": alive}
"""


def table(done):
    assert done.status == 0, done.err
    return pd.read_csv(io.StringIO(done.out))


def test_a_model_file_gives_paths_scenarios_and_a_report(nabc):
    Path("model.py").write_text(MODEL)
    assert nabc("simulate model.py --size 12 --set births=3 --out truth.csv").status == 0
    truth = pd.read_csv("truth.csv")
    done = nabc("fit model.py truth.csv --simulations 1000 --draws 400 --json --out run.nc")
    assert "Data: counted\n" in done.err
    found = done.json["latent"]["alive"]
    assert np.all(np.abs(truth["alive"] - found["mean"]) < 4 * np.array(found["sd"]))
    paths = table(nabc("latent run.nc --draws 400"))
    assert list(paths) == ["draw", "row", "alive", "births"]
    np.testing.assert_allclose(paths.groupby("row")["alive"].mean(), found["mean"])

    none = table(nabc("predict model.py truth.csv run.nc --rewind 4 --ahead 6 --do births=0 --latent --draws 400"))
    assert none["row"].unique().tolist() == list(range(9, 15))
    np.testing.assert_allclose(none.groupby("row")["alive"].mean(), found["mean"][7])
    twice = table(nabc("predict model.py truth.csv run.nc --ahead 20 --do births=2*births --latent"))
    growth = twice.groupby("row")["alive"].mean().diff().mean()
    assert growth == pytest.approx(2 * done.json["parameters"]["births"]["mean"], rel=0.03)
    nabc("predict model.py truth.csv run.nc --ahead 2 --do births=births/2").assert_refused("--do")
    assert nabc("report run.nc --out run.html").status == 0 and "<h2>Latent values</h2>" in Path("run.html").read_text()


def test_rewound_rows_have_the_numbers_and_the_dates_of_the_file(nabc):
    Path("model.py").write_text(MODEL)
    days = pd.date_range("2024-05-01", periods=10).strftime("%Y-%m-%d")
    pd.DataFrame({"day": days, "counted": np.arange(1, 11) * 3 // 2}).drop(index=7).to_csv("seen.csv", index=False)
    assert nabc("fit model.py seen.csv --simulations 1000 --draws 400 --out run.nc").status in (0, 1)
    paths = table(nabc("latent run.nc --draws 1"))
    made = table(nabc("predict model.py seen.csv run.nc --rewind 4 --ahead 5 --draws 1"))
    assert made["time"].tolist() == [*days[6:], "2024-05-11"]
    np.testing.assert_array_equal(made["row"], [7, np.nan, 8, 9, 10])
    assert paths.set_index("row")["time"][[7, 8, 9]].tolist() == made["time"][[0, 2, 3]].tolist()


def test_a_simulator_in_another_language_writes_more_columns(nabc):
    rng = np.random.default_rng(0)
    rate = np.repeat(rng.uniform(1, 9, 1200), 10)
    ill = rng.poisson(rate)
    rows = {"simulation": np.repeat(np.arange(1200), 10), "rate": rate, "ill": ill, "cases": rng.binomial(ill, 0.5)}
    pd.DataFrame(rows).to_csv("rows.csv", index=False)
    cases = rng.poisson(2.5, 10)
    pd.DataFrame({"cases": cases}).to_csv("cases.csv", index=False)
    line = "fit table cases.csv --table rows=rows.csv --prior rate=uniform(1,9) --learn independent --draws 1000"
    assert nabc(f"{line} --latent ill --out run.nc").status == 0
    paths = table(nabc("latent run.nc"))
    unreported = paths["ill"] - np.tile(cases, 1000)  # which is Poisson, with half the rate
    assert unreported.min() == 0 and unreported.mean() == pytest.approx(paths["rate"].mean() / 2, rel=0.08)
    nabc(f"{line} --latent well").assert_refused("'well'")
