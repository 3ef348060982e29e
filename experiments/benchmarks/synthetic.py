"""`Statistics` beside ELFI's synthetic likelihood, at equal accuracy; and what the weight costs."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nabc_jax as nabc
from nabc_jax.abc.smc import SMC
from nabc_jax.numerics.rows import take
from nabc_jax.runs.run import Run
from nabc_jax.simulation import backend_for, streams

from .. import normal_statistics, outbreak
from .launch import launch
from .measure import Measurement, best_time, best_times, cores
from .rivals.common import Task

_MEAN_ERROR, _SD_ERROR = 0.2, 0.15  # the accuracy that both tools must reach: in posterior sds, and as a share


class Case(NamedTuple):
    """`exact` holds each parameter's posterior mean and sd, in the order of the task's priors."""

    label: str
    problem: nabc.Problem
    exact: dict[str, tuple[float, float]]
    task: Task
    replicates: tuple[int, ...]  # for ELFI to try


def _cases() -> Iterator[Case]:
    (slopes, factor), grids = normal_statistics.design(5), normal_statistics.exact(5)
    exact: dict[str, Any] = {name: (mass @ x, np.sqrt(mass @ (x - mass @ x) ** 2)) for name, (x, mass) in grids.items()}
    task = {"model": "normal", "data": normal_statistics.observed(5).tolist()}
    task |= {"slopes": slopes.tolist(), "factor": factor.tolist()}
    task["priors"] = [("uniform", a, b - a) for a, b in (normal_statistics.LEVEL, normal_statistics.SPREAD)]
    yield Case("5 normal statistics", normal_statistics.problem(5), exact, task, (100, 500))
    task = {"model": "outbreak", "data": outbreak.IN_BED.tolist(), "population": outbreak.POPULATION}
    task["priors"] = [("truncnorm", -2, 50, 2, 1), ("truncnorm", -0.8, 50, 0.4, 0.5), ("expon", 0, 0.2)]
    exact = {name: outbreak.exact()[name] for name in ("beta", "gamma", "dispersion")}
    yield Case("boarding school", outbreak.problem(), exact, task, (300, 1000))


def _accuracy(case: Case, draws: np.ndarray, weights: np.ndarray) -> tuple[bool, str]:
    means, sds = np.array(list(case.exact.values())).T
    found = np.average(draws, 0, weights), np.sqrt(np.diag(np.cov(draws.T, aweights=weights)))
    shift, stretch = np.max(np.abs(found[0] - means) / sds), np.max(np.abs(found[1] / sds - 1))
    return shift <= _MEAN_ERROR and stretch <= _SD_ERROR, f"means within {shift:.2f} sd and sds within {stretch:.0%}"


def _weight_cost(case: Case, run: Run, result: nabc.Result) -> Measurement:
    """The same simulations are timed with and without their weight."""
    base: Any = case.problem.target()
    index, targets = np.arange(2 * 10**6 // run.target.calls), (run.target, base.replicated(run.target.calls))
    theta, stream = take(dict(result.samples), index % round(result.ess / 2)), streams.stream(run.seed, 1)
    weighted, bare = best_times([partial(backend_for(x).score, stream, index, theta, x.references) for x in targets], 3)
    each = 1e9 / (len(index) * run.target.calls)
    detail = (
        f"{(weighted - bare) * each:.0f} ns against {bare * each:.0f} ns a simulation, at {run.target.calls} replicates"
    )
    return Measurement.at_most(f"{case.label}: the weight's time over the simulations'", weighted / bare - 1, 1, detail)


def _compare(case: Case, folder: Path, quick: bool) -> list[Measurement]:
    count, own = 4000 if quick else 20_000, Run(0, case.problem, progress=False)
    result = own.drive(SMC(own, None, draws=count))
    rate = result.ess / best_time(partial(nabc.smc, 0, case.problem, draws=count, progress=False), 1 if quick else 3)
    draws = np.column_stack([result.particles[name] for name in case.exact]).astype(float)
    plan = {"warm": False, "repeats": 1, "start": (result.weights @ draws).tolist()}
    plan["covariance"] = np.cov(draws.T, aweights=result.weights).tolist()
    plan["setups"] = [
        {"likelihood": likelihood, "replicates": replicates, "draws": 500 if quick else 10_000}
        for likelihood, replicates in zip(("unbiased", "standard"), case.replicates, strict=True)
    ]
    peer = launch("elfi_bsl", case.task | plan, folder)
    ours, theirs = _accuracy(case, draws, result.weights), _accuracy(case, peer["draws"], peer["weights"])
    setup, peer_rate = peer["setup"], cores() * peer["rate"]  # as if it ran a chain on each core
    detail = f"against {peer_rate:,.0f} a second at {setup['replicates']} replicates, {theirs[1]}"
    lead = Measurement.at_least(f"{case.label}: warm, times ELFI's BSL", rate / peer_rate, 20, detail)
    return [
        Measurement(f"{case.label}: effective draws a second, warm", rate, "", None, f"by smc, {ours[1]}"),
        lead._replace(met=bool(lead.met and ours[0])),
        _weight_cost(case, own, result),
    ]


def run(quick: bool = False) -> list[Measurement]:
    """Our time includes finding the posterior from the prior. ELFI is told where it is."""
    with tempfile.TemporaryDirectory() as folder:
        return [row for case in _cases() for row in _compare(case, Path(folder), quick)]
