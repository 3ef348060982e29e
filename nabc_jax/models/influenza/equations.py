"""The paper's differential equations, which the Markov chain follows in large populations."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...arguments import whole_number
from .parameters import BURN_IN, DAYS, WEEKS, checked, equilibrium

_STEPS = 28  # in a week


def _slopes(theta: Mapping[str, Array], time: Array, shares: Float[Array, "5 2"]) -> Float[Array, "5 2"]:
    """Rows are E, I1, I2, R and the infections so far, as shares; columns are the sink and the source."""
    exposed, first, second, immune, _ = shares
    births, forcing = (
        jnp.stack([theta[f"sink_{name}"], theta[f"source_{name}"]]) for name in ("birth_rate", "seasonality")
    )
    onset, recovery = DAYS / theta["incubation_days"], DAYS / theta["infectious_days"]
    visitors = theta["travellers"] / DAYS * (first[1] + second[1]) / theta["sink_size"]
    seeds = theta["reseeding"] * sum(equilibrium(theta, births[1])[1:3])
    contact = theta["R0"] * recovery * (1 - forcing * jnp.cos(2 * np.pi * time))
    infected = contact * (1 - exposed - first - second - immune) * (first + second + jnp.stack([visitors, seeds]))
    return jnp.stack(
        [
            infected - (births + onset) * exposed,
            onset * exposed - (births + 2 * recovery) * first,
            2 * recovery * first - (births + 2 * recovery) * second,
            2 * recovery * second - (births + 1 / theta["immunity_years"]) * immune,
            infected,
        ]
    )


@partial(jax.jit, static_argnames="seasons")
def _solve(theta: Mapping[str, Array], seasons: int) -> Float[Array, "seasons 52"]:
    slopes, h = partial(_slopes, theta), 1 / (WEEKS * _STEPS)

    def runge_kutta(y: Array, time: Array) -> tuple[Array, Array]:
        a = slopes(time, y)
        b = slopes(time + h / 2, y + h / 2 * a)
        c = slopes(time + h / 2, y + h / 2 * b)
        change = h / 6 * (a + 2 * b + 2 * c + slopes(time + h, y + h * c))
        return y + change, change[4, 0]

    def season(y: Array, _: None) -> tuple[Array, Array]:
        y, infected = jax.lax.scan(runge_kutta, y, h * jnp.arange(WEEKS * _STEPS))
        return y, infected.reshape(WEEKS, _STEPS).sum(axis=1)

    start = jnp.array([[*equilibrium(theta, theta[f"{place}_birth_rate"]), 0.0] for place in ("sink", "source")])
    return jax.lax.scan(season, start.T, length=seasons)[1] * theta["sink_size"]


def deterministic(theta: Mapping[str, PyTree], size: int, *, burn_in: int = BURN_IN) -> Float[Array, "size 52"]:
    """The sink's weekly infections without noise, by the classical Runge-Kutta rule at four steps a day."""
    theta, valid = checked(theta)
    size, burn_in = whole_number("size", size), whole_number("burn_in", burn_in, 0)
    infections = _solve({name: jnp.asarray(value, float) for name, value in theta.items()}, size + burn_in)
    return jnp.where(valid, infections[burn_in:], jnp.nan)
