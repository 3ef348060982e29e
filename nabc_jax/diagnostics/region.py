"""Where the prior and the posterior lie, against the tolerance region."""

from typing import NamedTuple

import numpy as np

from ..results.result import Result
from ..results.verdict import Verdict, listed
from .components import Component
from .regression import Regression
from .values import family_of

# The tolerances lie about 3 sd of the likelihood from equality, so a cut at this share of the way loses 4% of it.
_ENOUGH = 0.6
_WIDEN = (
    "Widen the prior if it leaves out values that are possible. If it already spans them all, it is sound, but the "
    "data lie near the limit of what these summaries can tell apart."
)
_OTHERS = " Others, such as nabc.Learned, may say more."
_TRUE = "A draw should be accepted because its parameters match the data, and not by a lucky simulation."
_MOVE = "Widen or move the prior, and check the units of the data. If it is right, the model cannot produce these data."


class Reach(NamedTuple):
    """How far the proposals take one component from equality, as a share of the way to one tolerance."""

    part: Component
    side: str
    share: float


def _pooled(regression: Regression) -> tuple[np.ndarray, np.ndarray]:
    """Each component's equality, and the factor on its tolerances, given all the tests.

    Where tests outnumber parameters they settle on a compromise, in a narrower region than each has alone.
    """
    equality = np.array([part.equality for part in regression.components], float)
    if not regression.has_posterior or len(equality) <= regression.points.shape[1]:
        return equality, np.ones(len(equality))
    value = np.mean([fit.value for fit in regression.anchors[1]], axis=0)
    slope = np.mean([fit.slope for fit in regression.anchors[1]], axis=0) / regression.widths[:, None]
    frame = np.linalg.svd(slope, full_matrices=False)[0]
    shift = frame @ (frame.T @ ((equality - value) / regression.widths))
    return value + regression.widths * shift, np.linalg.norm(frame, axis=1)


def reaches(regression: Regression) -> list[Reach]:
    """The reach below and above equality, least first. Empty if the proposals are too sparse to show it."""
    if regression.has_posterior and not regression.resolved:
        return []
    extremes = [regression.points[pick(regression.theta, axis=0)] for pick in (np.argmin, np.argmax)]
    order = np.argsort(regression.rho, axis=0)
    extremes.append(regression.points[np.unique(order[[0, 1, 2, 20, -21, -3, -2, -1]])])
    extremes += [regression.whiten(regression.draws[pick(regression.draws, axis=0)]) for pick in (np.argmin, np.argmax)]
    fitted = np.array([regression.fit(point).value for point in np.concatenate(extremes)])
    found = []
    for part, values, centre, scale in zip(regression.components, fitted.T, *_pooled(regression), strict=True):
        if part.tolerances is not None and not part.is_distance and scale > 0.3:
            for side, end in zip(("below", "above"), part.tolerances, strict=True):
                found.append(Reach(part, side, float(np.max((values - centre) / (scale * (end - part.equality))))))
    return sorted(found, key=lambda reach: reach.share)


def misses_data(found: list[Reach]) -> bool:
    """Whether no proposal brings some component to equality."""
    return bool(found) and found[0].share < 0


def prior_warnings(result: Result) -> list[str]:
    """Those of the run's warnings that say that a posterior piles against its prior's bound."""
    return [text for text in result.warnings if text.startswith("The posterior of") and "piles against" in text]


def check_prior(result: Result, found: list[Reach]) -> Verdict | None:
    """Does the prior reach the data, and the tolerances on both sides of them?"""
    widen = _WIDEN + _OTHERS * (not result.info.get("statistics", {}).get("features"))
    if result.info.get("natural") and not prior_warnings(result) and found and -_ENOUGH < found[0].share < 1:
        where = listed(map(repr, result.info["natural"]))
        return Verdict("prior", True, f"The prior covers the tolerance region up to the natural bound of {where}.")
    if misses_data(found):
        part, side, _ = found[0]
        if told := [text for text in result.warnings if text.endswith("Check that the prior covers the data.")]:
            return Verdict("prior", False, told[0], _MOVE)
        message = (
            f"The prior misses the data{'' if result.stop_reason == 'completed' else ', or the run never found them'}: "
            f"at every proposal, what {part.label!r} measures is on average too {'high' if side == 'below' else 'low'}."
        )
        return Verdict("prior", False, message, _MOVE)
    if told := prior_warnings(result):
        return Verdict("prior", False, " ".join(told), widen)
    if not found or not result.calibrated or not len(result.weights):
        return None
    part, side, share = found[0]
    how = f"it takes {part.label!r} {share:.0%} of the way to the tolerance {side} the data"
    if share < _ENOUGH:
        return Verdict("prior", False, f"The prior does not cover the tolerance region: {how}.", widen)
    if share < 1:
        return Verdict("prior", True, f"The prior covers all of the tolerance region but its rim: {how}.")
    return Verdict("prior", True, "The prior covers the tolerance region.")


def _inside(result: Result, regression: Regression) -> dict[str, np.ndarray]:
    """By test, whether the estimated rho of each typical draw lies within the tolerances."""
    fitted, inside = np.array([fit.value for fit in regression.anchors[1]]), {}
    for name, test in result.tests.items():
        own = [k for k, part in enumerate(regression.components) if part.test == name]
        ends = regression.components[own[0]].tolerances if own else None
        if ends is None:
            return {}
        rho = fitted[:, own]
        if family_of(test) == "MultivariateMean":
            rho = np.linalg.norm(rho, axis=1, keepdims=True)
        elif family_of(test) == "Mean" and "tau" in test.scores:  # each simulation has tolerances of its own
            ends = np.multiply.outer([-1, 1], test.scores["tau"][regression.typical(len(rho)), None])
        inside[name] = np.all(((rho >= ends[0]) | regression.components[own[0]].is_distance) & (rho <= ends[1]), axis=1)
    return inside


def check_true_positives(result: Result, regression: Regression | None) -> Verdict | None:
    """The paper's bound 1 - alpha / P(accept). Any wide prior makes it weak, so it never fails a run alone."""
    levels = [float(test.calibration.alpha) for test in result.tests.values() if test.calibration is not None]
    if result.kl is None or not levels or not len(result.weights):
        return None
    sentences, bound = [], 0.0
    if result.sampler == "rejection":  # the others' acceptance rate is not the prior's
        bound = max(1 - max(levels) / result.acceptance_rate, 0.0)
        floor = f"The acceptance rate alone guarantees this for at least {np.floor(100 * bound):.0f}% of the draws."
        sentences += [floor] * bool(bound)
    inside = _inside(result, regression) if regression is not None and regression.resolved else {}
    if not inside:
        return Verdict("true positives", True, f"{_TRUE} {sentences[0]}") if bound >= 0.5 else None
    share = float(np.all(list(inside.values()), axis=0).mean())
    amount = "nearly all" if share > 0.9 else "hardly any" if share < 0.1 else f"about {round(share, 1):.0%}"
    sentences = [_TRUE, f"That holds for {amount} of these.", *sentences]
    if max(share, bound) >= 0.5:
        return Verdict("true positives", True, " ".join(sentences))
    worst = listed(repr(name) for name, flags in inside.items() if flags.mean() <= (1 + share) / 2 or len(inside) == 1)
    advice = (
        f"Most draws passed {worst or 'the tests'} by chance. No parameters in the prior match all of the data: "
        "widen the prior, or revise the model."
    )
    return Verdict("true positives", False, " ".join(sentences), advice)
