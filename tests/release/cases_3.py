"""The problems behind `files/format_3/`. A checkpoint fits its own problem alone, so never change one.

Each has the parameter `mu`, of which the data are a linear function plus normal noise, so its posterior is known.
"""

import contextlib
import io
import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc
from nabc_jax.cli.main import main

FILES = Path(__file__).parent / "files" / "format_3"
N = 23
BUDGET = 731
PRIOR_SD = 2.0
PERSISTENCE = 0.5  # of the series
ROW = np.arange(N)
NOISE = stats.norm.ppf((ROW + 0.5) / N)[(7 * ROW**3 + 3) % N]  # from quantiles, so that it rests on no generator
COVARIATES = {
    "dose": (5 * ROW % 7) / 3,
    "site": np.array(["north", "south", "west"])[ROW % 3],
    "day": np.datetime64("2021-03-01") + (3 * ROW % 11).astype("timedelta64[D]"),
}
GROUPS = np.repeat(["ash", "elm", "fir", "oak", "yew"], [3, 5, 6, 4, 5])
GROUP_LEVELS = np.repeat([0.1, 1.9, 0.7, -0.4, 1.4], [3, 5, 6, 4, 5])
STRAY_ROW = 9


class Calls:
    """The values of `mu` that a simulator was given. Once it has had `limit` of them, it raises."""

    def __init__(self):
        self.seen = []
        self.limit = None

    def note(self, mu):
        if self.limit is not None and len(self.seen) >= self.limit:
            raise RuntimeError("no more calls are allowed")
        self.seen.append(float(mu))

    @contextlib.contextmanager
    def counted(self, limit=None):
        self.seen = []
        self.limit = limit
        try:
            yield self.seen
        finally:
            self.limit = None


CALLS = Calls()


def stored(name):
    return json.loads((FILES / f"{name}.json").read_text("utf-8"))


def effect_of(covariates):
    return 0.5 * np.asarray(covariates["dose"]) + (np.asarray(covariates["site"]) == "south")


def persistent(noise):
    """A stationary autoregression with these innovations."""
    values = np.array(noise)
    values[0] /= np.sqrt(1 - PERSISTENCE**2)
    for row in range(1, len(values)):
        values[row] += PERSISTENCE * values[row - 1]
    return values


def levels(rng, theta):
    CALLS.note(theta["mu"])
    return theta["mu"] + rng.normal(size=N)


def level(rng, theta):
    return levels(rng, theta).mean(keepdims=True)


def responses(rng, theta, covariates):
    return levels(rng, theta) + effect_of(covariates)


def series(rng, theta):
    CALLS.note(theta["mu"])
    return theta["mu"] + persistent(rng.normal(size=N))


def one_group(rng, theta, size):
    CALLS.note(theta["level"])
    return theta["level"] + rng.normal(size=size)


def table():
    place = np.arange(BUDGET)
    mu = stats.norm.ppf((place + 0.5) / BUDGET, 0, PRIOR_SD)
    noise = stats.norm.ppf((place * (5**0.5 - 1) / 2 + 0.25) % 1)
    return nabc.Table({"mu": mu}, {"x": mu + noise / N**0.5})


OBSERVED = {
    "rows": 0.8 + NOISE + effect_of(COVARIATES),
    "series": 0.8 + persistent(NOISE),
    "groups": GROUP_LEVELS + NOISE,
    "robust": np.where(ROW == STRAY_ROW, 31.0, 0.8 + NOISE),
    "statistics": np.array([0.8]),
    "table": {"x": 0.8},
}


def arguments(name):
    """What `Problem` is given, by name."""
    prior = {"mu": dist.Normal(0.0, PRIOR_SD)}
    given = {"prior": prior, "observed": OBSERVED[name], "summaries": nabc.Learned("independent")}
    if name == "table":
        return given | {"simulate": table(), "summaries": None}
    simulate = {"rows": responses, "series": series, "groups": one_group, "robust": levels, "statistics": level}[name]
    own = {
        "rows": {"covariates": COVARIATES},
        "series": {"summaries": nabc.Learned("series")},
        "groups": {"prior": prior | {"level": nabc.PerGroup(lambda t: dist.Normal(t["mu"], 1.0))}, "groups": GROUPS},
        "statistics": {"summaries": nabc.Statistics()},
    }
    return given | {"simulate": nabc.HostSimulator(simulate)} | own.get(name, {})


@cache
def problem(name):
    return nabc.Problem(**arguments(name))


def exact_posterior(name):
    """The mean and the sd of `mu`. That of "robust" leaves the stray row out."""
    if name in ("statistics", "table"):
        values = np.full(N, 0.8)
    elif name == "robust":
        values = np.delete(OBSERVED[name], STRAY_ROW)
    else:
        values = OBSERVED[name] - (effect_of(COVARIATES) if name == "rows" else 0)
    covariance = np.eye(len(values))
    if name == "series":
        covariance = PERSISTENCE ** np.abs(ROW[:, None] - ROW) / (1 - PERSISTENCE**2)
    if name == "groups":
        covariance += GROUPS[:, None] == GROUPS
    weights = np.linalg.solve(covariance, np.ones(len(values)))
    precision = weights.sum() + PRIOR_SD**-2
    return weights @ values / precision, precision**-0.5


# Each run that was cut short, as its function, its problem, and where: in a round, in the last check, or not at all.
CUTS = [
    "indirect_rows_round",
    "indirect_series_check",
    "indirect_groups_round",
    "indirect_robust_round",
    "indirect_statistics_round",
    "indirect_statistics_check",
    "indirect_table_done",
    "learn_rows_check",  # the one round of `learn` has that name
    "learn_statistics_check",
]
RESULTS = ["statistics", "rows", "series", "blended", "groups", "robust"]  # "blended" is of the problem "series"
LIKELIHOODS = ["statistics", "rows", "series"]


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        yield


def indirect(name, **more):
    with quietly():
        return nabc.indirect(0, problem(name), simulations=BUDGET, draws=211, robust=name == "robust", **more)


def learn(name, **more):
    with quietly():
        return nabc.learn(0, problem(name), simulations=BUDGET, **more)


def log_probs(likelihood, name):
    """The log density of the observed data at three values of `mu`: of each row, if the rows are independent."""
    covariates = COVARIATES if name == "rows" else None
    laws = (likelihood.distribution({"mu": mu}, covariates) for mu in (-0.7, 0.8, 1.9))
    return [np.asarray(law.log_prob(OBSERVED[name])).tolist() for law in laws]


MODEL = """
import nabc_jax as nabc
from scipy import stats
prior = {"mu": stats.norm(0, 2)}

@nabc.HostSimulator
def simulate(rng, theta, covariates):
    return theta["mu"] + 0.5 * covariates["dose"] + (covariates["site"] == "south") + rng.normal(size=23)
"""
STATISTIC_MODEL = """
import nabc_jax as nabc
from scipy import stats
prior = {"mu": stats.norm(0, 2)}
simulate = nabc.HostSimulator(lambda rng, theta: theta["mu"] + 0.2 * rng.normal(size=1))
"""
COMMANDS = {
    "learn": f"learn statistic.py seen.csv --simulations {BUDGET} --out learnt.npz --json",
    "fit": "fit model.py rows.csv --column y --covariates dose,site,day --likelihood {files}/likelihood_rows.npz "
    "--draws 211 --json",
    "predict": "predict model.py rows.csv {files}/rows.nc --column y --covariates dose,site,day --draws 3",
}


def command(name, out):
    """What one of the commands prints with --json. `predict` has no such flag, so its keys are its table's columns."""
    rows = zip(OBSERVED["rows"], *COVARIATES.values(), strict=True)
    (out / "rows.csv").write_text("y,dose,site,day\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    (out / "seen.csv").write_text("x\n0.8\n")
    (out / "model.py").write_text(MODEL)
    (out / "statistic.py").write_text(STATISTIC_MODEL)
    with contextlib.chdir(out), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([word.format(files=FILES) for word in COMMANDS[name].split()]) == 0
    text = printed.getvalue()
    return dict.fromkeys(text.splitlines()[0].split(",")) if name == "predict" else json.loads(text)
