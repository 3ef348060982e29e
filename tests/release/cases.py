"""The problems behind the stored files. A checkpoint fits its own problem alone, so never change one."""

import contextlib
import io
import json
import warnings
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from experiments import demo
from nabc_jax.cli.main import main

FILES = Path(__file__).parent / "files"
N = 20
WAITS = -np.log((np.arange(N) + 0.5) / N)
WAITS /= WAITS.mean()
PILOT, SHARE = 1000, 0.2  # of standard ABC
SEEN = []  # every scale that a host simulator was given


def stored(name):
    return json.loads((FILES / f"{name}.json").read_text("utf-8"))


def waits(key, theta, size):
    return theta["scale"] * jax.random.exponential(key, (size,))


def host_waits(rng, theta, size):
    SEEN.append(theta["scale"])
    return rng.exponential(theta["scale"], size)


def two_waits(key, theta, size):
    return jnp.stack([theta["scale"], theta["share"]]) * jax.random.exponential(key, (size, 2))


def host_two_waits(rng, theta, size):
    SEEN.append(theta["scale"])
    return rng.exponential([theta["scale"], theta["share"]], (size, 2))


@cache
def problem(kind, host):
    """Exponential waits: "one" scale, the same by "standard" ABC, or "two" scales with a test each."""
    if kind == "two":
        prior = {"scale": dist.LogUniform(0.2, 5.0), "share": dist.Beta(2.0, 5.0)}
        tests = {"first": nabc.Rate(lambda data: data[:, 0]), "second": nabc.Rate(lambda data: data[:, 1])}
        simulate = nabc.HostSimulator(host_two_waits) if host else two_waits
        return nabc.Problem(prior, simulate, np.stack([WAITS, 0.4 * WAITS], axis=1), tests)
    test = nabc.Rate() if kind == "one" else nabc.StandardABC(jnp.mean, acceptance_rate=SHARE, pilot=PILOT)
    simulate = nabc.HostSimulator(host_waits) if host else waits
    return nabc.Problem({"scale": dist.Uniform(0.2, 4.0)}, simulate, WAITS, {"rate": test})


OPTIONS = {
    "rejection": {"draws": 400},
    "smc": {"draws": 600, "population": 100},
    "mcmc": {"draws": 2000, "chains": 2, "warmup": 50, "population": 100},
}


class Cut(NamedTuple):
    """A run that was cut short in `phase`."""

    sampler: str
    phase: str
    kind: str
    host: bool
    acceptance: str = "test"

    @property
    def name(self):
        return f"{self.sampler}_{self.phase}_{'host' if self.host else 'jax'}"

    def run(self, **more):
        options = OPTIONS[self.sampler] | {"acceptance": self.acceptance} | more
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nabc.NabcWarning)
            return getattr(nabc, self.sampler)(0, problem(self.kind, self.host), **options)


CUTS = [
    Cut("rejection", "last", "one", host=False),
    Cut("rejection", "last", "one", host=True, acceptance="smooth"),
    Cut("rejection", "tuning", "standard", host=False),
    Cut("smc", "tuning", "standard", host=True),
    Cut("smc", "early", "two", host=False),
    Cut("smc", "early", "one", host=True),
    Cut("smc", "last", "one", host=False, acceptance="smooth"),
    Cut("mcmc", "early", "one", host=False),
    Cut("mcmc", "early", "two", host=True),
    Cut("mcmc", "chains", "two", host=False),
    Cut("mcmc", "chains", "one", host=True),
]

COMMANDS = {
    "coal": "fit exponential {data}/coal_intervals.csv --column interval_days --out {out}/coal.nc",
    "nile": "fit ma1 {data}/nile.csv --column volume --difference --out {out}/nile.nc",
    "chains": "fit exponential {data}/coal_intervals.csv --column interval_days --sampler mcmc --draws 500 --exact",
    "report": "report {files}/rate_rejection.nc --out {out}/report.html",
    "calibrate": "calibrate rate --n 20",
}


def command(name, out):
    """What one of the commands prints with --json."""
    places = {"data": files("nabc_jax") / "data", "files": FILES, "out": out}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*(word.format(**places) for word in COMMANDS[name].split()), "--json"]) == 0
    return json.loads(printed.getvalue())


def demo_fit(out):
    demo.demonstrate(out / "demo")
    return nabc.load(out / "demo" / "coal.nc")
