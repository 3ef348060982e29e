"""The problems behind `files/format_2/`. A checkpoint fits its own problem alone, so never change one."""

import contextlib
import io
import json
import warnings
from functools import cache
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc
from nabc_jax.cli.main import main

FILES = Path(__file__).parent / "files" / "format_2"
N = 12
NOISE = stats.norm.ppf((np.arange(N) + 0.5) / N)[[5, 11, 2, 7, 0, 9, 4, 6, 1, 10, 8, 3]]
LEVELS = 0.8 + NOISE  # what the normal models observed
GRID = np.linspace(-5, 5, 4001)
SEEN = []  # every value of mu that a host simulator was given
BUDGET = 1200


def stored(name):
    return json.loads((FILES / f"{name}.json").read_text("utf-8"))


def levels(rng, theta):
    SEEN.append(theta["mu"])
    return theta["mu"] + rng.normal(size=N)


def level(rng, theta):
    return levels(rng, theta).mean(keepdims=True)


def traced_level(key, theta):
    return theta["mu"] + jax.random.normal(key, (1,)) / N**0.5


def two_sided(rng, theta):
    """Two narrow peaks, which no normal law fits. Far below the data, it fails."""
    SEEN.append(theta["mu"])
    return None if theta["mu"] < -3 else theta["mu"] + rng.choice([-1.0, 1.0], 1) + 0.2 * rng.normal(size=1)


def many_weak(rng, theta):
    """Many statistics that each say little, and a count."""
    data = {"weak": theta["mu"][0] + 3 * rng.normal(size=N), "other": theta["mu"][1] + rng.normal()}
    return data | {"count": rng.poisson(theta["rate"])}


def table(rows=BUDGET):
    """From quantiles, so that it rests on no generator."""
    mu = stats.norm.ppf((np.arange(rows) + 0.5) / rows, 0, 2)
    noise = stats.norm.ppf((np.arange(rows) * (5**0.5 - 1) / 2 + 0.25) % 1)
    return mu, mu + noise / N**0.5


@cache
def problem(name):
    prior, host = {"mu": dist.Normal(0.0, 2.0)}, nabc.HostSimulator
    if name in ("independent", "series", "vector"):
        return nabc.Problem(prior, host(levels), LEVELS, nabc.Learned(name))
    if name == "table":
        mu, x = table()
        return nabc.Problem(prior, nabc.Table({"mu": mu}, {"x": x}), {"x": 0.8})
    if name == "tilted":
        prior = {"mu": dist.Normal(np.zeros(2), 1.0), "rate": dist.Gamma(4.0, 1.0)}
        observed = {"weak": 0.5 + 3 * NOISE, "other": -0.4, "count": 3}
        return nabc.Problem(prior, host(many_weak), observed, nabc.Statistics())
    simulate = {"statistics": host(level), "traced": traced_level, "flexible": host(two_sided)}[name]
    return nabc.Problem(prior, simulate, np.array([0.8]), nabc.Statistics())


def density(name):
    """The exact posterior of mu on `GRID`, up to a factor."""
    likelihood = stats.norm.pdf(0.8, GRID, N**-0.5)
    if name == "flexible":
        likelihood = stats.norm.pdf(0.8, GRID - 1, 0.2) + stats.norm.pdf(0.8, GRID + 1, 0.2)
    return likelihood * stats.norm.pdf(GRID, 0, 2)


INDIRECT = ["statistics", "independent", "series", "vector", "table", "flexible", "tilted"]
# Each run of `indirect` that was cut short, as its problem and where: in a round, in the last check, or not at all.
CUTS = ["statistics_round", "statistics_check", "statistics_done", "independent_round", "series_check", "vector_round"]
CUTS += ["table_done"]
SMC_CUTS = ["statistics_tuning", "traced_stages"]


def indirect(name, **more):
    options = {"simulations": BUDGET, "draws": 200} | more
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        return nabc.indirect(0, problem(name), **options)


def smc(name, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        return nabc.smc(0, problem(name), **{"draws": 200, "population": 100} | more)


MODEL = """
import nabc_jax as nabc
from scipy import stats
prior = {{"mu": stats.norm(0, {sd})}}
simulate = nabc.HostSimulator(lambda rng, theta: theta["mu"] + 0.5 * rng.normal(size=1))
"""
COMMANDS = {
    "table": "fit table {out}/seen.csv --table simulations={out}/table.csv --prior mu=normal(0,2) --draws 200",
    "compare": "compare wide.py narrow.py seen.csv --simulations 400",
    "report": "report {files}/statistics.nc --out {out}/report.html",
}


def command(name, out):
    """What one of the commands prints with --json."""
    (out / "seen.csv").write_text("x\n0.8\n")
    np.savetxt(out / "table.csv", np.column_stack(table(400)), delimiter=",", header="mu,x", comments="")
    for model, sd in (("wide", 2), ("narrow", 0.5)):
        (out / f"{model}.py").write_text(MODEL.format(sd=sd))
    with contextlib.chdir(out), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*(word.format(files=FILES, out=out) for word in COMMANDS[name].split()), "--json"]) == 0
    return json.loads(printed.getvalue())
