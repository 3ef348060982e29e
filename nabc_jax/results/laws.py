"""Calibrations as plain values. A file can name only the package's own laws; any other is kept as a table.

That table has its log power and log likelihood at 2,001 values of rho, to 27 standard deviations from equality. The
loaded calibration interpolates between them, and gives 0 outside.
"""

from dataclasses import dataclass, field, fields

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..equivalence.calibration import Calibration
from ..equivalence.correlation import CorrelationLaw
from ..equivalence.law import Design, Law, Pair
from ..equivalence.mean_law import MeanLaw
from ..equivalence.multivariate_mean import MultivariateMeanLaw
from ..equivalence.rate import RateLaw
from ..equivalence.variance import VarianceLaw
from ..errors import InputError
from ..numerics.precision import in_float64

LAWS: dict[str, type[Law]] = {
    "CorrelationLaw": CorrelationLaw,
    "MeanLaw": MeanLaw,
    "MultivariateMeanLaw": MultivariateMeanLaw,
    "RateLaw": RateLaw,
    "VarianceLaw": VarianceLaw,
}
"""The laws that a file may name. The keys are stored, so they stay when a class moves or is renamed."""

_CALIBRATION = ("n", "m", "sd_ratio", "alpha", "peak_power", "tau", "critical", "kl", "converged")
_FLOOR = -1e300  # stands for log 0, across which interpolation would give NaN


@dataclass(frozen=True)
class TabulatedLaw(Law):
    """Stands in for a user's law in a loaded result. It knows the curves of that one calibration only."""

    name: str
    centre: float
    is_distance: bool
    curves: tuple[tuple[float, ...], ...] = field(repr=False)  # z, rho, log power, log likelihood

    @property
    def equality(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.centre

    @property
    def one_sided(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.is_distance

    def _look_up(self, rho: Array, row: int) -> Array:
        value = jnp.interp(rho, np.array(self.curves[1]), np.array(self.curves[row]), _FLOOR, _FLOOR)
        return jnp.where(value < _FLOOR / 1e100, -jnp.inf, value)

    def log_power(self, rho: Array, critical: Pair, design: Design) -> Array:
        return self._look_up(rho, 2)

    def log_likelihood(self, rho: Array, design: Design) -> Array:
        return self._look_up(rho, 3)

    def rho_at(self, z: Array, design: Design) -> Array:
        return jnp.interp(z, np.array(self.curves[0]), np.array(self.curves[1]))


def _rho_at(law: Law, z: Array, *design: Array) -> Array:
    return law.rho_at(z, Design(*design))


def _tabulate(calibration: Calibration) -> dict[str, PyTree]:
    law = calibration.law
    if isinstance(law, TabulatedLaw):
        name, curves = law.name, np.array(law.curves)
    else:
        z = np.sinh(np.linspace(0 if law.one_sided else -4, 4, 2001))
        rho = in_float64(_rho_at, z, calibration.n, calibration.m, calibration.sd_ratio, static=(law,))
        z, rho = z[np.isfinite(rho)], rho[np.isfinite(rho)]
        rho, first = np.unique(rho, return_index=True)
        logs = np.fmax([calibration.log_power(rho), calibration.log_likelihood(rho)], _FLOOR)
        name, curves = type(law).__name__, np.vstack([z[first], rho, logs])
    return {"name": name, "equality": float(law.equality), "one_sided": bool(law.one_sided), "curves": curves}


def to_plain(calibration: Calibration | None) -> dict[str, PyTree] | None:
    """The calibration as a tree that `pack` takes."""
    if calibration is None:
        return None
    law = calibration.law
    if name := next((name for name, kind in LAWS.items() if type(law) is kind), None):
        plain = {"name": name, "fields": {f.name: getattr(law, f.name) for f in fields(law) if f.init}}
    else:
        plain = _tabulate(calibration)
    return {"law": plain} | {key: getattr(calibration, key) for key in _CALIBRATION}


def from_plain(plain: dict[str, PyTree] | None) -> Calibration | None:
    """The inverse of `to_plain`."""
    if plain is None:
        return None
    stored = plain["law"]
    if "curves" in stored:
        curves = tuple(map(tuple, stored["curves"].tolist()))
        law = TabulatedLaw(stored["name"], stored["equality"], stored["one_sided"], curves)
    elif stored["name"] in LAWS:
        law = LAWS[stored["name"]](**stored["fields"])
    else:
        raise InputError(f"The file uses {stored['name']!r}, a law that this nabc_jax lacks: upgrade it.")
    return Calibration(law, **{key: plain[key] for key in _CALIBRATION})
