"""Problems from the field whose information lies in the single rows, with their reference posteriors."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import nabc_jax as nabc

from . import diffusion
from .answers import Case, Moments, on_grid, reference_file

DATA = Path(__file__).with_name("data")


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def made(case: str) -> np.ndarray:
    """A simulated data set."""
    return np.array([float(row["value"]) for row in _rows(DATA / "row_data.csv") if row["case"] == case])


def reference(case: str, file: str = "row_posteriors.csv") -> Moments:
    """The mean and sd of each parameter."""
    rows = _rows(DATA / file)
    return {row["parameter"]: (float(row["mean"]), float(row["sd"])) for row in rows if row["case"] == case}


def real(name: str) -> dict[str, np.ndarray]:
    """The columns of a data set that the project may not hold."""
    table = np.genfromtxt(reference_file(name), delimiter=",", names=True, dtype=None, encoding="utf-8")
    return {column: table[column] for column in table.dtype.names or ()}


def uniform(**box: tuple[float, float]) -> dict[str, Any]:
    """Uniform priors between these ends."""
    return {name: dist.Uniform(float(low), float(high)) for name, (low, high) in box.items()}


def ricker_counts(key: Any, theta: dict[str, Any], size: int = 50) -> Any:
    """Wood (2010)."""

    def step(log_n: Any, noise: Any) -> tuple[Any, Any]:
        log_n = theta["log_r"] + log_n - jnp.exp(log_n) + theta["sigma"] * noise
        return log_n, log_n

    process, counting = jax.random.split(key)
    logs = jax.lax.scan(step, 0.0, jax.random.normal(process, (size,)))[1]
    return nabc.random.poisson(counting, theta["phi"] * jnp.exp(logs))


def ricker(number: int) -> Case:
    """The reference is by a particle filter."""
    prior, name = uniform(log_r=(3, 5), sigma=(0, 0.6), phi=(5, 15)), f"ricker_{number}"
    return Case(nabc.Problem(prior, ricker_counts, made(name), nabc.Learned("series")), reference(name))


def queue(number: int) -> Case:
    """50 times between departures from one server. The reference is by the exact likelihood."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        def step(backlog: Any, draws: Any) -> tuple[Any, Any]:
            gap = draws[1] / theta["rate"] - backlog
            service = theta["low"] + theta["width"] * draws[0]
            return service + jnp.maximum(-gap, 0.0), service + jnp.maximum(gap, 0.0)

        first, second = jax.random.split(key)
        return jax.lax.scan(step, 0.0, (jax.random.uniform(first, (50,)), jax.random.exponential(second, (50,))))[1]

    prior, name = uniform(low=(0, 10), width=(0, 10), rate=(0, 1 / 3)), f"queue_{number}"
    return Case(nabc.Problem(prior, simulate, made(name), nabc.Learned("series")), reference(name))


def returns(key: Any, theta: dict[str, Any], size: int = 500) -> Any:
    """Stochastic volatility, from its stationary law."""
    shocks, noise = jax.random.normal(key, (2, size))
    shocks = theta["sigma"] * shocks.at[0].divide(jnp.sqrt(1 - theta["phi"] ** 2))
    levels = jax.lax.scan(lambda h, shock: (theta["phi"] * h + shock,) * 2, 0.0, shocks)[1]
    return jnp.exp((theta["mu"] + levels) / 2) * noise


def volatility() -> Case:
    """The reference is by the forward algorithm on a grid."""
    prior = uniform(mu=(-3, 1), phi=(0.5, 0.99), sigma=(0.05, 0.8))
    return Case(nabc.Problem(prior, returns, made("volatility"), nabc.Learned("series")), reference("volatility"))


def blowflies(name: str) -> Case:
    """Wood (2010), with the priors of Meeds and Welling (2014). The first 8 values are given. Exact."""
    counts = real("blowflies.csv")["pop"].astype(float) if name == "blowflies" else made(name)

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        rates = {label.removeprefix("log_"): jnp.exp(x) for label, x in theta.items()}
        shapes = jnp.stack([rates["sigma_p"], rates["sigma_d"]])[None] ** -2
        noise = jax.random.gamma(key, shapes, (len(counts) - 8, 2)) / shapes

        def step(past: Any, noise: Any) -> tuple[Any, Any]:
            born = rates["P"] * past[0] * jnp.exp(-past[0] / rates["N0"]) * noise[0]
            new = born + past[-1] * jnp.exp(-rates["delta"] * noise[1])
            return jnp.append(past[1:], new), new

        return jnp.concatenate([jnp.asarray(counts[:8]), jax.lax.scan(step, jnp.asarray(counts[:8]), noise)[1]])

    laws = {"P": (2, 1), "delta": (-1, 0.5), "N0": (6, 0.5), "sigma_p": (-0.5, 0.7), "sigma_d": (-0.5, 0.7)}
    prior = {f"log_{label}": dist.Normal(float(mean), sd) for label, (mean, sd) in laws.items()}
    return Case(nabc.Problem(prior, simulate, counts, nabc.Learned("series")), reference(name))


def field() -> Case:
    """A normal field on a 32 by 32 torus. Exact."""
    turns = 2 - 2 * np.cos(2 * np.pi * np.arange(32) / 32)

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        shape = (1 + theta["range"] ** 2 * np.add.outer(turns, turns)) ** -2
        spectrum = theta["sd"] ** 2 * shape / shape.mean() + theta["nugget"] ** 2
        return jnp.fft.ifft2(jnp.fft.fft2(jax.random.normal(key, (32, 32))) * jnp.sqrt(spectrum)).real

    prior = uniform(range=(0.5, 8), sd=(0.2, 3), nugget=(0.05, 1))
    return Case(nabc.Problem(prior, simulate, made("field").reshape(32, 32), nabc.Learned("grid")), reference("field"))


def choices(person: int, lapses: float = diffusion.LAPSES) -> Case:
    """One person of Cavanagh et al. (2011). The reference is exact, and has the lapses."""
    table = real("choices.csv")
    own = {name: column[table["subject"] == person] for name, column in table.items()}

    def simulate(key: Any, theta: dict[str, Any], covariates: Any) -> Any:
        return diffusion.trials(key, theta, covariates["conflict"] == "high", lapses)

    prior = {"v_high": dist.Normal(0.5, 1.0), "v_low": dist.Normal(0.5, 1.0)}
    prior |= uniform(a=(0.5, 3.5), z=(0.2, 0.8), t=(0.1, 1))
    observed, covariates = {name: own[name] for name in ("choice", "rt")}, {"conflict": own["conflict"]}
    problem = nabc.Problem(prior, simulate, observed, nabc.Learned("independent"), covariates=covariates)
    return Case(problem, reference(f"choices_{person}"))


def event_times() -> Case:
    """60 events, whose number is sufficient."""

    def simulate(rng: np.random.Generator, theta: dict[str, Any]) -> Any:
        return np.sort(rng.uniform(0, 10, rng.poisson(10 * theta["rate"])))

    observed, grid = np.sort(np.random.default_rng(1).uniform(0, 10, 60)), np.linspace(3, 15, 4001)
    problem = nabc.Problem(uniform(rate=(3, 15)), nabc.HostSimulator(simulate), observed, nabc.Learned("independent"))
    return Case(problem, {"rate": on_grid(grid, stats.poisson.pmf(60, 10 * grid))})


def yes_or_no() -> Case:
    """A logistic regression on 30 answers, with no summaries. The reference is by quadrature."""
    dose, grid = np.linspace(-2, 2, 30), np.linspace(-4, 5, 400)
    answers = np.random.default_rng(2).random(30) < special.expit(0.3 + 1.5 * dose)
    odds = grid[:, None, None] + grid[:, None] * dose
    mass = np.exp(np.sum(answers * odds - np.logaddexp(0, odds), axis=2) - np.add.outer(grid**2, grid**2) / 8)

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return jax.random.bernoulli(key, jax.nn.sigmoid(theta["a"] + theta["b"] * dose))

    exact = {"a": on_grid(grid, mass.sum(axis=1)), "b": on_grid(grid, mass.sum(axis=0))}
    return Case(nabc.Problem({name: dist.Normal(0.0, 2.0) for name in "ab"}, simulate, answers), exact)


def long_signal() -> Case:
    """The amplitude of a known chirp in 4,096 noisy points, with no summaries. Exact."""
    times = np.linspace(0, 1, 4096)
    chirp = np.sin(2 * np.pi * (300 * times + 300 * times**2))
    observed = 0.2 * chirp + np.random.default_rng(1).normal(size=4096)

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return theta["amplitude"] * chirp + jax.random.normal(key, (4096,))

    exact = {"amplitude": (float(observed @ chirp / (chirp @ chirp)), float(chirp @ chirp) ** -0.5)}
    return Case(nabc.Problem(uniform(amplitude=(0, 0.5)), simulate, observed), exact)


CASES: dict[str, Callable[[], Case]] = {
    **{f"ricker {number}": partial(ricker, number) for number in (1, 2, 3)},
    **{f"queue {number}": partial(queue, number) for number in (1, 2, 3, 4)},
    "volatility": volatility,
    "simulated blowflies": partial(blowflies, "blowflies_made"),
    "field": field,
    **{f"choices {person}": partial(choices, person) for person in (0, 1, 2)},
    "event times": event_times,
    "yes or no": yes_or_no,
    "long signal": long_signal,
}
