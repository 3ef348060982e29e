"""A dict of numpyro or SciPy distributions as one joint law."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from itertools import takewhile
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, PyTree
from numpyro.distributions import constraints

from ...errors import InputError, describe
from ...numerics.resolution import too_fine
from ...user_types import UserLaw
from .bare import bare_law, bare_support
from .counts import with_large_counts
from .scipy_laws import from_scipy, is_scipy

_COARSE = 1024  # float32 steps in the middle half of a prior, which leave few for a posterior

Theta = dict[str, PyTree]
"""Parameters by name: arrays of JAX or NumPy, or only their shapes, for one draw or with a leading axis of many."""

Entry = dist.Distribution | Callable[[Theta], dist.Distribution]


class JointLaw:
    """A joint prior, each of whose entries is a distribution, or a function from the earlier parameters to one.

    `varying` names the parameters that are not point masses, and `discrete` those of them that are whole numbers.
    """

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        if not isinstance(entries, Mapping) or not entries:
            raise InputError("prior must be a dict from parameter names to numpyro distributions, or a numpyro model.")
        self.entries = {name: _checked(name, _translated(name, entry)) for name, entry in entries.items()}
        self._given = dict(entries)
        self.discrete: list[str] = []
        self.varying: list[str] = []
        self.constant: dict[str, np.ndarray] = {}  # marks the entries of a matrix that never vary
        self.example: Theta = jax.eval_shape(self._inspect)

    def _inspect(self) -> Theta:
        """Draw once, under tracing, and note which parameters vary and which are discrete."""
        theta: Theta = {}
        for name in self.entries:
            try:
                law = self.law(name, theta)
                theta[name] = jnp.asarray(law.sample(jax.random.key(0)))
            except NotImplementedError as error:
                raise InputError(
                    f"The prior of {name!r} is improper, or has no way to draw from it, and every sampler starts from "
                    "prior draws. Give a wide proper one, such as dist.Normal(0, 1e6), and use smc or indirect."
                ) from error
            except Exception as error:
                raise InputError(
                    f"The prior of {name!r} cannot be sampled: {describe(error)}{hint_for(error)}"
                ) from error
            if not isinstance(bare_law(law), dist.Delta):
                self.varying.append(name)
                if bare_support(law).is_discrete:
                    self.discrete.append(name)
                self.constant[name] = _constant_entries(bare_support(law), theta[name].shape)
        return theta

    def law(self, name: str, theta: Theta) -> dist.Distribution:
        """The distribution of one parameter, given those before it."""
        entry = self.entries[name]
        return entry if isinstance(entry, dist.Distribution) else _translated(name, entry(self.in_order(theta, name)))

    def in_order(self, theta: Theta, before: str | None = None) -> Theta:
        """The parameters, or those before one, as the prior lists them. JAX sorts every dict that it passes on."""
        return {name: theta[name] for name in takewhile(lambda name: name != before, self.entries)}

    def sample(self, key_for: Callable[[int], Array]) -> Theta:
        """One draw. `key_for` gives the key of the parameter at each position."""
        return self.completed({}, key_for)

    def completed(self, given: Theta, key_for: Callable[[int], Array]) -> Theta:
        """One draw of the parameters that are not `given`, each from its law given those before it; and the given."""
        theta = dict(given)
        for position, name in enumerate(self.entries):
            if name not in given:
                theta[name] = jnp.asarray(self.law(name, theta).sample(key_for(position)))
        return theta

    @cached_property
    def in_float64(self) -> Self:
        """The same prior, for use under `jax.enable_x64`, with copies: JAX cannot use one array both ways."""
        with jax.enable_x64(True):
            laws = {name: deepcopy(x) for name, x in self._given.items() if isinstance(x, dist.Distribution)}
            return type(self)(self._given | laws)

    def is_too_fine(self, draws: Theta, steps: float = _COARSE) -> bool:
        """Whether these draws are float32, and some parameter's middle half spans under so many of its steps."""
        columns = [draws[name][:, ~self.constant[name]] for name in self.moving]
        return too_fine([x for x in columns if x.dtype == np.float32], steps)

    @property
    def moving(self) -> list[str]:
        """The continuous parameters that vary."""
        return [name for name in self.varying if name not in self.discrete]

    def bounds(self, name: str, draws: Theta) -> tuple[np.ndarray, np.ndarray]:
        """The ends of one parameter's support at each of many draws."""

        def ends(theta: Theta) -> tuple[ArrayLike, ArrayLike]:
            support = bare_support(self.law(name, theta))
            if isinstance(support, type(constraints.simplex)):
                return 0.0, 1.0
            return _ends(support)

        def broadcast(theta: Theta) -> tuple[Array, ...]:
            return tuple(jnp.broadcast_to(end, jnp.shape(theta[name])) for end in ends(theta))

        fixed = isinstance(self.entries[name], dist.Distribution)
        in_float64 = any(draws[other].dtype.itemsize > self.example[other].dtype.itemsize for other in self.moving)
        if in_float64 and not fixed:
            with jax.enable_x64(True):
                return self.in_float64.bounds(name, draws)
        lower, upper = ends({}) if fixed else jax.vmap(broadcast)(draws)
        shape = draws[name].shape
        return np.broadcast_to(np.asarray(lower, float), shape), np.broadcast_to(np.asarray(upper, float), shape)


def hint_for(error: Exception) -> str:
    """Advice on an error that a function of a prior raised, after a space; or nothing."""
    if isinstance(error, KeyError):
        return " A prior sees only the parameters before it."
    if isinstance(error, jax.errors.JAXTypeError) or "Categories" in str(error):
        return (
            " JAX traces a prior. So use jax.numpy, with jnp.where in place of `if`; compare a category by ==; and "
            "take a pandas column's to_numpy()."
        )
    if isinstance(error, TypeError) and "required positional argument" in str(error):
        return " A law takes the earlier parameters. That of a PerGroup may also take an argument named covariates."
    return " A function must return a distribution." if "attribute sample" in str(error).replace("'", "") else ""


def _ends(support: constraints.Constraint) -> tuple[ArrayLike, ArrayLike]:
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _translated(name: str, entry: UserLaw) -> UserLaw:
    return from_scipy(name, entry) if is_scipy(entry) else with_large_counts(entry)


def _checked(name: object, entry: UserLaw) -> Entry:
    if not isinstance(name, str) or not name:
        raise InputError(f"Parameter names must be text, not {name!r}.")
    if isinstance(entry, dist.Distribution):
        support = bare_support(entry)
        lower, upper = _ends(support)
        if not support.is_discrete and not np.all(np.less(lower, upper)):
            raise InputError(f"The prior of {name!r} has a lower bound, {lower}, that is not below {upper}.")
    elif isinstance(entry, type) or not callable(entry):
        raise InputError(
            f"The prior of {name!r} must be a numpyro distribution such as dist.Uniform(0, 1), a frozen "
            f"one of scipy.stats, or a function that returns one, not {entry!r}."
        )
    return cast(Entry, entry)


def _constant_entries(support: constraints.Constraint, shape: tuple[int, ...]) -> Bool[np.ndarray, "..."]:
    """Mark the entries that a support fixes, such as the diagonal of a correlation matrix."""
    constant = np.zeros(shape, bool)
    if isinstance(support, type(constraints.corr_matrix)):
        constant |= np.eye(shape[-1], dtype=bool)
    elif isinstance(support, type(constraints.corr_cholesky) | type(constraints.lower_cholesky)):
        constant |= ~np.tri(shape[-1], dtype=bool)
        constant[..., 0, 0] = isinstance(support, type(constraints.corr_cholesky))
    return constant
