"""`indirect`, stored tables and model choice on the command line."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nabc_jax import InputError
from nabc_jax.cli.method import chosen

MODEL = """
import numpy as np, nabc_jax as nabc
from scipy import stats
prior = {{"mu": stats.norm(0, {sd})}}
simulate = nabc.HostSimulator(lambda rng, theta: theta["mu"] + 0.5 * rng.normal(size=1))
"""


def test_a_released_command_still_selects_smc(tmp_path):
    stored = Path(shutil.copy(Path(__file__).parents[1] / "data" / "checkpoint_format_1_smc.npz", tmp_path))
    assert chosen(None, "indirect", {"draws": 10, "checkpoint": tmp_path / "new.npz"}) == "indirect"
    for options in ({"checkpoint": stored}, {"acceptance": "test"}, {"headroom": 2}, {"max_simulations": 9}):
        assert chosen(None, "indirect", options) == "smc"
    with pytest.raises(InputError, match="--simulations is for indirect"):
        chosen("smc", "indirect", {"simulations": 9})


def test_a_prior_may_depend_on_another_parameter(nabc):
    out = nabc("propose --count 4000", "--prior", "mu=normal(3,sqrt(v))", "--prior", "v=uniform(1,9)").out.splitlines()
    variance, mu = np.loadtxt(out[1:], delimiter=",").T
    assert out[0] == "v,mu" and stats.kstest((mu - 3) / np.sqrt(variance), "norm").pvalue > 1e-3
    nabc("propose --count 5").assert_refused("either a run, or --prior")


@pytest.mark.slow
def test_two_rounds_of_propose_and_fit(nabc):
    rng, files = np.random.default_rng(0), []
    Path("seen.csv").write_text("x\n1.3\n")
    for number, source in enumerate(["--prior mu=normal(0,2)", "run.nc"]):
        assert nabc(f"propose {source} --count 1500 --out rows.csv").status == 0
        mu = np.loadtxt("rows.csv", skiprows=1)
        lines = [f"{m + 0.5 * rng.normal()},job,{m}" for m in mu]
        Path(f"{number}.csv").write_text("\n".join(["X,note,mu", *lines, "NA,job,1.0"]))
        files += ["--table", f"simulations={number}.csv"]
        found = nabc("fit table seen.csv --prior mu=normal(0,2) --out run.nc --json", *files).json
    assert abs(mu.mean() - 1.2) < 0.3 and mu.std() < 1.2
    assert (found["sampler"], found["simulations"], found["non_finite"]) == ("indirect", 3002, 2)
    assert found["parameters"]["mu"]["mean"] == pytest.approx(1.3 * 4 / 4.25, abs=0.15 * 0.485)
    assert found["parameters"]["mu"]["sd"] == pytest.approx(0.485, rel=0.1)
    nabc("fit table seen.csv --prior nu=normal(0,2)", *files).assert_refused("no column 'nu'")


@pytest.mark.slow
def test_compare_prints_the_exact_probabilities(nabc):
    Path("seen.csv").write_text("x\n1.3\n")
    for name, sd in (("wide", 2), ("narrow", 0.3)):
        Path(f"{name}.py").write_text(MODEL.format(sd=sd))
    found, evidence = (
        nabc("compare wide.py narrow.py seen.csv --simulations 3000 --json").json,
        stats.norm.pdf(1.3, 0, np.sqrt([4.25, 0.34])),
    )
    assert found["probabilities"]["wide.py"] == pytest.approx(evidence[0] / evidence.sum(), abs=0.05)


@pytest.mark.slow
def test_compare_learns_statistics_that_tell_the_models_apart(nabc):
    """The two laws have the same mean and sd, so only the shape of the sample can choose."""
    seen, grid = np.random.default_rng(0).laplace(0, 0.5**0.5, 30), np.linspace(-4, 4, 2001)
    np.savetxt("seen.csv", seen)
    laws, evidence = {"normal": stats.norm(), "laplace": stats.laplace(0, 0.5**0.5)}, {}
    for name, law in laws.items():
        draw = f"rng.{name}(0, {law.std() / getattr(stats, law.dist.name).std()}, 30)"
        Path(f"{name}.py").write_text(MODEL.format(sd=1).replace("0.5 * rng.normal(size=1)", draw))
        evidence[name] = stats.norm.pdf(grid) @ law.pdf(seen - grid[:, None]).prod(axis=1)
    found = nabc("compare normal.py laplace.py seen.csv --learn independent --simulations 8000 --json").json
    assert found["probabilities"]["normal.py"] == pytest.approx(evidence["normal"] / sum(evidence.values()), abs=0.1)


@pytest.mark.slow
def test_a_checkpoint_is_reused_for_corrected_data(nabc):
    Path("model.py").write_text(MODEL.format(sd=2))
    Path("seen.csv").write_text("x\n1.0\n")
    assert nabc("fit model.py seen.csv --simulations 2000 --checkpoint first.npz").status == 0
    Path("seen.csv").write_text("x\n1.3\n")
    found = nabc("fit model.py seen.csv --simulations 150 --reuse first.npz --json").json
    assert found["simulations"] <= 150
    assert found["parameters"]["mu"]["mean"] == pytest.approx(1.3 * 4 / 4.25, abs=0.2 * 0.485)
    nabc("fit model.py seen.csv --reuse seen.csv").assert_refused("not a whole table or checkpoint")
