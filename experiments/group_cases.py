"""Problems with groups, and their reference posteriors by NUTS on the exact likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from . import diffusion
from .answers import Case, on_grid
from .row_cases import real, reference


def population(**means: tuple[float, float, float]) -> dict[str, Any]:
    """For each name, a normal prior of its mean, with this mean and sd; and a half normal one of its sd, with this
    scale.
    """
    prior = {f"mean_{name}": dist.Normal(float(mean), float(sd)) for name, (mean, sd, _) in means.items()}
    return prior | {f"sd_{name}": dist.HalfNormal(scale) for name, (_, _, scale) in means.items()}


def pooled(name: str, law: Any = dist.Normal) -> nabc.PerGroup:
    """A value for each group, about that population."""
    return nabc.PerGroup(lambda theta: law(theta[f"mean_{name}"], theta[f"sd_{name}"]))


def concentrations(key: Any, theta: dict[str, Any], covariates: Any) -> Any:
    """One compartment, with absorption of the first order."""
    (ka, volume), hours = (jnp.exp(theta[name]) for name in ("log_ka", "log_V")), covariates["Time"]
    k = jnp.exp(theta["log_CL"]) / volume
    level = covariates["Dose"] * ka * (jnp.exp(-k * hours) - jnp.exp(-ka * hours)) / (volume * (ka - k))
    return level + theta["sigma"] * jax.random.normal(key, hours.shape)


def theophylline_prior() -> dict[str, Any]:
    """Of the population, the noise and each person."""
    prior = population(log_ka=(np.log(1.5), 1, 0.5), log_CL=(np.log(0.04), 1, 0.5), log_V=(np.log(0.5), 0.5, 0.5))
    return prior | {"sigma": dist.HalfNormal(1.0)} | {name: pooled(name) for name in ("log_ka", "log_CL", "log_V")}


def theophylline() -> Case:
    """Serum concentrations in 12 people, from R's data set Theoph, without the rows at time 0."""
    table = real("theophylline.csv")
    table = {name: column[table["Time"] > 0] for name, column in table.items()}
    design = {"covariates": {name: table[name] for name in ("Dose", "Time")}, "groups": table["Subject"]}
    problem = nabc.Problem(theophylline_prior(), concentrations, table["conc"], nabc.Learned("independent"), **design)
    return Case(problem, reference("theophylline"))


def choices_of_all() -> Case:
    """The 14 people of Cavanagh et al. (2011), with one starting point z for all."""
    table = real("choices.csv")
    prior = population(v_high=(0.5, 1, 0.5), v_low=(0.5, 1, 0.5), a=(0.7, 0.3, 0.3), t=(-0.9, 0.3, 0.3))
    prior |= {"z": dist.Uniform(0.2, 0.8)} | {name: pooled(name) for name in ("v_high", "v_low")}
    prior |= {name: pooled(name, dist.LogNormal) for name in "at"}

    def simulate(key: Any, theta: dict[str, Any], covariates: Any) -> Any:
        return diffusion.trials(key, theta, covariates["conflict"] == "high")

    observed = {name: table[name] for name in ("choice", "rt")}
    design = {"covariates": {"conflict": table["conflict"]}, "groups": table["subject"]}
    return Case(nabc.Problem(prior, simulate, observed, nabc.Learned("independent"), **design), reference("choices"))


SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
"""The effects of coaching in eight schools, and their standard errors (Rubin, 1981)."""


def schools_posterior() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Grids of mu and of tau, and the mass at each pair. The schools' own effects are integrated out exactly."""
    (effects, errors), mu, tau = SCHOOLS, np.linspace(-15, 25, 201), (np.arange(3000) + 0.5) / 50
    variance = errors**2 + tau[:, None] ** 2
    logs = -0.5 * np.sum((effects - mu[:, None, None]) ** 2 / variance + np.log(variance), axis=2)
    mass = np.exp(logs - mu[:, None] ** 2 / 50) / (1 + tau**2 / 25)
    return mu, tau, mass / mass.sum()


def eight_schools() -> Case:
    """A funnel, written in the centred form. The reference is by quadrature."""
    prior = {"mu": dist.Normal(0.0, 5.0), "tau": dist.HalfCauchy(5.0)}
    prior |= {"effect": nabc.PerGroup(lambda theta: dist.Normal(theta["mu"], theta["tau"]))}

    def simulate(key: Any, theta: dict[str, Any], covariates: Any) -> Any:
        return theta["effect"] + covariates * jax.random.normal(key, (1,))

    mu, tau, mass = schools_posterior()
    problem = nabc.Problem(prior, simulate, SCHOOLS[0], covariates=SCHOOLS[1], groups=list("ABCDEFGH"))
    return Case(problem, {"mu": on_grid(mu, mass.sum(axis=1)), "tau": on_grid(tau, mass.sum(axis=0))})


CASES: dict[str, Callable[[], Case]] = {
    "theophylline": theophylline,
    "choices of all": choices_of_all,
    "eight schools": eight_schools,
}
