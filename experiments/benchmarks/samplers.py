"""`smc` against rejection on a tight posterior, its growth with the particles, and a host simulator on two workers."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from ..examples import LOWER, UPPER, unit_sample
from .measure import Measurement, best_time, best_times, in_fresh_process, peak_megabytes

_REACH = 40.0


def _simulate(key: Any, theta: dict[str, Any], size: int) -> Any:
    return jnp.stack([theta[name] for name in "abc"]) + jax.random.normal(key, (size, 3))


def tight_problem() -> nabc.Problem:
    """Three normal means, each with 20 values and a prior 80 wide."""
    prior = {name: dist.Uniform(-_REACH, _REACH) for name in "abc"}
    data = np.column_stack([unit_sample(20, seed) for seed in range(3)])
    return nabc.Problem(
        prior, _simulate, data, {name: nabc.Mean(lambda y, k=k: y[:, k]) for k, name in enumerate("abc")}
    )


def _against_rejection(quick: bool) -> Measurement:
    problem = tight_problem()
    ours = nabc.smc(jax.random.key(0), problem, draws=4000)
    filled = np.prod([(s["upper"] - s["lower"]) / (2 * _REACH) for s in ours.statistics(0.99).values()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)  # so few draws suffice only to count simulations
        rival = nabc.rejection(jax.random.key(1), problem, draws=1 if quick else 5, max_simulations=10**9)
    costs = [run.simulations / run.ess for run in (ours, rival)]
    detail = (
        f"{costs[0]:,.0f} against {costs[1]:,.0f} (± {rival.ess**-0.5:.0%}) simulations an effective draw; "
        f"the box of the 99% intervals fills {filled:.1e} of the prior"
    )
    ratio = costs[1] / costs[0]
    return Measurement(
        "rejection's simulations / smc's", ratio, "at least 100", bool(ratio >= 100 and filled < 1e-5), detail
    )


def smc_cost(particles: int) -> tuple[float, float]:
    """The warm time of a run with this many particles in every stage, and the process's peak memory in MB."""
    fit = partial(nabc.smc, jax.random.key(0), tight_problem(), draws=particles, population=particles)
    took = best_time(fit, 2)
    return took, peak_megabytes()


def _growth(quick: bool) -> list[Measurement]:
    few = 300 if quick else 2000
    (short, small), (long, large) = (in_fresh_process(smc_cost, count) for count in (few, 10 * few))
    sizes = f"for {10 * few:,} particles and {few:,}"
    return [
        Measurement.at_most(
            "smc's time, ten times the particles", long / short, 11, f"{long:.2f} s and {short:.2f} s {sizes}"
        ),
        Measurement.at_most(
            "smc's peak memory, ten times the particles",
            large / small,
            10,
            f"{large:.0f} MB and {small:.0f} MB {sizes}",
        ),
    ]


def _two_workers(quick: bool) -> Measurement:
    def busy(rng: np.random.Generator, theta: dict[str, float], size: int) -> np.ndarray:
        end = time.thread_time() + 0.01
        while time.thread_time() < end:
            sum(range(500))
        return rng.normal(0, theta["sigma2"] ** 0.5, size)

    prior = {"sigma2": dist.Uniform(LOWER, UPPER)}
    problem = nabc.Problem(prior, nabc.HostSimulator(busy), unit_sample(), {"spread": nabc.Variance()})
    fit = partial(nabc.rejection, jax.random.key(0), problem, draws=20 if quick else 120)
    with ProcessPoolExecutor(1, get_context("spawn")) as one, ProcessPoolExecutor(2, get_context("spawn")) as two:
        slow, fast = best_times([partial(fit, executor=pool) for pool in (one, two)], 1)
    return Measurement.at_least(
        "10 ms host simulator, two workers / one", slow / fast, 1.7, f"{fast:.1f} s against {slow:.1f} s"
    )


def run(quick: bool = False) -> list[Measurement]:
    """The proposal mixture has a bounded number of components, so time should grow linearly."""
    return [_against_rejection(quick), *_growth(quick), _two_workers(quick)]
