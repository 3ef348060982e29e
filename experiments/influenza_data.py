"""What the influenza studies share: simulation on every core, and pseudo data at the paper's parameters."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import jax
import numpy as np

import nabc_jax as nabc
from nabc_jax.models import influenza

SEASONS, LANES = 15, 64
METHODS: tuple[str, ...] = ("ABC*", "standard ABC")


def batched(function: Callable[[Any, Any], Any]) -> Callable[[Any, Mapping[str, Any]], Any]:
    """`function(key, theta)` at each of many parameters, a block on each device at a time."""
    step, devices = jax.pmap(jax.vmap(function)), jax.local_device_count()

    def run(key: Any, theta: Mapping[str, Any]) -> Any:
        count, parts = len(next(iter(theta.values()))), []
        keys: Any = np.asarray(jax.random.key_data(jax.random.split(key, count)))
        for start in range(0, count, devices * LANES):
            rows = np.minimum(start + np.arange(devices * LANES), count - 1).reshape(devices, LANES)
            own = {name: np.asarray(values, np.float32)[rows] for name, values in theta.items()}
            parts.append(jax.device_get(step(jax.random.wrap_key_data(keys[rows]), own)))
        return jax.tree.map(lambda *x: np.concatenate(x).reshape(-1, *x[0].shape[2:])[:count], *parts)

    return run


@cache
def simulator(size: int, steps_per_day: int = 4) -> Callable[[Any, Mapping[str, Any]], Any]:
    """The model's output at each of many values of all its parameters."""
    return batched(lambda key, theta: influenza.simulate(key, theta, size, steps_per_day=steps_per_day))


def pseudo_data(key: Any, count: int) -> list[dict[str, np.ndarray]]:
    """Data sets of fifteen seasons at theta0. Each starts on a large season, as the paper's did."""
    theta = {name: np.full(count, value) for name, value in influenza.MODEL.defaults.items()}
    runs = simulator(SEASONS + 1)(key, theta)
    starts = runs["attack_rate"][:, :2].argmax(axis=1)
    return [{name: x[run, start : start + SEASONS] for name, x in runs.items()} for run, start in enumerate(starts)]


def problem(method: str, observed: Mapping[str, Any], prior: Mapping[str, Any] | None = None) -> nabc.Problem:
    """One of `METHODS`, by default with the paper's priors."""
    tests = (influenza.summaries, influenza.standard_summaries)[METHODS.index(method)](observed)
    return nabc.Problem(prior or influenza.prior(), influenza.simulate, observed, tests)
