"""The prior's exact density under a posterior, which a result keeps for its plots."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ..problem.prior import Theta, bare_law

_POINTS = 201  # enough for every whole number that a plot shows one by one
_HUGE = 700.0  # a log density that float64 can still hold; NaN is not below it
_MOST = 64  # components of one parameter


def prior_curves(entries: Mapping[str, Any], draws: Theta) -> dict[str, Theta]:
    """Places `at` which each parameter's prior has the `density`, shaped like draws and spanning them.

    A prior that reads other parameters, or ties components together, has no marginal in closed form, and is left out.
    """
    at, density = {}, {}
    for name, values in draws.items():
        law = bare_law(entries.get(name))
        if not isinstance(law, dist.Distribution) or law.event_shape or not len(values) or values[0].size > _MOST:
            continue
        if isinstance(law, dist.Delta):
            continue
        grid = np.linspace(values.min(axis=0).astype(float), values.max(axis=0).astype(float), _POINTS)
        support: Any = law.support
        grid = (np.round(grid) if support.is_discrete else grid).astype(values.dtype)
        # Long tails would leave few of those in the body.
        grid = np.sort(np.concatenate([grid, values[np.linspace(0, len(values) - 1, _POINTS).astype(int)]]), axis=0)
        with suppress(NotImplementedError), jax.numpy_rank_promotion("allow"):  # rejection needs no density
            if np.all((logs := np.asarray(law.log_prob(grid), float)) < _HUGE):
                at[name], density[name] = grid, np.exp(logs)
    return {"at": at, "density": density} if at else {}
