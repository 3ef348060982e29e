"""A result as the plain tree that its file holds. The keys here are the format: a class may change, they may not."""

from typing import Any

from . import laws
from .result import Result, SummaryRecord

_RESULT = ("sampler", "acceptance", "stop_reason", "calibrated", "samples", "particles", "weights", "ess")
_RESULT += ("simulations", "non_finite", "acceptance_rate", "tests", "proposals", "bounds", "warnings", "info")
_TEST = ("kind", "observed", "calibration", "reference", "acceptance_rate", "scores", "proposal_scores", "examples")


def encode(result: Result) -> dict[str, Any]:
    """The tree of a result."""
    tests = {
        name: {key: getattr(test, key) for key in _TEST} | {"calibration": laws.to_plain(test.calibration)}
        for name, test in result.tests.items()
    }
    return {key: getattr(result, key) for key in _RESULT} | {"tests": tests}


def decode(tree: dict[str, Any]) -> Result:
    """The inverse of `encode`."""
    tests = {
        name: SummaryRecord(**{key: test[key] for key in _TEST} | {"calibration": laws.from_plain(test["calibration"])})
        for name, test in tree["tests"].items()
    }
    return Result(**{key: tree[key] for key in _RESULT} | {"tests": tests})
