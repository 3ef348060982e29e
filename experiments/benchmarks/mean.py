"""What it costs to recalibrate `Mean` at every proposal."""

import warnings
from functools import partial
from typing import Any

import jax
import numpyro.distributions as dist

import nabc_jax as nabc

from ..examples import unit_sample
from .measure import Measurement, best_times


def _simulate(key: Any, theta: dict[str, Any], size: int) -> Any:
    return theta["mu"] + theta["sigma"] * jax.random.normal(key, (size,))


def _problem(test: nabc.Mean) -> nabc.Problem:
    prior = {"mu": dist.Uniform(-2.0, 2.0), "sigma": dist.Uniform(0.5, 1.3)}
    return nabc.Problem(prior, _simulate, unit_sample(), {"level": test})


def _simulations(problem: nabc.Problem, draws: int) -> int:
    return nabc.rejection(jax.random.key(0), problem, draws=draws).simulations


def run(quick: bool = False) -> list[Measurement]:
    """Both rivals simulate as many values a proposal, from the cheapest simulator, where the test weighs most."""
    recalibrated = _problem(nabc.Mean())
    problems = recalibrated, _problem(nabc.Mean(m=recalibrated.size))
    simulations, pilot = 2**16 if quick else 2**20, 2000
    # The rivals accept at different rates, so each is asked for the draws that take as many simulations.
    with warnings.catch_warnings():
        # The data say nothing about sigma here, so its posterior reaches its prior's bounds.
        warnings.filterwarnings("ignore", ".*piles against", nabc.NabcWarning)
        runs = [partial(_simulations, p, pilot * simulations // _simulations(p, pilot)) for p in problems]
        times = best_times(list(runs), 1 if quick else 7)
        ours, fixed = (time / sample() for time, sample in zip(times, runs, strict=True))
    detail = f"{ours * 1e6:.2f} against {fixed * 1e6:.2f} microseconds a simulation of {recalibrated.size} values"
    return [Measurement.at_most("Mean recalibrated / fixed calibration", ours / fixed, 1.15, detail)]
