"""The law of one value: a mixture whose components are close to normal in their middle, and have exponential tails.

Such tails keep one far value from swamping a gradient, and give the mass of a cell in closed form. The derivatives are
written out, which halves the time of training and of compiling it. Parameters are by (components, values).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_SLOPE, _CUBIC = 1.5976, 0.0706  # the logit of the normal distribution function, to third order
_KNEE = 36.0  # the square of the distance past which that logit is straight
_NARROW = 1e-2  # a cell, in scales, across which a difference of logits would lose its digits
_NEWTON_STEPS = 6


def _logit(u: Any) -> tuple[Any, Any, Any]:
    """The logit of a component's distribution function, and its first two derivatives."""
    damped = 1 / (1 + u * u * (1 / _KNEE))
    cubic = _CUBIC * u * u * damped
    return u * (_SLOPE + cubic), _SLOPE + cubic * (1 + 2 * damped), 2 * _CUBIC * u * damped**2 * (4 * damped - 1)


def _shares(exponents: Any, factors: Any = 1.0) -> tuple[Any, Any]:
    """log(sum(factors * exp(exponents))) over the components, for factors of modest size; and each
    one's share of it.
    """
    top = functools.reduce(jnp.maximum, exponents)
    terms = jnp.exp(exponents - top[None]) * factors
    total = functools.reduce(jnp.add, terms) + 1e-30
    return top + jnp.log(total), terms * (1 / total)[None]


def _log_density(logits: Any, u: Any, log_scales: Any) -> tuple[Any, Any, Any, Any]:
    """With its derivative in each argument. `u` is the value in each component's own units."""
    logit, slope, bend = _logit(u)
    tail = jnp.exp(-jnp.abs(logit))
    inverse = 1 / (1 + tail)
    (joint, after), (total, before) = _shares(logits - log_scales - jnp.abs(logit), slope * inverse**2), _shares(logits)
    return (
        joint - total,
        after - before,
        after * (bend / slope - slope * jnp.sign(logit) * (1 - tail) * inverse),
        -after,
    )


def _log_mass(logits: Any, start: Any, span: Any) -> tuple[Any, Any, Any, Any]:
    """Likewise, of the cell from `start` to `start + span`, in each component's own units."""
    (low, low_slope, _), (high, high_slope, _) = _logit(start), _logit(start + span)
    # sigmoid(high) - sigmoid(low) = sigmoid(high) sigmoid(-low) (1 - exp(low - high)), which cancels nowhere.
    gap = jnp.where(span < _NARROW, low_slope * span, high - low)
    part = jnp.where(gap < 10 * _NARROW, gap * (1 - gap * (0.5 - gap / 6)), 1 - jnp.exp(-gap)) + 1e-12
    inverses = [1 / (1 + jnp.exp(-jnp.abs(x))) for x in (low, high)]
    joint, after = _shares(logits + jnp.minimum(high, 0.0) - jnp.maximum(low, 0.0), part * inverses[0] * inverses[1])
    total, before = _shares(logits)
    above, below = jnp.where(low < 0, inverses[0], 1 - inverses[0]), jnp.where(high > 0, inverses[1], 1 - inverses[1])
    at_end = after * high_slope * (1 / part - below)
    return joint - total, after - before, at_end - after * low_slope * (1 / part - above), at_end


def _with_derivatives(function: Any) -> Any:
    @jax.custom_jvp
    def value(*arguments: Any) -> Any:
        return function(*arguments)[0]

    @value.defjvp
    def _(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        result, *derivatives = function(*arguments)
        return result, jnp.sum(sum(x * tangent for x, tangent in zip(derivatives, tangents, strict=True)), axis=0)

    return value


_density, _mass = _with_derivatives(_log_density), _with_derivatives(_log_mass)


class Mixture(NamedTuple):
    """Its methods take and give flat arrays of values."""

    logits: Any
    centres: Any
    log_scales: Any

    def log_density(self, x: Any) -> Any:
        """At each value."""
        return _density(self.logits, (x[None] - self.centres) * jnp.exp(-self.log_scales), self.log_scales)

    def log_mass(self, lower: Any, width: Any) -> Any:
        """Of each cell."""
        precision = jnp.exp(-self.log_scales)
        return _mass(self.logits, (lower[None] - self.centres) * precision, width[None] * precision)

    def tails(self, lower: Any, upper: Any) -> Any:
        """The mass below `lower` and that above `upper`."""
        shares, precision = _shares(self.logits)[1], jnp.exp(-self.log_scales)
        low, high = (_logit((x[None] - self.centres) * precision)[0] for x in (lower, upper))
        return jnp.stack([functools.reduce(jnp.add, shares * jax.nn.sigmoid(x)) for x in (low, -high)])

    def draw(self, key: Any) -> Any:
        """One for each value."""
        which, noise = jax.random.split(key)
        part = jax.random.categorical(which, self.logits, axis=0)[None]
        wanted = jax.random.logistic(noise, part.shape)
        u = wanted / _SLOPE
        for _ in range(_NEWTON_STEPS):
            logit, slope, _ = _logit(u)
            u -= (logit - wanted) / slope
        centres, log_scales = (jnp.take_along_axis(x, part, 0) for x in self[1:])
        return (centres + jnp.exp(log_scales) * u)[0]
