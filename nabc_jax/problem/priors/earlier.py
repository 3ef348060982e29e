"""An earlier fit's draws as a prior: a mixture of normal kernels, written as one entry for each parameter.

Kernels lie on a scale without bounds: a logarithm above one bound, and a normal quantile between two. Each entry is
the mixture's law of one parameter given those before it, so that the entries together are the joint law.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from ...errors import InputError
from ...numerics.arrays import AnyArray
from ...user_types import UserLaw

_KERNELS = 1000  # at most, since each evaluation of the density visits them all
_FEWEST = 20  # distinct draws
_INSET = 1e-6  # of a range, by which a draw on a bound is moved inside
_TINY = 1e-37  # the least distance from a single bound, near float32's least normal number
_COLLINEAR = 1e-10  # an eigenvalue of the standardised draws' covariance, below which only rounding keeps it from 0


@dataclass(frozen=True)
class _Scale:
    """The map from a number within `lower` and `upper`, which may be infinite, to one of mean 0 and sd 1."""

    lower: float
    upper: float
    mean: float = 0.0
    sd: float = 1.0

    def _unbounded(self, x: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
        """The value on a scale without bounds, and the log of that map's slope."""
        if np.isfinite([self.lower, self.upper]).all():
            width = self.upper - self.lower
            y = (ndtri if xp is np else special.ndtri)(xp.clip((x - self.lower) / width, _INSET, 1 - _INSET))
            return y, 0.5 * y * y + float(0.5 * np.log(2 * np.pi) - np.log(width))
        if np.isinf([self.lower, self.upper]).all():
            return x, xp.zeros_like(x)
        y = xp.log(xp.maximum(x - self.lower if np.isfinite(self.lower) else self.upper - x, _TINY))
        return y, -y

    def forward(self, x: AnyArray, xp: ModuleType = jnp) -> tuple[AnyArray, AnyArray]:
        """The standard value, and the log of the slope."""
        y, log_slope = self._unbounded(x, xp)
        return (y - self.mean) / self.sd, log_slope - float(np.log(self.sd))

    def backward(self, z: Array) -> Array:
        """The inverse of `forward`."""
        y = self.mean + self.sd * z
        if np.isfinite([self.lower, self.upper]).all():
            return self.lower + (self.upper - self.lower) * special.ndtr(y)
        if np.isinf([self.lower, self.upper]).all():
            return y
        return self.lower + jnp.exp(y) if np.isfinite(self.lower) else self.upper - jnp.exp(y)


@dataclass(frozen=True, eq=False)
class _Kernels:
    """Normal kernels on these scales, which share the covariance `factor @ factor.T`."""

    scales: list[_Scale]
    centres: Float[np.ndarray, "kernels columns"]  # whitened by `factor`
    factor: Float[np.ndarray, "columns columns"]  # lower triangular
    log_weights: Float[np.ndarray, " kernels"]

    def _conditioned(self, columns: AnyArray) -> tuple[Array, Array, Array]:
        """The whitened values of the first few columns, the kernels' log weights given them, and the log Jacobian."""
        count = len(columns)
        pairs = [scale.forward(columns[at]) for at, scale in enumerate(self.scales[:count])]
        standard = jnp.stack([z for z, _ in pairs]) if count else jnp.zeros(0)
        whitened = _product(np.linalg.inv(self.factor)[:count, :count], standard)
        # Column by column: in batches, the XLA of jax 0.10.2 gives wrong sums of squares along a short last axis here.
        squares = sum((whitened[at] - _copied(self.centres[:, at])) ** 2 for at in range(count))
        log_slope = jnp.asarray(sum(slope for _, slope in pairs)) - float(np.log(np.diag(self.factor)[:count]).sum())
        return whitened, _copied(self.log_weights) - 0.5 * squares, log_slope

    def log_density(self, columns: AnyArray) -> Array:
        """The marginal log density of the first few columns."""
        _, log_weights, log_slope = self._conditioned(columns)
        return special.logsumexp(log_weights) + log_slope - 0.5 * len(columns) * float(np.log(2 * np.pi))

    def draw(self, key: Array, earlier: AnyArray, count: int) -> Array:
        """The next `count` columns, given the earlier ones."""
        whitened, log_weights, _ = self._conditioned(earlier)
        choice, noise = jax.random.split(key)
        drawn = slice(len(earlier), len(earlier) + count)
        kernel = jax.random.choice(choice, len(log_weights), p=jax.nn.softmax(log_weights))
        centre = _copied(self.centres[:, drawn])[kernel]
        whitened = jnp.concatenate([whitened, centre + jax.random.normal(noise, (count,))])
        standard = _product(self.factor[drawn, : drawn.stop], whitened)
        return jnp.stack([scale.backward(standard[at]) for at, scale in enumerate(self.scales[drawn])])


def _copied(array: np.ndarray) -> Array:
    """A copy in the present precision, since JAX cannot use one NumPy array both with x64 and without."""
    return jnp.asarray(array.copy(), float)


def _product(matrix: np.ndarray, vector: Array) -> Array:
    return jnp.matmul(_copied(matrix), vector, precision="highest")


class _Conditional(dist.Distribution):
    """The kernels' law of one parameter, whose columns follow those of `earlier`."""

    pytree_data_fields = ("earlier",)
    pytree_aux_fields = ("kernels",)

    def __init__(self, kernels: _Kernels, earlier: AnyArray, shape: tuple[int, ...]) -> None:
        self.kernels = kernels
        self.earlier = earlier
        super().__init__(event_shape=shape)

    @property
    def _count(self) -> int:
        return int(np.prod(self.event_shape))

    @property
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleVariableOverride]
        scales = self.kernels.scales[len(self.earlier) :][: self._count]
        lower = np.reshape([scale.lower for scale in scales], self.event_shape)
        upper = np.reshape([scale.upper for scale in scales], self.event_shape)
        if np.isinf([lower, upper]).all():
            base = constraints.real
        elif np.isfinite(lower).all() and np.isinf(upper).all():
            base = constraints.greater_than(lower)
        else:
            base = constraints.interval(lower, upper)
        return constraints.independent(base, len(self.event_shape)) if self.event_shape else base

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        draws = jax.vmap(lambda key: self.kernels.draw(key, self.earlier, self._count))(keys)
        return draws.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value = jnp.asarray(value, float)
        joint = jax.vmap(lambda later: self.kernels.log_density(jnp.concatenate([self.earlier, later])))
        conditional = joint(value.reshape(-1, self._count)) - self.kernels.log_density(self.earlier)
        return conditional.reshape(value.shape[: value.ndim - len(self.event_shape)])


@dataclass(frozen=True, eq=False)
class _Entry:
    """A prior entry that reads the parameters before it. Unlike a closure, it can be pickled."""

    kernels: _Kernels
    before: list[str]
    shape: tuple[int, ...]

    def __call__(self, theta: dict[str, Array]) -> dist.Distribution:
        earlier = jnp.concatenate([jnp.ravel(theta[name]) for name in self.before]).astype(float)
        return _Conditional(self.kernels, earlier, self.shape)


def _kernels(scales: list[_Scale], centres: np.ndarray, covariance: np.ndarray, weights: np.ndarray) -> _Kernels:
    factor = np.linalg.cholesky(covariance)
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights / weights.sum())
    return _Kernels(scales, solve_triangular(factor, centres.T, lower=True).T, factor, log_weights)


def from_kde(kde: UserLaw) -> dist.Distribution:
    """The law of a `scipy.stats.gaussian_kde`: of a number, or in several dimensions of a vector."""
    mean = kde.dataset.mean(axis=1)
    sd = np.sqrt(np.diag(kde.covariance))
    scales = [_Scale(-np.inf, np.inf, float(a), float(b)) for a, b in zip(mean, sd, strict=True)]
    kernels = _kernels(scales, (kde.dataset.T - mean) / sd, kde.covariance / np.outer(sd, sd), kde.weights)
    return _Conditional(kernels, np.zeros(0), () if kde.d == 1 else (kde.d,))


def _smoothed(table: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> _Kernels:
    """Kernels of Scott's bandwidth, with centres shrunk so that the mixture keeps the draws' mean and covariance."""
    scales = []
    for x, low, high in zip(table.T, lower.tolist(), upper.tolist(), strict=True):
        y = _Scale(low, high).forward(x, np)[0]
        scales.append(_Scale(low, high, float(y.mean()), float(y.std()) or 1.0))
    standard = np.stack([scale.forward(x, np)[0] for scale, x in zip(scales, table.T, strict=True)], axis=1)
    centres = standard[np.linspace(0, len(table) - 1, min(len(table), _KERNELS)).astype(int)]
    covariance = np.atleast_2d(np.cov(standard.T, ddof=0))
    of_centres = np.atleast_2d(np.cov(centres.T, ddof=0))
    if np.linalg.eigvalsh(of_centres)[0] < _COLLINEAR:
        raise InputError("Some of these parameters follow from the others, so their draws have no joint density.")
    # A subset of the draws has moments of its own, which are put right first.
    whitened = solve_triangular(np.linalg.cholesky(of_centres), (centres - centres.mean(axis=0)).T, lower=True).T
    width = len(centres) ** (-1 / (table.shape[1] + 4))
    centres = np.sqrt(1 - width**2) * whitened @ np.linalg.cholesky(covariance).T
    return _kernels(scales, centres, width**2 * covariance, np.ones(len(centres)))


def prior_from_draws(
    draws: Mapping[str, np.ndarray], bounds: Mapping[str, tuple[np.ndarray, np.ndarray]], fixed: Collection[str]
) -> dict[str, UserLaw]:
    """A prior for equally weighted draws. Parameters that were `fixed` at one value keep it."""
    points = {name: x[0] for name, x in draws.items() if name in fixed and len(x) and np.all(x == x[0])}
    shapes = {name: x.shape[1:] for name, x in draws.items() if name not in fixed}
    for name in shapes:
        if draws[name].dtype.kind != "f":
            raise InputError(f"{name!r} is discrete, and only continuous parameters' draws can become a prior.")
        if len(np.unique(draws[name], axis=0)) < _FEWEST:
            raise InputError(f"{name!r} has under {_FEWEST} distinct draws, which are too few for a prior.")
    if derived := [name for name in draws if name not in points and name not in shapes]:
        raise InputError(f"{derived[0]!r} follows from other parameters: work it out in the simulator instead.")
    table = np.concatenate([draws[name].reshape(len(draws[name]), -1) for name in shapes], axis=1, dtype=float)
    lower = np.concatenate([np.broadcast_to(bounds[name][0], shape).ravel() for name, shape in shapes.items()])
    upper = np.concatenate([np.broadcast_to(bounds[name][1], shape).ravel() for name, shape in shapes.items()])
    kernels = _smoothed(table, lower, upper)
    names = list(shapes)
    entries: dict[str, UserLaw] = {name: dist.Delta(x, event_dim=np.ndim(x)) for name, x in points.items()}
    entries[names[0]] = _Conditional(kernels, np.zeros(0), shapes[names[0]])
    entries |= {name: _Entry(kernels, names[:at], shapes[name]) for at, name in enumerate(names) if at}
    return {name: entries[name] for name in draws}
