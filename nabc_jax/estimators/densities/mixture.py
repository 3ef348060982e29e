"""The law of one value: a mixture whose components are close to normal in their middle, and have exponential tails.

Such tails keep one far value from swamping a gradient, and give the mass of a cell in closed form. The derivatives are
written out, which halves the time of training and of compiling it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .layers import log_sum_and_softmax

ByComponent = Float[Array, "components values"]
Values = Float[Array, " values"]
WithDerivatives = tuple[Values, ByComponent, ByComponent, ByComponent]
"""A function's value, and its derivative in each of its three arguments."""

_SLOPE = 1.5976  # with the next, the logit of the normal distribution function, to third order
_CUBIC = 0.0706
_KNEE = 36.0  # the square of the distance past which that logit is straight
_NARROW = 1e-2  # a cell, in scales, across which a difference of logits would lose its digits
_NEWTON_STEPS = 6  # that invert the logit


def _logit(standardized: ByComponent) -> tuple[ByComponent, ByComponent, ByComponent]:
    """The logit of a component's distribution function, and its first two derivatives."""
    u = standardized
    damping = 1 / (1 + u * u * (1 / _KNEE))
    cubic = _CUBIC * u * u * damping
    slope = _SLOPE + cubic * (1 + 2 * damping)
    curvature = 2 * _CUBIC * u * damping**2 * (4 * damping - 1)
    return u * (_SLOPE + cubic), slope, curvature


def _log_density(
    logits: ByComponent, standardized: ByComponent, log_scales: ByComponent, fuse: bool
) -> WithDerivatives:
    """The log density of values, which are given in each component's own units."""
    logit, slope, curvature = _logit(standardized)
    tail = jnp.exp(-jnp.abs(logit))
    bulk = 1 / (1 + tail)
    joint, posterior = log_sum_and_softmax(logits - log_scales - jnp.abs(logit), slope * bulk**2, fuse)
    total, prior = log_sum_and_softmax(logits, fuse=fuse)
    score = curvature / slope - slope * jnp.sign(logit) * (1 - tail) * bulk
    return joint - total, posterior - prior, posterior * score, -posterior


def _log_mass(logits: ByComponent, start: ByComponent, span: ByComponent, fuse: bool) -> WithDerivatives:
    """The log mass of the cells from `start` to `start + span`, in each component's own units."""
    low, low_slope, _ = _logit(start)
    high, high_slope, _ = _logit(start + span)
    # sigmoid(high) - sigmoid(low) = sigmoid(high) sigmoid(-low) (1 - exp(low - high)), which cancels nowhere.
    gap = jnp.where(span < _NARROW, low_slope * span, high - low)
    third_factor = jnp.where(gap < 10 * _NARROW, gap * (1 - gap * (0.5 - gap / 6)), 1 - jnp.exp(-gap)) + 1e-12
    low_bulk = 1 / (1 + jnp.exp(-jnp.abs(low)))
    high_bulk = 1 / (1 + jnp.exp(-jnp.abs(high)))
    exponents = logits + jnp.minimum(high, 0.0) - jnp.maximum(low, 0.0)
    joint, posterior = log_sum_and_softmax(exponents, third_factor * low_bulk * high_bulk, fuse)
    total, prior = log_sum_and_softmax(logits, fuse=fuse)
    above_start = jnp.where(low < 0, low_bulk, 1 - low_bulk)
    below_end = jnp.where(high > 0, high_bulk, 1 - high_bulk)
    at_end = posterior * high_slope * (1 / third_factor - below_end)
    at_start = posterior * low_slope * (1 / third_factor - above_start)
    return joint - total, posterior - prior, at_end - at_start, at_end


def _differentiable(function: Callable[..., WithDerivatives]) -> Callable[..., Values]:
    """A function that gives its own derivatives, as one that JAX differentiates by them."""

    @jax.custom_jvp
    def value(*arguments: ByComponent) -> Values:
        return function(*arguments, fuse=True)[0]

    @value.defjvp
    def _(arguments: tuple[ByComponent, ...], tangents: tuple[ByComponent, ...]) -> tuple[Values, Values]:
        result, *derivatives = function(*arguments, fuse=False)
        return result, jnp.sum(sum(x * tangent for x, tangent in zip(derivatives, tangents, strict=True)), axis=0)

    return value


_density = _differentiable(_log_density)
_mass = _differentiable(_log_mass)


class Mixture(NamedTuple):
    """A mixture for each of many values."""

    logits: ByComponent
    centres: ByComponent
    log_scales: ByComponent

    def _standardize(self, values: Values) -> ByComponent:
        return (values[None] - self.centres) * jnp.exp(-self.log_scales)

    def log_density(self, values: Values) -> Values:
        """The log density at each value."""
        return _density(self.logits, self._standardize(values), self.log_scales)

    def log_mass(self, lower: Values, width: Values) -> Values:
        """The log mass of each cell."""
        return _mass(self.logits, self._standardize(lower), width[None] * jnp.exp(-self.log_scales))

    def tails(self, lower: Values, upper: Values) -> Float[Array, "2 values"]:
        """The mass below `lower`, and that above `upper`."""
        weights = log_sum_and_softmax(self.logits)[1]
        logits = _logit(self._standardize(lower))[0], -_logit(self._standardize(upper))[0]
        return jnp.stack([functools.reduce(jnp.add, weights * jax.nn.sigmoid(x)) for x in logits])

    def sample(self, key: PRNGKeyArray) -> Values:
        """One draw from each mixture."""
        component_key, noise_key = jax.random.split(key)
        component = jax.random.categorical(component_key, self.logits, axis=0)[None]
        return self._value(component, jax.random.logistic(noise_key, component.shape))

    def from_uniforms(self, uniforms: Float[Array, "2 values"]) -> Values:
        """One draw from each mixture, given two uniform numbers. With no generator in it, this compiles far sooner."""
        below = jnp.cumsum(jax.nn.softmax(self.logits, axis=0), axis=0)[:-1]
        return self._value(jnp.sum(below < uniforms[:1], axis=0, keepdims=True), jax.scipy.special.logit(uniforms[1:]))

    def _value(self, component: Int[Array, "1 values"], wanted: Float[Array, "1 values"]) -> Values:
        """The value at which the logit of each chosen component's distribution function is the `wanted` one."""
        standardized = wanted / _SLOPE
        for _ in range(_NEWTON_STEPS):
            logit, slope, _ = _logit(standardized)
            standardized -= (logit - wanted) / slope
        centres = jnp.take_along_axis(self.centres, component, 0)
        return (centres + jnp.exp(jnp.take_along_axis(self.log_scales, component, 0)) * standardized)[0]
