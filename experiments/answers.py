"""Problems of known posterior that no calibrated test serves: two with real data, and three made to be awkward."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc

from . import outbreak
from .odes import solved

Moments = dict[str, tuple[float, float]]


class Case(NamedTuple):
    """`exact` holds each parameter's posterior mean and sd."""

    problem: nabc.Problem
    exact: Moments
    simulations: int = 10_000


def reference_file(name: str) -> Path:
    """A data set that the project may not hold, in the folder that `NABC_REFERENCE_DATA` names."""
    path = Path(os.environ.get("NABC_REFERENCE_DATA", "."), "data", name)
    if not path.exists():
        raise FileNotFoundError(f"Put {name} in the folder data/ under NABC_REFERENCE_DATA; see docs/accuracy.md.")
    return path


def on_grid(grid: np.ndarray, density: np.ndarray) -> tuple[float, float]:
    """The mean and sd of a density on an even grid."""
    mass = density / density.sum()
    return mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)


def misses(result: nabc.Result, exact: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Each mean's error in exact sds, and each sd's as a share of the exact one."""
    found = result.statistics()
    return tuple(np.array([((found[x]["mean"] - m) / s, found[x]["sd"] / s - 1) for x, (m, s) in exact.items()]).T)  # pyright: ignore


def boarding_school() -> Case:
    """The exact posterior is by quadrature."""
    return Case(outbreak.problem(), {name: outbreak.exact()[name] for name in ("beta", "gamma", "R0")}, 30_000)


def _pelts(key: Any, theta: dict[str, Any]) -> dict[str, Any]:
    def slope(hare: Any, lynx: Any) -> tuple[Any, Any]:
        return theta["alpha"] - theta["beta"] * jnp.exp(lynx), theta["delta"] * jnp.exp(hare) - theta["gamma"]

    logs = jnp.stack(solved(slope, tuple(jnp.log(theta["start"])), 1.0, 20, 16))
    hare, lynx = jnp.exp(logs + theta["sigma"][:, None] * jax.random.normal(key, (2, 21)))
    return {"hare": hare, "lynx": lynx}


def lynx_and_hare() -> Case:
    """Hudson's Bay Company pelts, 1900 to 1920. The model and the reference posterior are posteriordb's."""
    table = np.genfromtxt(reference_file("lynx_hare.csv"), delimiter=",", names=True)
    fast, slow = dist.TruncatedNormal(1.0, 0.5, low=0.0), dist.TruncatedNormal(0.05, 0.05, low=0.0)
    prior = {"alpha": fast, "beta": slow, "gamma": fast, "delta": slow}
    prior |= {"start": dist.LogNormal(jnp.full(2, np.log(10)), 1.0), "sigma": dist.LogNormal(jnp.full(2, -1.0), 1.0)}
    exact = {"alpha": (0.547, 0.063), "beta": (0.0277, 0.0042), "gamma": (0.8, 0.089), "delta": (0.0241, 0.0035)}
    exact |= {"start[0]": (34.0, 2.9), "start[1]": (5.94, 0.53), "sigma[0]": (0.248, 0.043), "sigma[1]": (0.251, 0.044)}
    return Case(nabc.Problem(prior, _pelts, {name: table[name] for name in ("hare", "lynx")}), exact, 30_000)


def rare_counts() -> Case:
    """Two events in 60 Poisson counts."""
    counts = np.r_[np.ones(2), np.zeros(58)]

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return nabc.random.poisson(key, jnp.full(60, theta["rate"]))

    problem = nabc.Problem({"rate": dist.Uniform(0.0, 1.0)}, simulate, counts, {"total": nabc.Statistics(jnp.sum)})
    return Case(problem, {"rate": (3 / 60, 3**0.5 / 60)})


_GRID = np.linspace(-10, 10, 200_001)


def unequal_modes() -> Case:
    """Two modes, of masses 20 to 1."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return jnp.maximum(-theta["t"], 20 * theta["t"]) + 0.26 * jax.random.normal(key)

    density = stats.norm.pdf(2.9, np.maximum(-_GRID, 20 * _GRID), 0.26)
    return Case(nabc.Problem({"t": dist.Uniform(-10.0, 10.0)}, simulate, 2.9), {"t": on_grid(_GRID, density)})


def failing() -> Case:
    """The simulator fails more often as t grows."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        noise, luck = jax.random.split(key)
        works = jax.random.uniform(luck) < jax.nn.sigmoid(-2 * theta["t"])
        return jnp.where(works, theta["t"] + jax.random.normal(noise), jnp.nan)

    density = stats.norm.pdf(0.5, _GRID) * stats.logistic.cdf(-2 * _GRID)
    return Case(nabc.Problem({"t": dist.Uniform(-10.0, 10.0)}, simulate, 0.5), {"t": on_grid(_GRID, density)})


CASES: dict[str, Callable[[], Case]] = {
    case.__name__.replace("_", " "): case
    for case in (boarding_school, lynx_and_hare, rare_counts, unequal_modes, failing)
}
