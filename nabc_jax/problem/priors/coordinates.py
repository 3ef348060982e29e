"""Free coordinates: one flat vector of real numbers, in which samplers move the parameters.

Each prior gets the scale on which it is least awkward. An interval stands as it is, since on a logit scale a posterior
against a bound would grow a long tail. A law that piles up at a bound takes a logarithm or a logit, one with very heavy
tails an arcsinh, a transformed law the coordinates of its base, and a whole number the unit interval about itself.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array
from numpyro.distributions import constraints, transforms

from ...numerics.precision import default_float, is_traced
from ...numerics.resolution import too_fine
from ...numerics.rows import in_chunks
from .bare import bare_law, bare_support

if TYPE_CHECKING:
    from .prior import Prior

Theta = dict[str, Any]

_ELEMENTWISE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
)
_CHUNK = 1024
_STEPS = 32  # of float32 in the middle half of some proposals, below which rounding would show in the posterior
_FEWEST = 4  # proposals that can show their spread


class _Axis:
    """numpyro's own map to the support. `limits` are those of the parameter's floating type."""

    def __init__(self, law: Any, limits: Any) -> None:
        self.law, self.core, self.limits = law, bare_law(law), limits

    @property
    def _transform(self) -> Any:
        interval = isinstance(bare_support(self.law), constraints.interval)
        return transforms.IdentityTransform() if interval else transforms.biject_to(self.law.support)

    def to_free(self, value: Array, uniform: Array) -> Array:
        """`uniform` places a value among all the points that it may stand for."""
        return self._transform.inv(value)

    def from_free(self, free: Array) -> tuple[Array, Array]:
        """The value, and the log density of `free`."""
        value = self._transform(free)
        total = jnp.sum(self.law.log_prob(value)) + jnp.sum(self._transform.log_abs_det_jacobian(free, value))
        return value, jnp.where(_inside(self.law, value), total, -jnp.inf)


class _Whole(_Axis):
    """The last of some counts with a fixed total follows from the others."""

    @property
    def _total(self) -> Any:
        support: Any = self.law.support
        return support.upper_bound if isinstance(support, constraints.multinomial) else None

    def to_free(self, value: Array, uniform: Array) -> Array:
        free = value + uniform - 0.5
        return free if self._total is None else free[..., :-1]

    def from_free(self, free: Array) -> tuple[Array, Array]:
        value = jnp.round(jnp.clip(free, -2e9, 2e9)).astype(int)
        if self._total is not None:
            value = jnp.concatenate([value, (self._total - value.sum(axis=-1)).astype(int)[..., None]], axis=-1)
        return value, jnp.where(jnp.all(self.law.support(value)), jnp.sum(self.law.log_prob(value)), -jnp.inf)


class _Gamma(_Axis):
    """The density is worked out on the log scale, where it holds far below the least floating number."""

    def to_free(self, value: Array, uniform: Array) -> Array:
        below = jnp.where(value <= 2 * self.limits.tiny, jnp.log(uniform) / self.core.concentration, 0.0)
        return jnp.log(jnp.maximum(value, self.limits.tiny)) + below

    def from_free(self, free: Array) -> tuple[Array, Array]:
        shape, scaled = jnp.asarray(self.core.concentration, float), free + jnp.log(self.core.rate)
        value = jnp.clip(jnp.exp(free), self.limits.tiny, self.limits.max)
        return value, jnp.sum(shape * scaled - jnp.exp(scaled) - gammaln(shape))


class _Beta(_Axis):
    def to_free(self, value: Array, uniform: Array) -> Array:
        tiny, eps = float(self.limits.tiny), float(self.limits.eps)
        below = jnp.where(value <= 2 * tiny, jnp.log(uniform) / self.core.concentration1, 0.0)
        above = jnp.where(value >= 1 - eps, jnp.log(uniform) / self.core.concentration0, 0.0)
        return jnp.log(jnp.maximum(value, tiny)) - jnp.log(jnp.maximum(1 - value, eps)) + below - above

    def from_free(self, free: Array) -> tuple[Array, Array]:
        a, b = self.core.concentration1, self.core.concentration0
        value = jnp.clip(jax.nn.sigmoid(free), self.limits.tiny, 1 - self.limits.eps)
        return value, jnp.sum(a * jax.nn.log_sigmoid(free) + b * jax.nn.log_sigmoid(-free) - betaln(a, b))


class _Heavy(_Axis):
    def to_free(self, value: Array, uniform: Array) -> Array:
        return jnp.arcsinh((value - self.core.loc) / self.core.scale)

    def from_free(self, free: Array) -> tuple[Array, Array]:
        value = self.core.loc + self.core.scale * jnp.sinh(free)
        return value, jnp.sum(self.core.log_prob(value) + jnp.log(self.core.scale * jnp.cosh(free)))


class _Transformed(_Axis):
    def to_free(self, value: Array, uniform: Array) -> Array:
        for transform in reversed(self.core.transforms):
            value = transform.inv(value)
        return _axis(self.core.base_dist, self.limits).to_free(value, uniform)

    def from_free(self, free: Array) -> tuple[Array, Array]:
        value, log_density = _axis(self.core.base_dist, self.limits).from_free(free)
        for transform in self.core.transforms:
            value = transform(value)
        return jnp.clip(value, -self.limits.max, self.limits.max), log_density


def _axis(law: Any, limits: Any) -> _Axis:
    core, kind = bare_law(law), _Axis
    if bare_support(law).is_discrete:
        kind = _Whole
    elif isinstance(core, dist.TransformedDistribution) and all(isinstance(t, _ELEMENTWISE) for t in core.transforms):
        own = type(core).sample is dist.TransformedDistribution.sample
        kind = _Transformed if own and not bare_support(core.base_dist).is_discrete and not core.event_shape else _Axis
    elif isinstance(core, dist.Gamma):
        kind = _Gamma
    elif isinstance(core, dist.Beta):
        shapes = core.concentration1, core.concentration0
        kind = _Beta if is_traced(shapes) or min(np.min(x) for x in shapes) < 1 else _Axis
    elif isinstance(core, dist.Cauchy | dist.StudentT):
        kind = _Heavy
    return kind(law if kind is not _Axis or law.event_shape else core, limits)


def _inside(law: Any, value: Array) -> Array:
    """`log_prob` may be finite outside the support, and a transformed law may overstate its support."""
    inside, law = jnp.all(law.support(value)), bare_law(law)
    if isinstance(law, dist.TransformedDistribution):
        for transform in reversed(law.transforms):
            value = jnp.asarray(transform.inv(value))
        inside &= _inside(law.base_dist, value)
    return inside


class Coordinates:
    """`plain` keeps to numpyro's maps and to intervals as they are, as the states in checkpoints of format 1 do.

    If `widens`, as for a simulator that takes float64, draws that float32 cannot tell apart are made in float64.
    """

    def __init__(self, prior: "Prior", plain: bool = False, widens: bool = False) -> None:
        self.prior, self._plain, self._widens = prior, plain, widens and default_float() == np.float32
        shapes = jax.eval_shape(
            self._parts, prior.example, {name: np.zeros(x.shape) for name, x in prior.example.items()}
        )
        self._shapes = {name: shapes[name].shape for name in prior.varying}
        self.sizes = {name: math.prod(shape) for name, shape in self._shapes.items()}
        self.dimension = sum(self.sizes.values())
        self._to_free, self._from_free = jax.jit(jax.vmap(self.free_of)), jax.jit(jax.vmap(self.theta_of))

    @cached_property
    def _in_float64(self) -> "Coordinates":
        with jax.enable_x64(True):
            return Coordinates(self.prior.in_float64, self._plain)

    def _axis(self, name: str, theta: Theta) -> _Axis:
        law, dtype = self.prior.law(name, theta), self.prior.example[name].dtype
        limits = np.finfo(dtype if dtype.kind == "f" else float)
        return _Axis(law, limits) if self._plain else _axis(law, limits)

    def _parts(self, theta: Theta, uniforms: Theta) -> Theta:
        return {name: self._axis(name, theta).to_free(theta[name], uniforms[name]) for name in self.prior.varying}

    def free_of(self, theta: Theta, uniforms: Theta) -> Array:
        """The free coordinates of one draw, given a uniform number for each of its entries. Traced."""
        return jnp.concatenate([jnp.ravel(part) for part in self._parts(theta, uniforms).values()])

    def theta_of(self, free: Array) -> tuple[Theta, Array]:
        """The draw at one point, and the point's log density: -inf outside the support. Traced."""
        theta: Theta = {}
        total, start = jnp.zeros(()), 0
        for name in self.prior.entries:
            if name not in self._shapes:  # a point mass
                theta[name] = jnp.asarray(self.prior.law(name, theta).sample(jax.random.key(0)))
                continue
            part = free[start : start + math.prod(self._shapes[name])].reshape(self._shapes[name])
            theta[name], log_density = self._axis(name, theta).from_free(part)
            total, start = total + log_density, start + part.size
        theta = {name: jnp.asarray(x, self.prior.example[name].dtype) for name, x in theta.items()}
        return theta, jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def to_free(self, theta: Theta, rng: np.random.Generator) -> np.ndarray:
        """The free coordinates of many draws."""
        if self._widens and any(theta[name].dtype == np.float64 for name in self.prior.moving):
            with jax.enable_x64(True):
                wide = self._in_float64
                return wide.to_free({name: theta[name].astype(x.dtype) for name, x in wide.prior.example.items()}, rng)
        uniforms = {name: rng.uniform(1e-6, 1 - 1e-6, theta[name].shape) for name in self.prior.entries}
        return in_chunks(lambda part: self._to_free(*part), (theta, uniforms), _CHUNK).astype(float)

    def from_free(self, free: np.ndarray) -> tuple[Theta, np.ndarray]:
        """The parameters at each row of `free`, and the log prior density there."""
        with np.errstate(over="ignore"):
            theta, log_prior = in_chunks(self._from_free, free.astype(default_float()), _CHUNK)
        if self._widens and len(free) >= _FEWEST and self._is_too_fine(free, theta):
            with jax.enable_x64(True):
                return self._in_float64.from_free(free)
        return theta, log_prior.astype(float)

    def _is_too_fine(self, free: np.ndarray, theta: Theta) -> bool:
        """Rounding may merge the points themselves, or the parameters that they stand for."""
        few = slice(None, None, max(len(free) // _CHUNK, 1))
        if 2 * len(np.unique(free[few, 0])) <= len(free[few]):  # copies of a point, as resampling makes
            few = np.unique(free[:, 0], return_index=True)[1]
        points, draws = free[few], {name: x[few] for name, x in theta.items()}
        return len(points) >= _FEWEST and (too_fine(points, _STEPS) or self.prior.is_too_fine(draws, _STEPS))
