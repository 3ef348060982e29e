from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nabc_jax.plots import page

WAITS = np.random.default_rng(0).exponential(100, 40)
HOST = """import numpyro.distributions as dist, nabc_jax as nabc
from neighbour import draw
prior = {"scale": dist.Uniform(10, 300)}
summaries = {"rate": nabc.Rate()}
simulate = nabc.HostSimulator(draw)
"""


@pytest.fixture(autouse=True)
def files(nabc):
    np.savetxt("waits.csv", WAITS)
    Path("host.py").write_text(HOST)
    Path("neighbour.py").write_text("def draw(rng, theta, size):\n    return rng.exponential(theta['scale'], size)\n")


@pytest.mark.parametrize(
    ("line", "test", "options"),
    [
        ("correlation", "Correlation", {}),
        ("mean --sd-ratio 1.5", "Mean", {"sd_ratio": 1.5}),
        ("MultivariateMean --dim 2", "MultivariateMean", {"dim": 2}),
    ],
)
def test_every_test_calibrates(nabc, line, test, options):
    import nabc_jax

    expected = nabc_jax.calibrate(getattr(nabc_jax, test), 30, **options)
    found = nabc(f"calibrate {line} --n 30 --json --plot p.png").json
    assert (found["m"], found["tau"]) == (expected.m, list(expected.tau))


def test_exact_is_printed_beside_abc(nabc, monkeypatch):
    found = nabc("fit exponential waits.csv --exact --json").json
    law = stats.invgamma(39, scale=WAITS.sum())
    assert found["exact"]["scale"]["mean"] == pytest.approx(law.mean(), abs=5 * law.std() / np.sqrt(1000))
    assert "scale, exact" in nabc("fit exponential waits.csv --exact --out run.nc").out
    drawn = []
    monkeypatch.setattr(page, "_figure", lambda caption, draw: drawn.append(draw.keywords.get("exact")) or "")
    assert nabc("report run.nc").status == 0
    (exact,) = filter(None, drawn)
    assert exact.weights @ exact.particles["scale"] == pytest.approx(found["exact"]["scale"]["mean"])


def test_normal_data_are_fitted_with_one_parameter_fixed(nabc):
    nabc("simulate normal --set mu=5 --set sigma2=4 --size 30 --out x.csv")
    x = np.loadtxt("x.csv", skiprows=1)
    found = nabc("fit normal x.csv --set sigma2=4 --acceptance smooth --draws 2000 --json").json["parameters"]
    assert (found["sigma2"]["lower"], found["sigma2"]["upper"]) == (4, 4)
    assert found["mu"]["mean"] == pytest.approx(x.mean(), abs=5 * x.std(ddof=1) / np.sqrt(30 * 2000))


def test_a_checkpoint_resumes_on_any_workers(nabc):
    line = "fit host.py waits.csv --sampler mcmc --chains 2 --draws 300 --json"
    whole = nabc(line).json
    assert nabc(f"{line} --checkpoint c.npz --max-simulations 1500").json["stop_reason"] == "max_simulations"
    assert nabc(f"{line} --checkpoint c.npz --workers 2").json == whole and whole["draws"] == 600
    nabc(f"{line} --checkpoint c.npz --seed 1").assert_refused("another problem")


def test_a_dask_scheduler_gives_the_same_draws(nabc):
    from distributed import LocalCluster

    line = "fit host.py waits.csv --draws 100 --json"
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert nabc(line, "--scheduler", cluster.scheduler_address).json == nabc(line).json


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit exponential waits.csv --chains 2", "--sampler mcmc"),
        ("fit exponential waits.csv --workers 0", "--workers"),
        ("fit exponential waits.csv --checkpoint waits.csv", "overwrite the input"),
        ("fit exponential waits.csv --checkpoint r.nc --out ./r.nc", "different files"),
        ("fit exponential waits.csv --table sizes=waits.csv", "takes no --table"),
        ("fit exponential waits.csv --set scale=3 --prior scale=uniform(1,2)", "not both"),
        ("fit host.py waits.csv --exact", "no log_likelihood"),
        ("calibrate multivariate-mean --n 30", "needs dim"),
        ("calibrate multivariate-mean --n 3 --dim 3", "at least 4"),
        ("calibrate rate --n 30 --sd-ratio 2", "does not apply"),
    ],
)
def test_bad_options(nabc, line, cause):
    nabc(line).assert_refused(cause)


def test_slips_of_the_command_line_are_named(nabc):
    nabc("fit waits.csv host.py").assert_refused("nabc fit MODEL FILE")
    nabc("fit exponential waits.csv --out run.html").assert_refused("nabc report")
    Path("two.py").write_text(HOST.replace("nabc.Rate()", "nabc.Rate(lambda data: data['ward'])"))
    nabc("fit two.py waits.csv").assert_refused("define observed(table)")


def test_headroom_sets_the_values_that_a_mean_test_gets(nabc):
    import nabc_jax

    assert nabc("fit normal waits.csv --headroom 5 --draws 20 --out run.nc").status == 0
    assert nabc_jax.load("run.nc").info["size"] == 5 * nabc_jax.calibrate(nabc_jax.Mean, len(WAITS)).m
    nabc("fit exponential waits.csv --headroom 5").assert_refused("has none")
    nabc("fit normal waits.csv --headroom nan").assert_refused("from 1 up")
