"""The influenza simulator against a Numba loop on one core, and whole fits on all of them."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import numpy as np

import nabc_jax as nabc
from nabc_jax.models import influenza
from nabc_jax.models.influenza.parameters import BURN_IN, equilibrium

from ..influenza_data import LANES, problem, pseudo_data
from .measure import Measurement, best_times, counted_cores, in_fresh_process

_SEASONS = 40


def _rival_inputs() -> tuple[np.ndarray, np.ndarray]:
    """The endemic counts, and the chances of each event, at theta0."""
    theta, days, start, rates = influenza.MODEL.defaults, 365 / (52 * 28), [], []
    for place in ("sink", "source"):
        size, births = theta[f"{place}_size"], theta[f"{place}_birth_rate"]
        counts = np.round(size * np.array(equilibrium(theta, births)))
        outside = theta["travellers"] / 365 / theta["source_size"]
        if place == "source":
            outside = theta["reseeding"] * (counts[1] + counts[2])
        contact = [theta["R0"] / theta["infectious_days"] * days / size, theta[f"{place}_seasonality"]]
        stages = [days / theta["incubation_days"], 2 * days / theta["infectious_days"]]
        rates.append([*contact, *stages, outside, births / 52, (births + 1 / theta["immunity_years"]) / 52])
        start.append([size - counts.sum(), *counts])
    return np.array(start, np.int64), np.array(rates)


def _one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def _race(repeats: int) -> list[float]:
    """Nanoseconds a step of both populations: ours, then Numba's. Ours draws the reported cases too."""
    from .influenza_numba import weekly_infections

    keys, inputs = jax.random.split(jax.random.key(0), LANES), _rival_inputs()
    theta = {name: np.full(LANES, value, np.float32) for name, value in influenza.THETA0.items()}
    batch = jax.jit(jax.vmap(lambda key, theta: influenza.simulate(key, theta, _SEASONS)))

    def ours() -> np.ndarray:
        return np.asarray(batch(keys, theta)["infections"])

    def rival() -> np.ndarray:
        runs = [weekly_infections(seed, *inputs, BURN_IN + _SEASONS) for seed in range(LANES)]
        return np.reshape(runs, (LANES, -1, 52))[:, BURN_IN:]

    a, b = (np.log(run().sum(axis=2)).mean(axis=1) for run in (ours, rival))
    if abs(a.mean() - b.mean()) > 6 * np.sqrt((a.var() + b.var()) / LANES):
        raise RuntimeError("The two simulators do not give the same epidemics, so their times do not compare.")
    return [1e9 * best / (LANES * (BURN_IN + _SEASONS) * 52 * 28) for best in best_times([ours, rival], repeats)]


def _fit() -> tuple[float, int, float]:
    """From the data to the result, with calibration and compiling."""
    observed, start = pseudo_data(jax.random.key(0), 1)[0], time.perf_counter()
    result = nabc.smc(jax.random.key(1), problem("ABC*", observed), draws=1000)
    if result.stop_reason != "completed":
        raise RuntimeError(f"The influenza fit ended with {result.stop_reason}.")
    return time.perf_counter() - start, result.simulations, result.ess


def _indirect_fit() -> float:
    """The same, at the defaults."""
    observed, start = pseudo_data(jax.random.key(0), 1)[0], time.perf_counter()
    own = nabc.Problem(influenza.prior(), influenza.simulate, observed, influenza.summaries(observed))
    if not nabc.diagnose(nabc.indirect(jax.random.key(1), own)).ok:
        raise RuntimeError("The influenza fit by indirect failed a check.")
    return time.perf_counter() - start


def run(quick: bool = False) -> list[Measurement]:
    """The whole fits take minutes, so `quick` leaves them out."""
    with ProcessPoolExecutor(1, get_context("spawn"), _one_core) as pool:
        ours, rival = pool.submit(_race, 1 if quick else 7).result()
    detail = f"{ours:.0f} against {rival:.0f} ns a step of both populations, on one core"
    found = [Measurement.at_least("influenza simulator, times as fast as Numba", rival / ours, 2, detail)]
    if not quick:
        seconds, simulations, ess = in_fresh_process(_fit)
        detail = f"{simulations:,} simulations for {ess:,.0f} effective draws, on {counted_cores()}"
        found.append(Measurement.at_most("influenza smc fit, minutes", seconds / 60, 15, detail))
        ours = in_fresh_process(_indirect_fit)
        detail = f"{ours:.0f} s for 10,000 simulations, against {seconds:.0f} s"
        found.append(Measurement.at_least("influenza by indirect, times as fast as by smc", seconds / ours, 5, detail))
    return found
