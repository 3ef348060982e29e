"""Influenza in a boarding school in 1978, under the built-in `sir` model."""

from functools import cache

import jax
import numpy as np
from scipy import stats

import nabc_jax as nabc
from nabc_jax.models import sir

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
"""The boys in bed on each of 14 days, from the British Medical Journal (1978) 1, 587."""
POPULATION = 763.0


def problem() -> nabc.Problem:
    """With the default priors, and the counts as statistics."""
    return nabc.Problem(sir.prior(POPULATION), sir.simulate, IN_BED, sir.summaries(IN_BED))


@cache
def on_grid() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each parameter on a grid, and the posterior's mass there, from the negative binomial likelihood."""
    beta, gamma = (x.reshape(-1, 1) for x in np.meshgrid(np.linspace(1.3, 2.4, 56), np.linspace(0.25, 0.95, 48)))
    curve = jax.vmap(lambda b, g: sir.infectious({"beta": b, "gamma": g, "population": POPULATION}, len(IN_BED)))
    means, dispersion = np.asarray(curve(beta[:, 0], gamma[:, 0]), float)[:, None], np.geomspace(0.005, 2.0, 50)
    logs = stats.nbinom.logpmf(IN_BED, 1 / dispersion[:, None], 1 / (1 + dispersion[:, None] * means)).sum(axis=2)
    logs += stats.norm.logpdf(beta, 2, 1) + stats.norm.logpdf(gamma, 0.4, 0.5) - 5 * dispersion + np.log(dispersion)
    mass = np.exp(logs - logs.max())
    return {"beta": beta, "gamma": gamma, "R0": beta / gamma, "dispersion": dispersion}, mass / mass.sum()


def exact() -> dict[str, tuple[float, float]]:
    """Each parameter's posterior mean and sd, by quadrature."""
    (grids, mass), found = on_grid(), {}
    for name, x in grids.items():
        mean = float(np.sum(mass * x))
        found[name] = mean, float(np.sqrt(np.sum(mass * (x - mean) ** 2)))
    return found
