"""Priors on large counts. Their log density is a small difference of huge terms, which float32 loses."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import Array

from ...numerics.precision import in_float64, is_traced
from ...numerics.variates import binomial, poisson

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


def _formula(law: Any) -> tuple[Callable[..., Array], tuple[Any, ...], Any] | None:
    """A law's log density, the arguments that follow the count, and the size of its counts."""
    if isinstance(law, dist.BinomialProbs | dist.BinomialLogits):
        return _binomial, (law.total_count, law.probs), law.total_count
    if isinstance(law, dist.Poisson):
        return _poisson, (law.rate,), law.rate
    if isinstance(law, dist.GammaPoisson):
        return _gamma_poisson, (law.concentration, law.rate), cast(Any, law).concentration / law.rate
    if isinstance(law, dist.BetaBinomial):
        return _beta_binomial, (law.total_count, law.concentration1, law.concentration0), law.total_count
    return None


class _LargeCounts(dist.Distribution):
    """The same law, with a float64 density and exact draws wherever its counts are large."""

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: Any) -> None:
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base_dist.support

    def _where_large(self, large: Any, small: Any) -> Array:
        found: Any = _formula(self.base_dist)
        return jnp.where(*jnp.broadcast_arrays(jnp.asarray(found[2] > _LARGE), large, small))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        law, shape = self.base_dist, sample_shape + self.batch_shape
        plain = law.sample(key, sample_shape)
        if isinstance(law, dist.Poisson):
            large = poisson(key, law.rate, shape)
        elif isinstance(law, dist.BinomialProbs | dist.BinomialLogits):
            large = binomial(key, self.base_dist.total_count, self.base_dist.probs, shape)
        else:  # the mixing law's spread hides the error of JAX's draws
            return plain
        return self._where_large(jnp.where(large < 0, plain, large), plain).astype(plain.dtype)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        found: Any = _formula(self.base_dist)
        return self._where_large(in_float64(found[0], value, *found[1]), self.base_dist.log_prob(value))


def with_large_counts(law: Any) -> Any:
    """The law itself, unless it is one of counts that are large or, as they depend on other parameters, may be."""
    if jax.config.jax_enable_x64 and not isinstance(law, dist.Poisson):  # pyright: ignore[reportAttributeAccessIssue]
        return law  # JAX's Poisson draws are in float32 even then
    if isinstance(law, dist.ExpandedDistribution | dist.Independent):
        if (base := with_large_counts(law.base_dist)) is law.base_dist:
            return law
        expanded = isinstance(law, dist.ExpandedDistribution)
        return base.expand(law.batch_shape) if expanded else base.to_event(law.reinterpreted_batch_ndims)
    found = _formula(law)
    return _LargeCounts(law) if found and (is_traced(found[2]) or np.any(np.asarray(found[2]) > _LARGE)) else law
