"""One population's whole counts, and a week of random moves between its compartments. Everything here is traced.

In a step, everyone leaves S, E, I1 or I2 with probability rate x step. The slow events are drawn once a week:
deaths of the infected, and the week's returns from R to S, which are then spread evenly over its steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...numerics.arrays import Numeric
from ...numerics.variates import Chance, hashed, is_small, large_binomial, normal_quantile, small_binomial


class Counts(NamedTuple):
    """The people in each compartment, as 32-bit integers."""

    S: Array
    E: Array
    I1: Array
    I2: Array
    R: Array


class Start(NamedTuple):
    """All that a population's week depends on, but for infection from outside."""

    counts: Counts  # after the week's deaths
    returns: Array  # from R to S in this week
    words: tuple[Array, Array]  # name the week's random numbers
    contact: Array  # the chance that one infectious person infects a given other in a step, before forcing
    seasonality: Array


class Week(NamedTuple):
    """How a population's week went."""

    counts: Counts
    infections: Array
    infectious: Array  # at each step
    had_small: Array  # whether any flow had a small mean


def filled(size: Array, wanted: tuple[PyTree, ...]) -> Counts:
    """`size` people, with E, I1, I2 and R as near `wanted` as whole numbers allow. The rest are susceptible."""
    counts = []
    for number in wanted:
        counts.append(jnp.clip(jnp.round(number).astype(jnp.int32), 0, size))
        size = size - counts[-1]
    return Counts(size, *counts)


def resized(counts: Counts, size: Array) -> Counts:
    """The same shares of a population that now has this size."""
    before = counts.S + counts.E + counts.I1 + counts.I2 + counts.R
    ratio = size.astype(jnp.float32) / before.astype(jnp.float32)
    scaled = filled(size, tuple(count.astype(jnp.float32) * ratio for count in counts[1:]))
    return Counts(*(jnp.where(size == before, old, new) for old, new in zip(counts, scaled, strict=True)))


def _moved(counts: Counts, flows: list[PyTree]) -> Counts:
    """The counts after the flows out of S, E, I1, I2 and R, each into the next compartment and R's into S."""
    return Counts(*(count - flows[k] + flows[k - 1] for k, count in enumerate(counts)))


def week(start: Start, stages: tuple[Chance, ...], forcing: Array, outside: Array, small: bool) -> Week:
    """`stages` are the chances of leaving E, I1 and I2 in a step, and `outside` the infectious visitors at each step.

    `small=False` takes a third of the time, and holds only if the week turns out not to have `had_small`.
    """
    steps = len(forcing)
    share, extra = jax.lax.div(start.returns, np.int32(steps)), jax.lax.rem(start.returns, np.int32(steps))

    def normals(index: Numeric) -> list[Array]:
        return [normal_quantile(hashed(start.words, 4 * index + k)) for k in range(4)]

    # What a step works out is carried to the next and used there. That makes each part a short loop of its own,
    # where XLA would otherwise draw a flow twice: for the compartment that it leaves, and for the one that it enters.
    def step(carry: PyTree, inputs: PyTree) -> PyTree:
        (counts, drawn, z, infections, had_small), (index, wave, visitors) = carry, inputs
        flows = [sum(parts[1:], parts[0]) for parts in drawn]
        counts = _moved(counts, [*flows, share + (index < extra)])
        infectious = (counts.I1 + counts.I2).astype(jnp.float32)
        force = start.contact * (1 + start.seasonality * wave) * (infectious + visitors)
        drawn = []
        for k, chance in enumerate((Chance.of(jnp.minimum(force, 0.5)), *stages)):
            few, many = is_small(counts[k], chance.p), large_binomial(z[k], counts[k], chance.p)
            if small:
                exact = small_binomial(hashed(start.words, 4 * index + k), counts[k], chance)
                drawn.append([jnp.where(few, 0, many), jnp.where(few, exact, 0)])
            else:
                drawn.append([many])
                had_small |= few.astype(jnp.int32)
        return (counts, drawn, normals(index + 1), infections + flows[0], had_small), infectious

    zero = jnp.zeros_like(start.returns)
    first = start.counts, [[zero] * (1 + small)] * 4, normals(0), zero, zero
    inputs = jnp.arange(steps, dtype=jnp.int32), forcing, outside
    (counts, drawn, _, infections, had_small), infectious = jax.lax.scan(step, first, inputs)
    flows = [sum(parts[1:], parts[0]) for parts in drawn]
    return Week(_moved(counts, [*flows, zero]), infections + flows[0], infectious, had_small > 0)
