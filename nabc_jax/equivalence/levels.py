"""The public levels of the paper's calibration, from the power of a given region up to the choice of m.

Each function takes a test or its class, broadcasts over arrays, works in float64 whatever the caller's
precision, and composes with `jit`, `vmap` and `grad`. Where `m` may be left out below `calibrate`, it is `n`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..errors import CalibrationError, InputError
from ..numerics.arguments import require
from ..numerics.precision import in_float64, is_traced
from .calibration import (
    Calibration,
    UserNumber,
    calibrate_law,
    exp,
    log_power_of,
    require_design,
    require_levels,
)
from .law import Design, Law
from .protocol import EquivalenceTest

Test = EquivalenceTest | type[EquivalenceTest]


def _resolve(test: Test, dim: int | None, sd_ratio: UserNumber) -> tuple[EquivalenceTest, Law, UserNumber]:
    if isinstance(test, type) and issubclass(test, EquivalenceTest):
        test = test()
    if not isinstance(test, EquivalenceTest):
        raise InputError(f"Expected an equivalence test such as nabc.Variance(), not {test!r}.")
    if sd_ratio is not None and not test.uses_sd_ratio:
        raise InputError(f"sd_ratio does not apply to the {test.kind} test.")
    return test, test.law_for(dim), 1.0 if sd_ratio is None else sd_ratio


def _design(
    test: Test, n: UserNumber, m: UserNumber, dim: int | None, sd_ratio: UserNumber
) -> tuple[Law, UserNumber, UserNumber, UserNumber]:
    test, law, sd_ratio = _resolve(test, dim, sd_ratio)
    m = (test.m or n) if m is None else m
    require_design(law, n, m, sd_ratio)
    return law, n, m, sd_ratio


def _require_pair(name: str, pair: UserNumber) -> None:
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{name} must be a (lower, upper) pair, not {pair!r}.")
    if not is_traced(pair) and not np.all(np.less(pair[0], pair[1])):
        raise InputError(f"The lower end of {name} must lie below its upper end, and {pair!r} does not.")


def calibrate(
    test: Test,
    n: UserNumber,
    *,
    m: UserNumber = None,
    alpha: UserNumber = None,
    peak_power: UserNumber = None,
    sd_ratio: UserNumber = None,
    dim: int | None = None,
    whole: bool = True,
) -> Calibration:
    """Calibrate `test` for `n` observed values, so that its power matches their likelihood.

    `alpha` (0.01), `peak_power` (0.9) and `m` default to the test's own. With no `m`, it is the whole number
    from `n` up with the least KL; with `whole=False` it is the real one, which has a useful gradient.
    `sd_ratio` (1) is for `Mean`, and `dim` for `MultivariateMean`.

    Args:
        test: A test, such as `Variance()`, or its class.
        n: The number of observed values.
        m: The number of simulated values. By default, the best.
        alpha: The test's level: its power at the tolerances.
        peak_power: The power where simulation and data agree.
        sd_ratio: For `Mean`: the simulated sd over the observed.
        dim: For `MultivariateMean`: the components of each value.
        whole: Whether the best m must be a whole number.
    """
    test, law, sd_ratio = _resolve(test, dim, sd_ratio)
    alpha = test.alpha if alpha is None else alpha
    peak_power = test.peak_power if peak_power is None else peak_power
    return calibrate_law(law, n, test.m if m is None else m, alpha, peak_power, sd_ratio, whole)


def log_power(
    test: Test,
    rho: UserNumber,
    n: UserNumber,
    *,
    critical: UserNumber,
    m: UserNumber = None,
    sd_ratio: UserNumber = None,
    dim: int | None = None,
) -> UserNumber:
    """The log probability at `rho` that the statistic falls in the region `critical`.

    Args:
        test: A test, such as `Variance()`, or its class.
        rho: The discrepancy between simulation and data.
        n: The number of observed values.
        critical: The lower and upper ends of the statistic's accepted values.
        m: The number of simulated values. By default, `n`.
        sd_ratio: For `Mean`: the simulated sd over the observed.
        dim: For `MultivariateMean`: the components of each value.
    """
    _require_pair("critical", critical)
    law, *design = _design(test, n, m, dim, sd_ratio)
    law.require_region(critical)
    return log_power_of(law, rho, critical, *design)


def power(test: Test, rho: UserNumber, n: UserNumber, *, critical: UserNumber, **design: PyTree) -> UserNumber:
    """The exponential of `log_power`, whose other arguments it takes.

    Args:
        test: A test, such as `Variance()`, or its class.
        rho: The discrepancy between simulation and data.
        n: The number of observed values.
        critical: The lower and upper ends of the statistic's accepted values.
        **design: `m`, `sd_ratio` and `dim`, as for `log_power`.
    """
    return exp(log_power(test, rho, n, critical=critical, **design))


def region_size(test: Test, n: UserNumber, *, tau: UserNumber, critical: UserNumber, **design: PyTree) -> UserNumber:
    """The size of the region `critical` as a test of the tolerances `tau`: its greater power at the two.

    This takes the peak of the power to lie between them. The other arguments are those of `log_power`.

    Args:
        test: A test, such as `Variance()`, or its class.
        n: The number of observed values.
        tau: The lower and upper tolerances of rho.
        critical: The lower and upper ends of the statistic's accepted values.
        **design: `m`, `sd_ratio` and `dim`, as for `log_power`.
    """
    _require_pair("tau", tau)
    lower, upper = (power(test, rho, n, critical=critical, **design) for rho in tau)
    if _resolve(test, design.get("dim"), None)[1].one_sided:
        return upper
    return jnp.maximum(lower, upper) if is_traced(lower, upper) else np.maximum(lower, upper)


def _critical_region(law: Law, lower: Array, upper: Array, alpha: Array, *design: Array) -> Array:
    critical, found = law.critical_region((lower, upper), alpha, Design(*design))
    return jnp.stack(critical) * jnp.where(found, 1.0, jnp.nan)


def _lower_tolerance(law: Law, upper: Array, alpha: Array, *design: Array) -> Array:
    critical, centred = law.centred_region(upper, alpha, Design(*design))
    tau, found = law.tolerances(critical, alpha, Design(*design))
    return tau[0] * jnp.where(centred & found, 1.0, jnp.nan)


def _solved(out: PyTree, message: str) -> UserNumber:
    if not is_traced(out) and np.isnan(out).any():
        raise CalibrationError(message)
    return out


def critical_region(
    test: Test,
    n: UserNumber,
    *,
    tau: UserNumber,
    m: UserNumber = None,
    alpha: UserNumber = 0.01,
    sd_ratio: UserNumber = None,
    dim: int | None = None,
) -> tuple[UserNumber, UserNumber]:
    """The level-`alpha` critical region for the tolerances `tau`. A failure raises or, traced, gives NaN.

    Args:
        test: A test, such as `Variance()`, or its class.
        n: The number of observed values.
        tau: The lower and upper tolerances of rho.
        m: The number of simulated values. By default, `n`.
        alpha: The test's level: its power at the tolerances.
        sd_ratio: For `Mean`: the simulated sd over the observed.
        dim: For `MultivariateMean`: the components of each value.
    """
    _require_pair("tau", tau)
    require_levels(alpha)
    law, *design = _design(test, n, m, dim, sd_ratio)
    out = in_float64(_critical_region, tau[0], tau[1], alpha, *design, static=(law,), chunk=1)
    causes = "they may be too narrow, outside the range of rho, or not symmetric as this test needs"
    lower, upper = _solved(out, f"No critical region has level {alpha} for the tolerances {tau}: {causes}.")
    return lower, upper


def lower_tolerance(
    test: Test,
    n: UserNumber,
    *,
    tau_upper: UserNumber,
    m: UserNumber = None,
    alpha: UserNumber = 0.01,
    sd_ratio: UserNumber = None,
    dim: int | None = None,
) -> UserNumber:
    """The lower tolerance that makes the power peak at equality. A failure raises or, traced, gives NaN.

    Args:
        test: A test, such as `Variance()`, or its class.
        n: The number of observed values.
        tau_upper: The upper tolerance of rho.
        m: The number of simulated values. By default, `n`.
        alpha: The test's level: its power at the tolerances.
        sd_ratio: For `Mean`: the simulated sd over the observed.
        dim: For `MultivariateMean`: the components of each value.
    """
    require_levels(alpha)
    law, *design = _design(test, n, m, dim, sd_ratio)
    require("tau_upper", tau_upper, lambda x: x > law.equality, f"above the point of equality, {law.equality:g}")
    out = in_float64(_lower_tolerance, tau_upper, alpha, *design, static=(law,), chunk=1)
    return _solved(out, f"No lower tolerance centres the power for tau_upper = {tau_upper}, which may be too small.")
