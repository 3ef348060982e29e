"""`rejection` on the normal-variance example, against a bare JAX loop and tuned NumPy, and its memory."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.sharding import Mesh, PartitionSpec

import nabc_jax as nabc

from ..examples import LOWER, UPPER, N, simulate_normal, unit_sample, variance_problem
from .measure import Measurement, best_time, best_times, in_fresh_process, peak_megabytes


def _numpy_sampler(calibration: nabc.Calibration, simulations: int, batch: int) -> np.ndarray:
    """float32, the fastest bit generator, one reused buffer, and the variance applied after the sums."""
    rng, m = np.random.Generator(np.random.SFC64(0)), calibration.m
    noise, ones, kept = np.empty((batch, m), np.float32), np.ones(m, np.float32), []
    for _ in range(simulations // batch):
        sigma2 = LOWER + (UPPER - LOWER) * rng.random(batch, np.float32)
        rng.standard_normal(out=noise, dtype=np.float32)
        statistic = sigma2 * (np.einsum("ij,ij->i", noise, noise) - (noise @ ones) ** 2 / m) / N
        kept.append(sigma2[(statistic >= calibration.critical[0]) & (statistic <= calibration.critical[1])])
    return np.concatenate(kept)


def _bare_loop(calibration: nabc.Calibration, simulations: int, batch: int) -> Any:
    """One compiled scan on each device, which only counts what it accepts."""

    def one(key: Any) -> Any:
        first, second = jax.random.split(key)
        theta = {"sigma2": jax.random.uniform(first, minval=LOWER, maxval=UPPER)}
        statistic = jnp.var(simulate_normal(second, theta, calibration.m)) * calibration.m / N
        return (statistic >= calibration.critical[0]) & (statistic <= calibration.critical[1])

    def device(keys: Any) -> Any:
        return jax.lax.map(lambda key: jnp.sum(jax.vmap(one)(jax.random.split(key, batch))), keys)

    mesh, spec = Mesh(np.array(jax.devices()), ("devices",)), PartitionSpec("devices")
    loop = jax.jit(jax.shard_map(device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))
    keys = jax.random.split(jax.random.key(0), simulations // batch)
    return lambda: np.asarray(loop(keys)).sum()


def peak_memory(width: float) -> tuple[int, float]:
    """The simulations and the peak resident memory of a run for 20,000 draws from a prior of this width."""
    prior = {"sigma2": dist.Uniform(LOWER, LOWER + width)}
    problem = nabc.Problem(prior, simulate_normal, unit_sample(), {"spread": nabc.Variance()})
    result = nabc.rejection(jax.random.key(0), problem, draws=20_000, max_simulations=10**9)
    return result.simulations, peak_megabytes()


def run(quick: bool = False) -> list[Measurement]:
    """Each rival gets the best of several batch sizes."""
    problem, simulations = variance_problem(), 2**17 if quick else 2**21
    calibration = problem.calibrations["spread"]
    ours = partial(nabc.rejection, jax.random.key(0), problem, draws=round(0.122 * simulations))
    batches = (512,) if quick else (128, 256, 512, 1024, 2048, 4096)
    tuned = partial(min, key=lambda rival: best_time(rival, 1))
    bare = tuned([_bare_loop(calibration, simulations, batch) for batch in batches])
    numpy = tuned([partial(_numpy_sampler, calibration, simulations, batch) for batch in batches])
    times = best_times([ours, bare, numpy], 1 if quick else 5)
    rate, bare_rate, numpy_rate = np.array([ours().simulations, simulations, simulations]) / times
    (few, small), (many, large) = (in_fresh_process(peak_memory, w * (1 if quick else 10)) for w in (3.8, 38.0))
    speeds = f"{rate / 1e6:.2f} million simulations a second against"
    return [
        Measurement.at_least("rejection / bare JAX loop", rate / bare_rate, 0.85, f"{speeds} {bare_rate / 1e6:.2f}"),
        Measurement.at_least("rejection / tuned NumPy", rate / numpy_rate, 2.5, f"{speeds} {numpy_rate / 1e6:.2f}"),
        Measurement.at_most(
            "peak memory, ten times the simulations",
            large / small,
            1.1,
            f"{large:.0f} MB for {many:,} simulations, {small:.0f} MB for {few:,}",
        ),
    ]
