"""A calibrated test, and the search that finds it."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..errors import CalibrationError
from ..numerics.arguments import require
from ..numerics.precision import in_float64, is_traced
from .law import Design, Law
from .size_search import GIVEN, REAL, WHOLE, choose_m

UserNumber: TypeAlias = Any
"""A number as a user gives it, which a calibration gives back in kind: an int, a float, an array, or a tracer."""

MAX_VALUES = 1e9
"""The largest n or m. Beyond it float64 cannot resolve the power function."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Calibration:
    """A test's free parameters, and the error that they leave. A pytree.

    `tau` bounds rho and `critical` bounds the statistic; each is a (lower, upper) pair. `kl` is
    KL(likelihood || power). Under `jit`, `vmap` or `grad` a failure cannot raise, so it comes back as
    `converged` False with NaN numbers, and `check` turns it into an error.
    """

    law: Law = field(metadata={"static": True})
    n: UserNumber
    m: UserNumber
    sd_ratio: UserNumber
    alpha: UserNumber
    peak_power: UserNumber
    tau: tuple[UserNumber, UserNumber]
    critical: tuple[UserNumber, UserNumber]
    kl: UserNumber
    converged: UserNumber

    def log_power(self, rho: ArrayLike) -> UserNumber:
        """The log probability of accepting a simulation at `rho`, accurate far into the tails."""
        return log_power_of(self.law, rho, self.critical, self.n, self.m, self.sd_ratio)

    def power(self, rho: ArrayLike) -> UserNumber:
        """The probability of accepting a simulation at `rho`."""
        return exp(self.log_power(rho))

    def log_likelihood(self, rho: ArrayLike) -> UserNumber:
        """The log summary likelihood at `rho`, less its value at equality."""
        return in_float64(_log_likelihood, rho, self.n, static=(self.law,))

    def likelihood(self, rho: ArrayLike) -> UserNumber:
        """The summary likelihood at `rho`, scaled to 1 at equality."""
        return exp(self.log_likelihood(rho))

    def check(self) -> "Calibration":
        """Raise `CalibrationError` unless every root was found."""
        failed = ~np.asarray(self.converged)
        if failed.any():
            names = ("n", "alpha", "peak_power")
            values = (np.broadcast_to(getattr(self, name), failed.shape)[failed][0] for name in names)
            where = ", ".join(f"{name} = {value:.12g}" for name, value in zip(names, values, strict=True))
            raise CalibrationError(f"The calibration found no solution at {where}.")
        return self


def exp(value: UserNumber) -> UserNumber:
    """The exponential, which leaves concrete float64 as it is with x64 off."""
    return jnp.exp(value) if is_traced(value) else np.exp(value)


def log_power_of(
    law: Law, rho: UserNumber, critical: UserNumber, n: UserNumber, m: UserNumber, sd_ratio: UserNumber
) -> UserNumber:
    """`law.log_power` over arrays, in float64."""
    return in_float64(_log_power, rho, critical[0], critical[1], n, m, sd_ratio, static=(law,))


def _log_power(law: Law, rho: Array, lower: Array, upper: Array, *design: Array) -> Array:
    return law.log_power(rho, (lower, upper), Design(*design))


def _log_likelihood(law: Law, rho: Array, n: Array) -> Array:
    return law.log_likelihood(rho, Design(n, n, jnp.ones_like(n)))


def require_levels(alpha: UserNumber, peak_power: UserNumber | None = None) -> None:
    """Refuse a level or a peak power that is out of range."""
    require("alpha", alpha, lambda x: (x > 0) & (x < 0.5), "between 0 and 0.5")
    if peak_power is not None:
        require("peak_power", peak_power, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        if not is_traced(alpha):
            require("peak_power", peak_power, lambda x: x > np.asarray(alpha), f"above alpha ({alpha})")


def require_design(law: Law, n: UserNumber, m: UserNumber, sd_ratio: UserNumber) -> None:
    """Refuse sample sizes that the law cannot serve."""
    for name, count in (("n", n), ("m", n if m is None else m)):
        require(name, count, lambda x: x >= law.minimum, f"at least {law.minimum} for this test")
        require(name, count, lambda x: x <= MAX_VALUES, f"at most {MAX_VALUES:g}")
    require("sd_ratio", sd_ratio, lambda x: x >= 0, "zero or more")


def _search(law: Law, mode: Array, n: Array, m: Array, sd_ratio: Array, alpha: Array, peak: Array) -> Array:
    found = (jnp.minimum(n, m) >= law.minimum) & (alpha > 0) & (alpha < 0.5) & (peak > alpha) & (peak < 1)
    found &= sd_ratio >= 0
    m, critical, kl, chosen = choose_m(law, peak, Design(n, m, sd_ratio), mode)
    design = Design(n, m, sd_ratio)
    adjusted, settled = law.adjust(critical, design)
    if adjusted is not critical:
        log_peak = law.log_power(jnp.asarray(law.equality), adjusted, design)
        changed = (adjusted, jnp.exp(log_peak), law.kl(adjusted, design), settled)
        kept = (critical, peak, kl, True)
        critical, peak, kl, settled = jax.tree.map(partial(jnp.where, mode == GIVEN), kept, changed)
    tau, bounded = law.tolerances(critical, alpha, design)
    numbers = jnp.stack([m, peak, *tau, *critical, kl])
    found &= chosen & settled & bounded & jnp.all(jnp.isfinite(numbers)) & (m <= 2 * MAX_VALUES)
    return jnp.append(numbers * jnp.where(found, 1.0, jnp.nan), found)


def calibrate_law(
    law: Law,
    n: UserNumber,
    m: UserNumber,
    alpha: UserNumber,
    peak_power: UserNumber,
    sd_ratio: UserNumber = 1.0,
    whole: bool = True,
) -> Calibration:
    """Run every level of the calibration. A concrete failure raises at once."""
    require_design(law, n, m, sd_ratio)
    require_levels(alpha, peak_power)
    mode = GIVEN if m is not None else WHOLE if whole else REAL
    args = (mode, n, n if m is None else m, sd_ratio, alpha, peak_power)
    out = in_float64(_search, *args, static=(law,), chunk=1)
    if is_traced(out):
        return Calibration(
            law, n, out[0], sd_ratio, alpha, out[1], tuple(out[2:4]), tuple(out[4:6]), out[6], out[7] > 0
        )
    m, peak, *ends, kl, found = out.tolist() if out.ndim == 1 else out
    if not np.all(found):
        peak = peak_power
    elif np.all(m == np.round(m)):
        m = int(m) if out.ndim == 1 else np.asarray(m, int)
    tau, critical = (ends[0], ends[1]), (ends[2], ends[3])
    return Calibration(law, n, m, sd_ratio, alpha, peak, tau, critical, kl, found > 0).check()
