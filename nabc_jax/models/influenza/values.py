"""The summary values aILI, fdILI and aINC, and the paper's two ways of comparing them.

aILI is a season's reported cases per person, and aINC its infections per person. fdILI is |log(a[t+1] / a[t])| of
consecutive aILI, with zeros replaced by the smallest positive rate. Each series is split into its odd and even values.
The phase of a two-year cycle is arbitrary, so odd is the half with the larger mean aILI.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...equivalence.mean import Mean
from ...errors import InputError
from ...numerics.precision import is_traced
from ...summaries.standard import StandardABC
from ...user_types import UserColumn

Data = Mapping[str, PyTree]

FEWEST_SEASONS = 7  # their six differences give three values to each of two tests
HEADROOM = 3.0
TOLERANCES = {"aILI": 0.35, "fdILI": 0.35, "aINC": 0.03}
"""Those of standard ABC in the paper's Table 1."""


@dataclass(frozen=True)
class _Layout:
    """How the observed seasons were recorded. Simulated ones are made to match."""

    weeks: tuple[bool, ...]  # which were reported in every season
    weekly: bool  # whether infections were given by week, and not as attack rates
    phase: int  # the position of the first large season

    @classmethod
    def of(cls, observed: Data) -> "_Layout":
        needed = {"ili_cases", "scale", "infections" if "infections" in observed else "attack_rate"}
        if not isinstance(observed, Mapping) or not needed <= set(observed):
            raise InputError("influenza's data must come from its simulate or by_season.")
        if (count := len(observed["ili_cases"])) < FEWEST_SEASONS:
            raise InputError(f"influenza needs at least {FEWEST_SEASONS} whole seasons, and there are {count}.")
        weekly = [np.asarray(observed[name], float) for name in ("ili_cases", "infections") if name in observed]
        weeks = np.asarray(np.isfinite(np.concatenate(weekly)).all(axis=0))
        rates = weekly[0][:, weeks].sum(axis=1) / np.asarray(observed["scale"])
        return cls(tuple(weeks.tolist()), "infections" in observed, int(_phase(rates)))

    def rates(self, data: Data, name: str) -> Array:
        counted = jnp.where(np.array([self.weeks]), jnp.asarray(data[name], float), 0.0)
        return counted.sum(axis=1) / data["scale"]

    def series(self, name: str, data: Data) -> Array:
        """One series of summary values, with its large seasons where the observed ones are."""
        values = reported = self.rates(data, "ili_cases")
        if name == "aINC":
            values = self.rates(data, "infections") if self.weekly else jnp.asarray(data["attack_rate"])
        elif name == "fdILI":
            least = jnp.min(jnp.where(reported > 0, reported, jnp.inf))
            values = jnp.abs(jnp.diff(jnp.log(jnp.maximum(reported, jnp.where(least < jnp.inf, least, 1.0)))))
        shifted = _phase(reported) != self.phase
        if is_traced(shifted):  # a traced length cannot vary, so one season goes from either end
            return jnp.where(shifted, values[1:], values[:-1])
        return values[int(shifted) :]

    def half(self, name: str, parity: int, data: Data) -> Array:
        return self.series(name, data)[(self.phase + parity) % 2 :: 2]


def _phase(rates: UserColumn) -> PyTree:
    """Whether the second, fourth... seasons are the larger, by more than rounding."""
    return rates[1::2].mean() > (1 + 1e-5) * rates[::2].mean()


def summary_values(data: Data) -> dict[str, np.ndarray]:
    """aILI, fdILI and aINC of one data set, in the order of its seasons."""
    layout = _Layout.of(data)
    with jax.enable_x64(True):
        return {name: np.asarray(layout.series(name, data)) for name in TOLERANCES}


def summaries(observed: Data, *, headroom: float = HEADROOM) -> dict[str, Mean]:
    """Six `Mean` tests: the odd and even values of each series, counted from a large season."""
    layout = _Layout.of(observed)
    return {
        f"{name}_{label}": Mean(partial(layout.half, name, parity), headroom=headroom)
        for name in TOLERANCES
        for parity, label in enumerate(("odd", "even"))
    }


def _log_mean(values: Array) -> Array:
    return jnp.log(jnp.maximum(jnp.mean(values), 1e-30))


def standard_summaries(observed: Data) -> dict[str, StandardABC]:
    """The paper's standard ABC: the log ratio of each series' means, within a fixed tolerance."""
    layout = _Layout.of(observed)
    return {
        name: StandardABC(_log_mean, tolerance=tolerance, extract=partial(layout.series, name))
        for name, tolerance in TOLERANCES.items()
    }
