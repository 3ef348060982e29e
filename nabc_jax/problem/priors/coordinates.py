"""Unconstrained ("free") coordinates: one flat vector of real numbers, in which samplers move the parameters.

Each prior gets the scale on which it is least awkward. An interval stands as it is, since on a logit scale a posterior
against a bound would grow a long tail. A law that piles up at a bound takes a logarithm or a logit, one with very heavy
tails an arcsinh, a transformed law the coordinates of its base, and a whole number the unit interval about itself.
"""

import math
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints, transforms

from ...numerics.compiling import quick_jit
from ...numerics.precision import default_float, is_traced
from ...numerics.resolution import too_fine
from ...numerics.rows import in_chunks
from .bare import bare_law, bare_support
from .joint_law import JointLaw, Theta

_ELEMENTWISE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
)
_CHUNK = 1024  # points in one compiled call
_STEPS = 32  # of float32 in the middle half of some proposals, below which rounding would show in the posterior
_FEWEST = 4  # proposals that can show their spread
_LARGEST_WHOLE = 2e9  # which int32 still holds
_MARGIN = 1e-6  # by which uniform numbers keep clear of 0 and 1, even in float32
_UNBOUNDED = (-np.inf, np.inf)


def _is_interval(law: dist.Distribution) -> bool:
    return isinstance(bare_support(law), constraints.interval)


def support_transform(law: dist.Distribution) -> transforms.Transform:
    """numpyro's map from real numbers to a law's support, except that an interval stands as it is."""
    return transforms.IdentityTransform() if _is_interval(law) else transforms.biject_to(law.support)


def _in_support(law: dist.Distribution, value: ArrayLike) -> Bool[Array, ""]:
    return jnp.all(cast(constraints.Constraint, law.support)(value))


class _Scale:
    """The coordinates of one parameter: by default, those of `support_transform`.

    Attributes:
        law: The parameter's prior.
        core: The same, without the wrappers that only give it a shape.
        limits: Those of the parameter's floating type.
    """

    def __init__(self, law: dist.Distribution, limits: np.finfo) -> None:
        self.law = law
        self.core = bare_law(law)
        self.limits = limits

    def to_free(self, value: Array, uniform: Array) -> Array:
        """The coordinates of a value. `uniform` places it among all the points that it may stand for."""
        return cast(Array, support_transform(self.law).inv(value))

    def from_free(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        """The value at some coordinates, and their log density."""
        transform = support_transform(self.law)
        value = cast(Array, transform(free))
        log_density = jnp.sum(self.law.log_prob(value)) + jnp.sum(transform.log_abs_det_jacobian(free, value))
        return value, jnp.where(_can_occur(self.law, value), log_density, -jnp.inf)

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest coordinates."""
        support = bare_support(self.law)
        return (support.lower_bound, support.upper_bound) if _is_interval(self.law) else _UNBOUNDED  # pyright: ignore[reportAttributeAccessIssue]


class _Whole(_Scale):
    """A whole number is the unit interval about it. The last of some counts with a fixed total has no coordinate."""

    @property
    def _total(self) -> ArrayLike | None:
        support = self.law.support
        return support.upper_bound if isinstance(support, constraints.multinomial) else None

    def to_free(self, value: Array, uniform: Array) -> Array:
        free = value + uniform - 0.5
        return free if self._total is None else free[..., :-1]

    def from_free(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        value = jnp.round(jnp.clip(free, -_LARGEST_WHOLE, _LARGEST_WHOLE)).astype(int)
        if self._total is not None:
            last = (self._total - value.sum(axis=-1)).astype(int)
            value = jnp.concatenate([value, last[..., None]], axis=-1)
        return value, jnp.where(_in_support(self.law, value), jnp.sum(self.law.log_prob(value)), -jnp.inf)

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        support = bare_support(self.law)
        if isinstance(support, type(constraints.boolean)):
            return -0.5, 1.5
        if isinstance(support, constraints.multinomial):
            return -0.5, np.inf
        lower = _if_known(getattr(support, "lower_bound", -np.inf), -np.inf)
        upper = _if_known(getattr(support, "upper_bound", np.inf), np.inf)
        return lower - 0.5, upper + 0.5


class _UnboundedScale(_Scale):
    """A scale that covers the whole real line, whatever the support."""

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return _UNBOUNDED


class _Log(_UnboundedScale):
    """For a gamma law. The density is worked out on the log scale, so it holds far below the least floating number."""

    def to_free(self, value: Array, uniform: Array) -> Array:
        below = jnp.where(value <= 2 * self.limits.tiny, jnp.log(uniform) / self.core.concentration, 0.0)
        return jnp.log(jnp.maximum(value, self.limits.tiny)) + below

    def from_free(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        shape = jnp.asarray(self.core.concentration, float)
        scaled = free + jnp.log(self.core.rate)
        value = jnp.clip(jnp.exp(free), self.limits.tiny, self.limits.max)
        return value, jnp.sum(shape * scaled - jnp.exp(scaled) - gammaln(shape))


class _Logit(_UnboundedScale):
    """For a beta law that may pile up at an end, closer to it than floating numbers can tell."""

    def to_free(self, value: Array, uniform: Array) -> Array:
        tiny = float(self.limits.tiny)
        eps = float(self.limits.eps)
        below = jnp.where(value <= 2 * tiny, jnp.log(uniform) / self.core.concentration1, 0.0)
        above = jnp.where(value >= 1 - eps, jnp.log(uniform) / self.core.concentration0, 0.0)
        return jnp.log(jnp.maximum(value, tiny)) - jnp.log(jnp.maximum(1 - value, eps)) + below - above

    def from_free(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        alpha = self.core.concentration1
        beta = self.core.concentration0
        value = jnp.clip(jax.nn.sigmoid(free), self.limits.tiny, 1 - self.limits.eps)
        return value, jnp.sum(alpha * jax.nn.log_sigmoid(free) + beta * jax.nn.log_sigmoid(-free) - betaln(alpha, beta))


class _Arcsinh(_UnboundedScale):
    """For polynomial tails, which become exponential ones."""

    def to_free(self, value: Array, uniform: Array) -> Array:
        return jnp.arcsinh((value - self.core.loc) / self.core.scale)

    def from_free(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        value = self.core.loc + self.core.scale * jnp.sinh(free)
        return value, jnp.sum(self.core.log_prob(value) + jnp.log(self.core.scale * jnp.cosh(free)))


class _OfBase(_Scale):
    """For a law that transforms another entry by entry: the coordinates of that other."""

    @property
    def _base(self) -> _Scale:
        return _scale_for(self.core.base_dist, self.limits)

    def to_free(self, value: Array, uniform: Array) -> Array:
        for transform in reversed(self.core.transforms):
            value = cast(Array, transform.inv(value))
        return self._base.to_free(value, uniform)

    def from_free(self, free: Array) -> tuple[Array, Float[Array, ""]]:
        value, log_density = self._base.from_free(free)
        for transform in self.core.transforms:
            value = transform(value)
        return jnp.clip(value, -self.limits.max, self.limits.max), log_density

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self._base.bounds()


def _scale_for(law: dist.Distribution, limits: np.finfo) -> _Scale:
    core = bare_law(law)
    if bare_support(law).is_discrete:
        return _Whole(law, limits)
    if isinstance(core, dist.TransformedDistribution) and all(isinstance(t, _ELEMENTWISE) for t in core.transforms):
        draws_from_base = type(core).sample is dist.TransformedDistribution.sample
        if draws_from_base and not bare_support(core.base_dist).is_discrete and not core.event_shape:
            return _OfBase(law, limits)
    elif isinstance(core, dist.Gamma):
        return _Log(law, limits)
    elif isinstance(core, dist.Beta):
        shapes = (core.concentration1, core.concentration0)
        if is_traced(shapes) or min(np.min(shape) for shape in shapes) < 1:
            return _Logit(law, limits)
    elif isinstance(core, dist.Cauchy | dist.StudentT):
        return _Arcsinh(law, limits)
    return _Scale(law if law.event_shape else core, limits)


def _can_occur(law: dist.Distribution, value: Array) -> Bool[Array, ""]:
    """Check the support: `log_prob` may be finite outside it, and a transformed law may overstate it."""
    inside = _in_support(law, value)
    core = bare_law(law)
    if isinstance(core, dist.TransformedDistribution):
        for transform in reversed(core.transforms):
            value = jnp.asarray(transform.inv(value))
        inside &= _can_occur(core.base_dist, value)
    return inside


def _if_known(bound: ArrayLike, otherwise: float) -> Float[np.ndarray, "..."]:
    """A bound as a NumPy array, unless it is traced, and so may depend on other parameters."""
    return np.asarray(otherwise if is_traced(bound) else bound, float)


class Coordinates:
    """The map between a prior's parameters and one vector of coordinates.

    Args:
        prior: The prior.
        plain: Keep to `support_transform` for every law, as the states in checkpoints of format 1 do.
        widens: Make in float64 those draws that float32 cannot tell apart, as for a simulator that takes float64.

    Attributes:
        sizes: The number of coordinates of each parameter that varies, in their order.
        dimension: Their sum.
    """

    def __init__(self, prior: JointLaw, plain: bool = False, widens: bool = False) -> None:
        self.prior = prior
        self._plain = plain
        self._widens = widens and default_float() == np.float32
        uniforms = {name: np.zeros(example.shape) for name, example in prior.example.items()}
        parts = jax.eval_shape(self._parts, prior.example, uniforms)
        self._shapes = {name: parts[name].shape for name in prior.varying}
        self.sizes = {name: math.prod(shape) for name, shape in self._shapes.items()}
        self.dimension = sum(self.sizes.values())
        self._to_free = quick_jit(jax.vmap(self.free_of))
        self._from_free = quick_jit(jax.vmap(self.theta_of))

    @property
    def discrete(self) -> Bool[np.ndarray, " dimension"]:
        """Mark the coordinates of whole numbers."""
        return np.array([name in self.prior.discrete for name, size in self.sizes.items() for _ in range(size)], bool)

    @cached_property
    def bounds(self) -> tuple[Float[np.ndarray, " dimension"], Float[np.ndarray, " dimension"]]:
        """The lower and the upper ends of a box that holds the support.

        They are finite for an interval that stands as it is and for a bounded whole number, unless they depend on other
        parameters. A transformed law has those of its base.
        """
        lower = [np.zeros(0)]
        upper = [np.zeros(0)]

        def collect(theta: Theta) -> None:
            for name, shape in self._shapes.items():
                least, greatest = self._scale(name, theta).bounds()
                lower.append(np.broadcast_to(_if_known(least, -np.inf), shape).ravel())
                upper.append(np.broadcast_to(_if_known(greatest, np.inf), shape).ravel())

        jax.eval_shape(collect, self.prior.example)  # under tracing, a bound that reads a parameter is a tracer
        return np.concatenate(lower), np.concatenate(upper)

    @cached_property
    def _in_float64(self) -> "Coordinates":
        with jax.enable_x64(True):
            return Coordinates(self.prior.in_float64, self._plain)

    def _scale(self, name: str, theta: Theta) -> _Scale:
        law = self.prior.law(name, theta)
        dtype = self.prior.example[name].dtype
        limits = np.finfo(dtype if dtype.kind == "f" else float)
        return _Scale(law, limits) if self._plain else _scale_for(law, limits)

    def _parts(self, theta: Theta, uniforms: Theta) -> dict[str, Array]:
        return {name: self._scale(name, theta).to_free(theta[name], uniforms[name]) for name in self.prior.varying}

    def free_of(self, theta: Theta, uniforms: Theta) -> Float[Array, " dimension"]:
        """The coordinates of one draw, given a uniform number for each of its entries. Traced."""
        return jnp.concatenate([jnp.ravel(part) for part in self._parts(theta, uniforms).values()])

    def theta_of(self, free: Float[Array, " dimension"]) -> tuple[Theta, Float[Array, ""]]:
        """The draw at one point, and the point's log density: -inf outside the support. Traced."""
        theta: Theta = {}
        total = jnp.zeros(())
        start = 0
        for name in self.prior.entries:
            if name not in self._shapes:  # a point mass
                theta[name] = jnp.asarray(self.prior.law(name, theta).sample(jax.random.key(0)))
                continue
            part = free[start : start + self.sizes[name]].reshape(self._shapes[name])
            start += part.size
            theta[name], log_density = self._scale(name, theta).from_free(part)
            total += log_density
        theta = {name: jnp.asarray(value, self.prior.example[name].dtype) for name, value in theta.items()}
        return theta, jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def to_free(self, theta: Theta, rng: np.random.Generator) -> Float[np.ndarray, "draws dimension"]:
        """The coordinates of many draws."""
        if self._widens and any(theta[name].dtype == np.float64 for name in self.prior.moving):
            with jax.enable_x64(True):
                wide = self._in_float64
                return wide.to_free({name: theta[name].astype(x.dtype) for name, x in wide.prior.example.items()}, rng)
        uniforms = {name: rng.uniform(_MARGIN, 1 - _MARGIN, theta[name].shape) for name in self.prior.entries}
        return in_chunks(lambda part: self._to_free(*part), (theta, uniforms), _CHUNK).astype(float)

    def from_free(self, free: Float[np.ndarray, "draws dimension"]) -> tuple[Theta, Float[np.ndarray, " draws"]]:
        """The parameters at each row of coordinates, and the log prior density there."""
        with np.errstate(over="ignore"):
            theta, log_prior = in_chunks(self._from_free, free.astype(default_float()), _CHUNK)
        if self._widens and len(free) >= _FEWEST and self._is_too_fine(free, theta):
            with jax.enable_x64(True):
                return self._in_float64.from_free(free)
        return theta, log_prior.astype(float)

    def _is_too_fine(self, free: Float[np.ndarray, "draws dimension"], theta: Theta) -> bool:
        """Whether rounding to float32 would merge the points themselves, or the parameters that they stand for."""
        chosen = slice(None, None, max(len(free) // _CHUNK, 1))
        if 2 * len(np.unique(free[chosen, 0])) <= len(free[chosen]):  # copies of a point, as resampling makes
            chosen = np.unique(free[:, 0], return_index=True)[1]
        points = free[chosen]
        draws = {name: values[chosen] for name, values in theta.items()}
        return len(points) >= _FEWEST and (too_fine(points, _STEPS) or self.prior.is_too_fine(draws, _STEPS))
