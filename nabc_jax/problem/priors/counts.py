"""Priors on large counts. Their log density is a small difference of huge terms, which float32 loses."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import Array, ArrayLike
from numpyro.distributions.constraints import Constraint

from ...numerics.precision import in_float64, is_traced
from ...numerics.variates import binomial, poisson
from ...user_types import UserLaw

_LARGE = 2e4  # near this count, float32 errs by about 0.02 in a log density


def _log_choices(k: Array, n: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _log_beta(a: Array, b: Array) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _binomial(k: Array, n: Array, p: Array) -> Array:
    return _log_choices(k, n) + xlogy(k, p) + xlog1py(n - k, -p)


def _poisson(k: Array, rate: Array) -> Array:
    return xlogy(k, rate) - rate - gammaln(k + 1)


def _gamma_poisson(k: Array, shape: Array, rate: Array) -> Array:
    return _log_choices(k, k + shape - 1) - shape * jnp.log1p(1 / rate) - k * jnp.log1p(rate)


def _beta_binomial(k: Array, n: Array, a: Array, b: Array) -> Array:
    return _log_choices(k, n) + _log_beta(k + a, n - k + b) - _log_beta(a, b)


class _Formula(NamedTuple):
    """The log density of a law of counts."""

    log_density: Callable[..., Array]
    arguments: tuple[ArrayLike, ...]  # that follow the count
    size: ArrayLike  # of a typical count


def _formula(law: UserLaw) -> _Formula | None:
    """The formula of a law, or None if it is none of those whose counts may be large."""
    kind = type(law)
    if issubclass(kind, dist.BinomialProbs | dist.BinomialLogits):
        return _Formula(_binomial, (law.total_count, law.probs), law.total_count)
    if issubclass(kind, dist.Poisson):
        return _Formula(_poisson, (law.rate,), law.rate)
    if issubclass(kind, dist.GammaPoisson):
        return _Formula(_gamma_poisson, (law.concentration, law.rate), law.concentration / law.rate)
    if issubclass(kind, dist.BetaBinomial):
        return _Formula(_beta_binomial, (law.total_count, law.concentration1, law.concentration0), law.total_count)
    return None


class _LargeCounts(dist.Distribution):
    """A law of counts, with a float64 density and exact draws wherever its counts are large."""

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: UserLaw) -> None:
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape)

    @property
    def support(self) -> Constraint:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base_dist.support

    @property
    def _base_formula(self) -> _Formula:
        return cast(_Formula, _formula(self.base_dist))

    def _where_large(self, large: ArrayLike, small: ArrayLike) -> Array:
        is_large = jnp.asarray(cast(Array, self._base_formula.size) > _LARGE)
        return jnp.where(*jnp.broadcast_arrays(is_large, large, small))

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        law = self.base_dist
        shape = sample_shape + self.batch_shape
        plain = law.sample(key, sample_shape)
        if isinstance(law, dist.Poisson):
            large = poisson(key, law.rate, shape)
        elif isinstance(law, dist.BinomialProbs | dist.BinomialLogits):
            large = binomial(key, self.base_dist.total_count, self.base_dist.probs, shape)
        else:  # the mixing law's spread hides the error of JAX's draws
            return plain
        return self._where_large(jnp.where(large < 0, plain, large), plain).astype(plain.dtype)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        formula = self._base_formula
        precise = in_float64(formula.log_density, value, *formula.arguments)
        return self._where_large(precise, self.base_dist.log_prob(value))


def with_large_counts(law: UserLaw) -> UserLaw:
    """A law made precise if its counts are large or, as they depend on other parameters, may be; else the same law."""
    if jax.config.jax_enable_x64 and not isinstance(law, dist.Poisson):  # pyright: ignore[reportAttributeAccessIssue]
        return law  # JAX's Poisson draws are in float32 even then
    if isinstance(law, dist.ExpandedDistribution | dist.Independent):
        if (base := with_large_counts(law.base_dist)) is law.base_dist:
            return law
        expanded = isinstance(law, dist.ExpandedDistribution)
        return base.expand(law.batch_shape) if expanded else base.to_event(law.reinterpreted_batch_ndims)
    formula = _formula(law)
    if formula is not None and (is_traced(formula.size) or np.any(np.asarray(formula.size) > _LARGE)):
        return _LargeCounts(law)
    return law
