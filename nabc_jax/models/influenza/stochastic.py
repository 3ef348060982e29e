"""The paper's two-population SEIIRS model as a Markov chain on whole counts."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...arguments import whole_number
from ...errors import InputError
from ...numerics.unstable import in_one_kernel
from ...numerics.variates import Chance, binomial_quantile, hashed, poisson_quantile
from .demography import FROM_TABLE, Demography, sink_by_season
from .parameters import BURN_IN, DAYS, DEFAULTS, WEEKS, checked, equilibrium
from .population import Counts, Start, filled, resized, week

_FIRST_YEAR, _MOST_SEASONS = 2000, 50_000

Words = tuple[Array, Array]
Pair = tuple[Counts, Counts]  # the sink, then the source


class _Season(NamedTuple):
    """What is constant within a season. Pairs are for the sink and the source."""

    contact: tuple[Array, Array]
    seasonality: tuple[Array, Array]
    stages: tuple[Chance, ...]
    visitors: Array  # infectious travellers in the sink, for each infectious person in the source
    seeds: Array  # infectious people added to the source
    slow: Chance  # in a week: death in E, I1 and I2, and a return from R to S; then the same in the source


def _season(theta: Mapping[str, Array], size: Array, birth_rate: Array, steps: int) -> _Season:
    days = DAYS / (WEEKS * steps)
    contact = theta["R0"] / theta["infectious_days"] * days
    onset, progress = (jnp.minimum(x * days, 0.5) for x in (1 / theta["incubation_days"], 2 / theta["infectious_days"]))
    _, first, second, _ = equilibrium(theta, theta["source_birth_rate"])
    slow = []
    for rate in (birth_rate, theta["source_birth_rate"]):  # whoever dies is born again, susceptible
        slow += [rate, rate, rate, rate + 1 / theta["immunity_years"]]
    return _Season(
        contact=(contact / size.astype(jnp.float32), contact / theta["source_size"]),
        seasonality=(theta["sink_seasonality"], theta["source_seasonality"]),
        stages=(Chance.of(onset), *[Chance.of(progress)] * 2),
        visitors=theta["travellers"] / DAYS / theta["source_size"],
        seeds=theta["reseeding"] * (first + second) * theta["source_size"],
        slow=Chance.of(jnp.stack(slow) / WEEKS),
    )


def _starts(season: _Season, pair: Pair, words: list[Array], steps: int) -> list[Start]:
    """Both populations after the week's slow events are drawn."""
    bits = hashed((words[0], words[1]), 4 * steps + np.arange(8))
    slow, starts = binomial_quantile(bits, jnp.stack([*pair[0][1:], *pair[1][1:]]), season.slow), []
    for k, own in enumerate(pair):
        a, b, c, returns = slow[4 * k : 4 * k + 4]
        living = Counts(own.S + a + b + c, own.E - a, own.I1 - b, own.I2 - c, own.R)
        starts.append(
            Start(living, returns, (words[2 * k], words[2 * k + 1]), season.contact[k], season.seasonality[k])
        )
    return starts


def _both(season: _Season, stream: Words, pair: Pair, inputs: PyTree) -> tuple[Pair, Array]:
    """A week of the source and then of the sink, which depends on it."""
    number, forcing = inputs
    words = [hashed(stream, 4 * number + k) for k in range(4)]
    sink, source = _starts(season, pair, words, len(forcing))
    quick = week(source, season.stages, forcing, jnp.full_like(forcing, season.seeds), small=False)

    # The source's counts are nearly always large, so turn 0, which runs its week again with small counts, is mostly
    # skipped. Turn 1 is the sink's. Under vmap a `cond` would always run, whereas a loop turns only if a lane needs it.
    def turn(state: PyTree) -> PyTree:
        which, last, _ = state
        start = jax.tree.map(partial(jnp.where, which == 0), source, sink)
        outside = jnp.where(which == 0, season.seeds, season.visitors * last.infectious)
        return which + 1, week(start, season.stages, forcing, outside, small=True), last.counts

    first = 1 - quick.had_small.astype(jnp.int32), quick, quick.counts
    _, here, there = jax.lax.while_loop(lambda state: state[0] < 2, turn, first)
    return (here.counts, there), here.infections


def _streams(key: Array, count: int) -> Words:
    """The words that name a stream for each of `count` seasons."""
    words = jax.random.bits(key, (2 * count,), jnp.uint32)
    return words[:count], words[count:]


def _seasons(theta: Mapping[str, Array], forcing: Array, start: Pair, inputs: tuple[Words, Array, Array]) -> PyTree:
    def one(pair: Pair, inputs: tuple[Words, Array, Array]) -> PyTree:
        words, size, birth_rate = inputs
        advance = partial(_both, _season(theta, size, birth_rate, forcing.shape[1]), words)
        weeks = np.arange(WEEKS, dtype=np.int32), forcing
        pair, infections = jax.lax.scan(advance, (resized(pair[0], size), pair[1]), weeks)
        return pair, (infections, pair)

    return jax.lax.scan(one, start, inputs)[1]


@partial(jax.jit, static_argnames="steps")
def trajectory(key: Array, theta: Mapping[str, Array], sizes: Array, birth_rates: Array, steps: int) -> PyTree:
    """From the endemic state: the sink's weekly infections, and both populations at the end of each season.

    `theta` is complete and in float32, `sizes` and `birth_rates` are the sink's by season, and `steps` make a week.
    """
    forcing = -np.cos(2 * np.pi * (np.arange(WEEKS * steps) + 0.5) / (WEEKS * steps))
    forcing = forcing.reshape(WEEKS, steps).astype(np.float32)

    def endemic(size: Array, birth_rate: Array) -> Counts:
        return filled(size, tuple(share * size.astype(jnp.float32) for share in equilibrium(theta, birth_rate)))

    source = endemic(jnp.round(theta["source_size"]).astype(jnp.int32), theta["source_birth_rate"])
    inputs = _streams(key, len(sizes)), sizes, birth_rates
    used = {name: value for name, value in theta.items() if name not in ("reporting", *FROM_TABLE)}
    return in_one_kernel(_seasons, used, forcing, (endemic(sizes[0], birth_rates[0]), source), inputs)


@partial(jax.jit, static_argnames=("size", "demography", "steps", "burn_in"))
def _simulate(
    key: Array,
    theta: dict[str, Array],
    valid: Array,
    size: int,
    demography: Demography | None,
    steps: int,
    burn_in: int,
) -> dict[str, Array]:
    dynamics, reports = jax.random.split(key)
    sizes, birth_rates = sink_by_season(theta, demography, np.arange(-burn_in, size))
    infections = trajectory(dynamics, theta, sizes, birth_rates, steps)[0][burn_in:]
    first, second = _streams(reports, size)
    bits = hashed((first[:, None], second[:, None]), np.arange(WEEKS)[None])
    cases = poisson_quantile(bits, theta["reporting"] * infections.astype(jnp.float32), jnp.int32)
    people = sizes[burn_in:].astype(jnp.float32)
    scale = people if demography else jnp.full(size, DEFAULTS["sink_size"], jnp.float32)
    return {
        "year": (demography.first_year if demography else _FIRST_YEAR) + jnp.arange(size, dtype=jnp.int32),
        "ili_cases": cases,
        "infections": infections,
        "attack_rate": jnp.where(valid, infections.astype(jnp.float32).sum(axis=1) / people, jnp.nan),
        "scale": jnp.where(valid, scale, jnp.nan),
    }


def simulate(
    key: Array,
    theta: Mapping[str, PyTree],
    size: int,
    *,
    demography: Demography | None = None,
    steps_per_day: int = 4,
    burn_in: int = BURN_IN,
) -> dict[str, Array]:
    """`size` seasons of the sink, from summer to summer, after `burn_in` that are dropped.

    `ili_cases` and `infections` have shape (size, 52). For each season, `year` is that of its start, `attack_rate`
    its infections per person, and `scale` what its counts are divided by to give summary values. The last two are
    NaN if a traced parameter is out of range. The dynamics are in float32 and int32, with x64 on or off.
    """
    size, burn_in = whole_number("size", size), whole_number("burn_in", burn_in, 0)
    if size + burn_in > _MOST_SEASONS:
        raise InputError(f"influenza simulates at most {_MOST_SEASONS:,} seasons, with its burn-in.")
    if demography and (fixed := set(FROM_TABLE) & set(theta)):
        raise InputError(f"The demography table gives {min(fixed)}, so it can have no other value or prior.")
    (theta, valid), steps = checked(theta), 7 * whole_number("steps_per_day", steps_per_day, 4)
    single = {name: jnp.asarray(value, jnp.float32) for name, value in theta.items()}
    return _simulate(key, single, valid, size, demography, steps, burn_in)
