"""The prior's exact density under a posterior, which a result keeps for its plots."""

from contextlib import suppress

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree

from ..problem.priors.bare import bare_law
from ..problem.priors.prior import Prior, Theta
from ..problem.priors.scipy_laws import is_scipy
from ..user_types import UserLaw

_POINTS = 201  # enough for every whole number that a plot shows one by one
_HUGE = 100.0  # stands for the log of a density that is infinite at a bound
_MOST = 64  # components of one parameter


def _log_density(given: PyTree, law: dist.Distribution, grid: np.ndarray) -> np.ndarray:
    """By SciPy if the user gave one of its laws, which saves compiling."""
    if is_scipy(given) and hasattr(given, "dist"):
        own = given.logpmf if hasattr(given.dist, "logpmf") else given.logpdf
        with np.errstate(all="ignore"):
            logs = np.asarray(own(grid.astype(float)))
        if logs.shape == grid.shape:
            return logs
    with jax.numpy_rank_promotion("allow"):
        return np.asarray(law.log_prob(grid), float)


def prior_curves(prior: Prior, draws: Theta) -> dict[str, Theta]:
    """Places `at` which each parameter's prior has the `density`, shaped like draws and spanning them.

    A prior that reads other parameters, or ties components together, has no marginal in closed form, and is left out.
    """
    at, density = {}, {}
    for name, values in draws.items():
        law = bare_law(prior.entries.get(name))
        if not isinstance(law, dist.Distribution) or law.event_shape or not len(values) or values[0].size > _MOST:
            continue
        if isinstance(law, dist.Delta):
            continue
        grid = np.linspace(values.min(axis=0).astype(float), values.max(axis=0).astype(float), _POINTS)
        support: UserLaw = law.support
        grid = (np.round(grid) if support.is_discrete else grid).astype(values.dtype)
        # Long tails would leave few of those in the body.
        grid = np.sort(np.concatenate([grid, values[np.linspace(0, len(values) - 1, _POINTS).astype(int)]]), axis=0)
        with suppress(NotImplementedError):  # rejection needs no density
            if not np.isnan(logs := _log_density(prior._given[name], law, grid)).any():
                at[name], density[name] = grid, np.exp(np.minimum(logs, _HUGE))
    return {"at": at, "density": density} if at else {}
