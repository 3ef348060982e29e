"""What a scenario does to the parameters."""

from collections.abc import Callable, Collection, Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike

from ...errors import InputError
from ...host.groups import GROUP
from ...numerics.rows import length
from ...problem.priors.prior import Prior, Theta
from ...results.derived import at_each_draw

Changes = Mapping[str, ArrayLike | Callable[..., ArrayLike]]
"""A new value for some parameters, or a function of one draw that gives it."""


def require_changes(do: object, parameters: Collection[str]) -> Changes:
    """A user's `do`, which may be None."""
    if do is None:
        return {}
    if not isinstance(do, Mapping):
        raise InputError(f'do must map parameters to new values, as {{"rate": 0.5}} does, and not be {do!r}.')
    if unknown := [name for name in do if name not in parameters]:
        raise InputError(
            f"do names {unknown[0]!r}, and the parameters are {', '.join(map(repr, parameters))}. To change a "
            "covariate, give covariates=. To change a latent state, let the simulator do so by a parameter."
        )
    return do


def _new_values(name: str, change: object, theta: Theta) -> np.ndarray:
    old = np.asarray(theta[name])
    if callable(change):
        values = at_each_draw(f"do[{name!r}]", change, {own: x for own, x in theta.items() if own != GROUP})
    else:
        values = np.asarray(change)[None]
    if values.dtype.kind not in "biuf" or values.shape[1:] not in ((), old.shape[1:]):
        what = f"numbers of the shape {old.shape[1:]}" if old.ndim > 1 else "one number"
        raise InputError(
            f"do must give {name!r} {what}. For a value that differs by draw or by group, give a function."
        )
    if np.isnan(values).any():
        raise InputError(f"do gives {name!r} the value NaN.")
    values = np.broadcast_to(values.reshape(*values.shape, *[1] * (old.ndim - values.ndim)), old.shape)
    if old.dtype.kind != "f" and np.any(values % 1):
        raise InputError(f"{name!r} is a whole number, and do gives it {values[values % 1 != 0][0]:g}.")
    return values.astype(float if old.dtype.kind == "f" else old.dtype)


def changed(theta: Theta, do: Changes, prior: Prior, population: Collection[str] = ()) -> Theta:
    """Draws with the changes made. A parameter that the prior works out from changed ones follows them."""
    if not do:
        return theta
    if unseen := [name for name in do if name in population]:
        raise InputError(
            f"do names {unseen[0]!r}, a parameter of the population, which the simulator does not get. Change the "
            "groups' own parameter, by a function of theta."
        )
    new = {name: _new_values(name, change, theta) for name, change in do.items()}
    if not (derived := [name for name in prior.entries if name not in prior.varying and name not in do]):
        return theta | new

    def worked_out(draws: Theta) -> Theta:
        given = {name: x for name, x in draws.items() if name not in derived}
        return jax.vmap(lambda own: prior.completed(own, jax.random.key), axis_size=length(theta))(given)

    before, after = worked_out(theta), worked_out(theta | new)
    return theta | new | {name: np.asarray(after[name]) for name in derived if np.any(before[name] != after[name])}
