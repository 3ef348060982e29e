import os
import signal
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nabc_jax.cli import runtime
from nabc_jax.results.result import load
from nabc_jax.storage import compilation_cache

COAL = np.loadtxt(files("nabc_jax") / "data/coal_intervals.csv", delimiter=",", skiprows=1)[:, 2]
MODEL = """import os, jax, numpyro.distributions as dist, nabc_jax as nabc
prior = {"scale": dist.Uniform(10, 300)}
summaries = {"rate": nabc.Rate()}
def simulate(key, theta, size):
    return theta["scale"] * jax.random.exponential(key, (size,))
"""
HOST = """def draw(rng, theta, size):
    return rng.exponential(theta["scale"], size)
simulate = nabc.HostSimulator(draw)
"""


@pytest.fixture(autouse=True)
def coal(nabc):
    np.savetxt("coal.csv", COAL, "%d", header="days", comments="")


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "nabc_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in ("fit", "calibrate", "simulate"))
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "matplotlib"}


def test_calibrate(nabc):
    found = nabc("calibrate variance --n 60 --json --plot p.png").json
    assert (found["m"], found["kl"]) == (107, pytest.approx(0.008428, rel=1e-3))
    assert np.diff(stats.chi2.cdf(60 * np.array(found["critical"]), 106)) == pytest.approx(0.9)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert "[0.588" in nabc("calibrate Variance --n 6e1 --m 108").out


def test_fit_gives_the_exact_posterior_and_saves_it(nabc):
    run = nabc("fit exponential coal.csv --acceptance smooth --json --out r.nc")
    found, exact = run.json["parameters"]["scale"], stats.invgamma(121, scale=COAL.sum())
    assert (run.status, run.json["n_observed"], run.json["stop_reason"]) == (0, 122, "completed")
    assert found["mean"] == pytest.approx(exact.mean(), abs=5 * exact.std() / np.sqrt(run.json["ess"]))
    assert found == load("r.nc").statistics()["scale"]
    printed = run.err.splitlines()[0].removeprefix("Prior: ")
    assert nabc("fit exponential coal.csv --acceptance smooth --json --prior", printed).json == run.json


def test_simulated_data_beyond_float32_are_fitted_in_float64(nabc):
    assert nabc("simulate exponential --set scale=1e50 --size 122 --seed 3 --out s.csv").status == 0
    assert nabc("simulate exponential --set scale=1e50 --size 122 --seed 3").out == Path("s.csv").read_text()
    run = nabc("fit exponential s.csv --draws 500 --json")
    assert (run.status, run.json["x64"], run.err.count("float64")) == (0, True, 1)
    found = run.json["parameters"]["scale"]
    assert found["mean"] == pytest.approx(1e50, abs=5 * found["sd"])


def test_a_prior_that_misses_exits_1_with_strict_json(nabc):
    Path("t.csv").write_text("A title\n\n" + "".join(f"{a},{b}\n" for a, b in [("id", "x"), *enumerate(COAL)]))
    run = nabc("fit exponential t.csv --column X --prior scale=uniform(1,2) --max-simulations 1e4 --json")
    assert (run.status, run.json["stop_reason"]) == (1, "max_simulations")
    assert run.json["parameters"]["scale"]["mean"] is None
    assert "title" in run.err
    assert run.err.count("Warning: The run reached") == 1


def test_a_users_model_may_print_and_read_the_table(nabc):
    noise = "print('one'); os.system('echo two')\ndef observed(table):\n    return table.numbers('days')\n"
    Path("model.py").write_text(MODEL + noise)
    run = nabc("fit model.py coal.csv --draws 500 --json")
    assert run.json["parameters"]["scale"]["mean"] == pytest.approx(117, abs=5 * 10.8 / np.sqrt(500))
    assert {"one", "two"} <= set(run.err.split())
    assert len(nabc("simulate model.py --set scale=2 --size 5").out.splitlines()) == 6
    nabc("fit model.py coal.csv --column days").assert_refused("reads its own columns")
    nabc("fit model.py coal.csv --out model.py").assert_refused("overwrite the input")


def test_ctrl_c_prints_and_saves_the_draws_so_far(nabc, request):
    # A shell makes its background jobs ignore SIGINT, and the fit would then run on for minutes.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    interrupt = """import itertools, signal
calls = itertools.count()
def interrupted(rng, theta, size):
    if next(calls) == 5000:
        signal.raise_signal(signal.SIGINT)
    return draw(rng, theta, size)
simulate = nabc.HostSimulator(interrupted)
"""
    Path("model.py").write_text(MODEL + HOST + interrupt)
    run = nabc("fit model.py coal.csv --draws 1e5 --out r.nc")
    assert (run.status, load("r.nc").stop_reason) == (130, "interrupted")
    assert len(load("r.nc").weights) > 0
    assert load("r.nc").summary().startswith(run.out.strip())


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (MODEL + "def f(:\n", "model.py, line 6: SyntaxError"),
        (MODEL + "1 / 0\n", "model.py, line 6: ZeroDivisionError"),
        (MODEL + "raise SystemExit\n", "model.py, line 6: SystemExit"),
        (MODEL.replace('theta["scale"]', 'theta["s"]'), "model.py, line 5: "),
        (MODEL + HOST.replace('"scale"', '"s"'), "model.py, line 7: "),
        (MODEL + "del prior\n", "lacks prior"),
        (MODEL + "observed = [1, 2]\n", "observed must be a function"),
    ],
    ids=range(7),
)
def test_errors_in_a_users_model(nabc, source, cause):
    Path("model.py").write_text(source)
    nabc("fit model.py coal.csv").assert_refused(cause)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit", "MODEL"),
        ("fit weibull coal.csv", "exponential"),
        ("fit none.py coal.csv", "Cannot read none.py"),
        ("fit exponential none.csv", "none.csv"),
        ("fit exponential coal.csv --drows 3", "--drows"),
        ("fit exponential coal.csv --draws 0", "--draws"),
        ("fit exponential coal.csv --draws 1.5", "whole number"),
        ("fit exponential coal.csv --seed -1", "--seed"),
        ("fit exponential coal.csv --sampler nuts", "rejection, mcmc, smc"),
        ("fit exponential coal.csv --difference", "negative"),
        ("fit exponential coal.csv --out no/r.nc", "does not exist"),
        ("fit exponential coal.csv --out ./coal.csv", "overwrite the input"),
        ("fit exponential coal.csv --prior uniform(1,2)", "must look like"),
        ("fit exponential coal.csv --prior rate=uniform(1,2)", "no parameter 'rate'"),
        ("fit exponential coal.csv --prior scale=print(1)", "LAW among"),
        ("fit exponential coal.csv --prior scale=uniform(1,2*3)", "plain numbers"),
        ("fit exponential coal.csv --prior scale=uniform(1)", "uniform(low,high)"),
        ("fit exponential coal.csv --prior scale=uniform(2,1)", "low below high"),
        ("fit exponential coal.csv --prior scale=uniform(1,inf)", "finite"),
        ("fit exponential coal.csv --prior scale=uniform(-1,1)", "between 0 and inf"),
        ("fit exponential coal.csv --prior scale=gamma(0,1)", "above 0"),
        ("calibrate t --n 9", "variance"),
        ("calibrate variance --n 2", "at least 4"),
        ("calibrate rate --n 9 --alpha 2", "alpha"),
        ("calibrate rate --n 9 --plot p.doc", ".png"),
        ("simulate exponential --size 9", "--set scale="),
        ("simulate exponential --size 9 --set scale=-1", "between 0 and inf"),
        ("simulate exponential --size 9 --set scale=1,5", "decimal point"),
        ("simulate exponential --size 9 --set scale=1 --set scale=2", "twice"),
        ("simulate exponential --size 1e9 --set scale=1", "at most"),
    ],
)
def test_bad_input_exits_2_with_one_line(nabc, line, cause):
    run = nabc(line)
    run.assert_refused(cause)
    assert len(run.err.splitlines()) == 1


@pytest.mark.parametrize(("values", "cause"), [("5", "at least 2"), ("0 0 0", "constant"), ("-1 -2", "negative")])
def test_unfit_data(nabc, values, cause):
    Path("x.csv").write_text("\n".join(values.split()))
    nabc("fit exponential x.csv").assert_refused(cause)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("Log-Uniform(1, 9)", stats.loguniform(1, 9)),
        ("normal(1,2)", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("gamma(3,2)", stats.gamma(3, scale=0.5)),
        ("inverse_gamma(3,2)", stats.invgamma(3, scale=2)),
    ],
)
def test_priors_mean_what_the_manual_says(text, law):
    from nabc_jax.cli.assignments import choose_prior
    from nabc_jax.models.exponential import MODEL

    prior, _ = choose_prior([f"scale = {text}"], [], MODEL, COAL)
    assert float(prior["scale"].log_prob(1.5)) == pytest.approx(law.logpdf(1.5), rel=1e-5)


def test_the_cache_is_private_bounded_and_optional(tmp_path, monkeypatch):
    monkeypatch.delenv("NABC_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = compilation_cache.cache_folder()
    assert (folder.parent, folder.stat().st_mode & 0o777) == (tmp_path / "nabc_jax", 0o700)
    monkeypatch.setattr(compilation_cache, "_CACHE_BYTES", 10)
    for time in (1, 2):
        (folder / f"{time}-cache").write_text("8 bytes.")
        os.utime(folder / f"{time}-cache", (time, time))
    assert os.listdir(compilation_cache.cache_folder()) == ["2-cache"]
    folder.chmod(0o777)
    assert compilation_cache.cache_folder() is None
    for unusable in ("", "coal.csv/below"):
        monkeypatch.setenv("NABC_CACHE_DIR", unusable)
        assert compilation_cache.cache_folder() is None


def test_a_containers_quota_limits_the_cores(tmp_path):
    quota = tmp_path / "cpu.max"
    quota.write_text("50000 100000")
    assert runtime.usable_cores(quota) == 1
    quota.write_text("max 100000")
    assert runtime.usable_cores(quota) == runtime.usable_cores(tmp_path / "none")
