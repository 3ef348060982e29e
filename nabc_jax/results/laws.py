"""Calibrations as plain values. A file can name only the package's own laws; any other is kept as a table."""

import inspect
import pkgutil
from dataclasses import dataclass, field, fields
from functools import cache
from importlib import import_module
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import equivalence
from ..equivalence.calibration import Calibration
from ..equivalence.law import Design, Law, Pair
from ..errors import InputError
from ..numerics.precision import in_float64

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


@cache
def _own_laws() -> dict[str, type[Law]]:
    names = [f"{equivalence.__name__}.{module.name}" for module in pkgutil.iter_modules(equivalence.__path__)]
    return {
        value.__name__: value
        for name in names
        for _, value in inspect.getmembers(import_module(name), inspect.isclass)
        if value.__module__ == name and issubclass(value, Law) and not inspect.isabstract(value)
    }


def _rho_at(law: Law, z: Array, *design: Array) -> Array:
    return law.rho_at(z, Design(*design))


def _tabulate(calibration: Calibration) -> dict[str, Any]:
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


def to_plain(calibration: Calibration | None) -> dict[str, Any] | None:
    """The calibration as a tree that `pack` takes."""
    if calibration is None:
        return None
    law, name = calibration.law, type(calibration.law).__name__
    if _own_laws().get(name) is type(law):
        plain = {"name": name, "fields": {f.name: getattr(law, f.name) for f in fields(law) if f.init}}
    else:
        plain = _tabulate(calibration)
    return {f.name: getattr(calibration, f.name) for f in fields(calibration)} | {"law": plain}


def from_plain(plain: dict[str, Any] | None) -> Calibration | None:
    """The inverse of `to_plain`."""
    if plain is None:
        return None
    stored = plain["law"]
    if "curves" in stored:
        curves = tuple(map(tuple, stored["curves"].tolist()))
        law = TabulatedLaw(stored["name"], stored["equality"], stored["one_sided"], curves)
    elif stored["name"] in _own_laws():
        law = _own_laws()[stored["name"]](**stored["fields"])
    else:
        raise InputError(f"The file uses {stored['name']!r}, a law that this nabc_jax lacks: upgrade it.")
    return Calibration(law, **{name: value for name, value in plain.items() if name != "law"})
