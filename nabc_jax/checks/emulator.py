"""The check `emulator`: is the learnt likelihood good enough?"""

import numpy as np

from ..estimators.region import LEANING
from ..results.verdict import Verdict, listed
from .accuracy.bias import MeasuredBias
from .accuracy.errors import Errors
from .fitted import Fitted

_NOT_YET = "The emulator is not good enough yet:"
_MOST_BIAS = 0.7  # sds by which a mean may have been off. A correction that must do more is not to be trusted.
_POWERS = 0.5, 2.0  # likewise for the power of the likelihood
# The stated errors past which the check fails, as shares of the sd. The scoreboard calls a fit wrong if any mean is 0.6
# off, as one in four is at this standard error; or if any sd is off by the second.
_MOST_ERROR_OF_MEAN = 0.5
_MOST_ERROR_OF_SD = 0.4
_MORE_SIMULATIONS = 3.0, 10.0  # the least and the most times as many that are advised
_SURE = 2.5  # standard errors
_MANY_ENTRIES = 50  # past which the worst few of the groups' own errors are not held against a fit
_WORST_FEW = 0.02
_OF_THE_MODEL = ("fit", "rows", "residuals", "groups")  # verdicts that rest on the learnt likelihood


def typical_errors(errors: Errors) -> Errors:
    """The errors without the worst few of many groups', which chance alone makes, and which each group states."""
    if len(errors.labels) <= _MANY_ENTRIES:
        return errors

    def capped(x: np.ndarray) -> np.ndarray:
        return np.where(errors.is_group_level, np.minimum(x, np.quantile(x, 1 - _WORST_FEW)), x)

    return errors._replace(mean=capped(errors.mean), sd=capped(errors.sd))


def biases(errors: Errors, measured_bias: MeasuredBias) -> list[str]:
    """What held-out simulations show to be far off."""
    faults = []
    excess = np.abs(errors.bias) - _SURE * errors.bias_error
    if excess.max() > _MOST_BIAS:
        worst = int(np.argmax(excess))
        size = abs(errors.bias[worst])
        faults.append(f"fresh simulations suggest that {errors.labels[worst]!r} is off by about {size:.1f} sd")
    power = 1 + measured_bias.coefficients[0]
    margin = _SURE * np.sqrt(measured_bias.covariance[0, 0])
    if power + margin < _POWERS[0] or power - margin > _POWERS[1]:
        faults.append(f"fresh simulations show that it is far too {'sure' if power < 1 else 'unsure'}")
    return faults


def instabilities(errors: Errors) -> list[str]:
    """The worst of the stated errors, if it is too great."""
    if errors.too_wide.max() > 1 + _MOST_ERROR_OF_SD:
        label = errors.labels[np.argmax(errors.too_wide)]
        return [f"the posterior of {label!r} is at least {errors.too_wide.max():.1f} times as wide as the data allow"]
    if errors.mean.max() > _MOST_ERROR_OF_MEAN:
        return [f"{errors.labels[np.argmax(errors.mean)]!r} moves by {errors.mean.max():.1f} sd between fits"]
    if errors.sd.max() > _MOST_ERROR_OF_SD:
        return [f"the sd of {errors.labels[np.argmax(errors.sd)]!r} moves by {errors.sd.max():.0%} between fits"]
    return []


def _times_as_many(errors: Errors) -> float:
    """The simulations that would bring the errors to half their limits, if they fall with the root of that number."""
    worst = max(errors.mean.max() / _MOST_ERROR_OF_MEAN, errors.sd.max() / _MOST_ERROR_OF_SD)
    return float(np.clip((2 * worst) ** 2, *_MORE_SIMULATIONS))


def with_emulator_verdict(fit: Fitted, verdicts: list[Verdict], faults: list[str]) -> list[Verdict]:
    """The other checks' verdicts, headed by this one. A likelihood that is clearly wrong cannot judge the model."""
    errors = typical_errors(fit.errors)

    def failure(message: str) -> Verdict:
        return Verdict("emulator", False, f"{_NOT_YET} {message}.", fit.advice_for(_times_as_many(errors)))

    failed = {verdict.name for verdict in verdicts if not verdict.passed}
    of_the_fit_alone = [verdict for verdict in verdicts if verdict.name not in _OF_THE_MODEL]
    # A misfit may only mean that the right parameters were not found, or that the likelihood does not hold here.
    if (fit.search and not fit.search.is_confirmed) or "range" in failed:
        verdicts = [verdict for verdict in verdicts if verdict.passed or verdict.name not in _OF_THE_MODEL]
    if fit.held_out is not None and fit.measured_bias is None:
        return [failure("too few fresh simulations succeeded to check it"), *of_the_fit_alone]
    if fit.measured_bias is not None:
        faults = [*biases(errors, fit.measured_bias), *faults]
    if faults and "fit" in failed:  # it may only have failed to find the right parameters
        return [failure(f"{listed(faults)}, and none is like the data"), *of_the_fit_alone]
    if not failed & {"fit", "rows"}:  # with data that it never saw the like of, no emulator could be steady
        faults = [*faults, *instabilities(errors)]
        if fit.parts.base.region.edge_share(fit.parameters) > LEANING:
            faults.append("the posterior leans on the edge of the simulations")
    if faults:
        return [failure(listed(faults)), *verdicts]
    size = (
        f"its largest standard errors are {errors.mean.max():.2f} sd in a posterior mean, and {errors.sd.max():.0%} "
        "in an sd."
    )
    message = f"As it was measured on unseen simulations, {size}"
    if fit.measured_bias is not None:
        message = (
            f"It was tried on {fit.measured_bias.simulations:,} fresh simulations. With any bias that they show, {size}"
        )
    return [Verdict("emulator", True, message), *verdicts]
