"""All the checks that a result alone can support. They run in NumPy, and compile nothing."""

from ..errors import InputError
from ..results.result import Result
from ..results.verdict import Diagnosis, Verdict
from .bijectivity import check_link
from .dependence import check_dependence
from .region import check_prior, check_true_positives, misses_data, prior_warnings, reaches
from .regression import Regression
from .values import check_covariances, check_values


def require_result(result: object) -> None:
    """Refuse anything else."""
    if not isinstance(result, Result):
        raise InputError(f"Expected the Result of a sampler, or of nabc.load, not a {type(result).__name__}.")


def _check_run(result: Result, own: list[Verdict]) -> Verdict:
    elsewhere = [*prior_warnings(result), *(verdict.warning for verdict in own)]
    if told := [text for text in result.warnings if text not in elsewhere]:
        return Verdict("run", False, " ".join(told), "Settle this first: the other checks rest on the run's draws.")
    if result.stop_reason != "completed" or not result.calibrated or not len(result.weights):
        return Verdict("run", False, "The run ended before it had its draws.", "Run it again, or resume it.")
    if result.emulator is not None:
        return Verdict("run", True, f"The run completed, with {result.simulations:,} simulations.")
    return Verdict("run", True, f"The run completed, with {result.ess:,.0f} effective draws.")


def diagnose(result: Result) -> Diagnosis:
    """Check the run, and the assumptions under which ABC* is accurate. Each failure says what to do next.

    The checks share one error rate, so that few runs on a sound problem raise any alarm. No check can show that
    the summary values are sufficient (A1).

    Args:
        result: A fit, from a sampler or from `load`.
    """
    require_result(result)
    try:
        regression = Regression(result)
    except InputError:  # there are too few proposals
        regression = None
    found = [] if regression is None else reaches(regression)
    own = [Verdict(**check) for check in result.info.get("checks", ())]
    verdicts = [
        _check_run(result, own),
        *own,
        *check_values(result),
        *check_covariances(result),
        check_dependence(result, regression),
        check_prior(result, found),
        check_true_positives(result, regression),
        None if regression is None else check_link(regression, not misses_data(found)),
    ]
    return Diagnosis(verdict for verdict in verdicts if verdict is not None)
