"""The parameters of the SEIIRS model: the supplement's table, and the values of the paper's pseudo data."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import PyTree

from ...errors import InputError
from ...numerics.arrays import Numeric
from ...numerics.precision import is_traced
from ..model import Range

DAYS, WEEKS = 365, 52
"""In a season. A model week is a 52nd of the year."""

BURN_IN = 20  # seasons
LARGEST_POPULATION = 2e9  # counts are 32-bit integers

RANGES = {
    "R0": Range(0, 20),
    "immunity_years": Range(0.25),
    "reporting": Range(0, 1),
    "incubation_days": Range(0.5, DAYS),  # shorter stages would lose over half their members in one step
    "infectious_days": Range(1, DAYS),
    "sink_size": Range(1, LARGEST_POPULATION),
    "source_size": Range(1, LARGEST_POPULATION),
    "sink_birth_rate": Range(0, 1),  # a year
    "source_birth_rate": Range(0, 1),
    "sink_seasonality": Range(0, 1),
    "source_seasonality": Range(0, 1),
    "travellers": Range(0, 1e12),  # visitors a year, who stay one day
    "reseeding": Range(0, 1),
}

THETA0 = {"R0": 3.5, "immunity_years": 10.0, "reporting": 0.08}
"""The parameters behind the paper's pseudo data."""

DEFAULTS = {
    "incubation_days": 0.9,
    "infectious_days": 1.8,
    "sink_size": 15e6,
    "source_size": 2e8,
    "sink_birth_rate": 1 / 80,
    "source_birth_rate": 1 / 50,
    "sink_seasonality": 0.4,
    "source_seasonality": 0.005,
    "travellers": 4e6,
    "reseeding": 0.01,
}
"""The value of each other parameter, unless it is set or given a prior."""

_FITTED = {"R0": (1.0, 8.0), "immunity_years": (2.0, 30.0), "reporting": (0.0, 1.0)}
_NUISANCE = {
    "source_size": (1e8, 1e9),
    "sink_seasonality": (0.07, 0.6),
    "source_seasonality": (0.0, 0.03),
    "travellers": (3e6, 15e6),
    "reseeding": (0.0, 0.1),
}


def prior(*, nuisance: bool = False) -> dict[str, dist.Distribution]:
    """The paper's uniform priors on its three parameters, and with `nuisance` on the five that it fixes."""
    return {name: dist.Uniform(*ends) for name, ends in (_FITTED | (_NUISANCE if nuisance else {})).items()}


def checked(theta: Mapping[str, PyTree]) -> tuple[dict[str, PyTree], PyTree]:
    """`theta` with defaults for what it leaves out, and whether its traced values are in range.

    Concrete values must be. The ends of a range count as inside, since a prior may draw its own bound.
    """
    if unknown := [name for name in theta if name not in RANGES]:
        raise InputError(f"influenza has no parameter {unknown[0]!r}, only {', '.join(RANGES)}.")
    if missing := [name for name in THETA0 if name not in theta]:
        raise InputError(f"influenza needs a value or a prior for {missing[0]!r}.")
    valid: PyTree = True
    for name, value in theta.items():
        lower, upper = RANGES[name]
        if jnp.ndim(value):
            raise InputError(f"{name} must be one number; use jax.vmap to simulate at many.")
        if is_traced(value):
            valid &= (value >= lower) & (value <= upper)
        elif not lower <= float(value) <= upper:
            raise InputError(f"{name} must lie between {lower:g} and {upper:g}, not at {value}.")
    return DEFAULTS | dict(theta), valid


def equilibrium(theta: Mapping[str, PyTree], birth_rate: Numeric) -> tuple[PyTree, PyTree, PyTree, PyTree]:
    """The shares in E, I1, I2 and R of a closed, unforced population at its endemic state; 0 if it has none."""
    onset, progress = DAYS / theta["incubation_days"], 2 * DAYS / theta["infectious_days"]
    exposed = 1 / (onset + birth_rate)  # the years that one infection spends in each compartment
    first = onset * exposed / (progress + birth_rate)
    second = progress * first / (progress + birth_rate)
    immune = progress * second / (1 / theta["immunity_years"] + birth_rate)
    excess = theta["R0"] * progress / 2 * (first + second) - 1
    incidence = excess * (excess > 0) / (1 + excess) / (exposed + first + second + immune)
    return incidence * exposed, incidence * first, incidence * second, incidence * immune
