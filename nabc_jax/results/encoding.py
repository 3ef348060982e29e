"""A result as the plain tree that its file holds. The keys here are the format: a class may change, they may not."""

from dataclasses import replace
from typing import TYPE_CHECKING

from jaxtyping import PyTree

from ..problem.simulators.likelihood import with_present_coding
from ..storage.records import from_plain, to_plain
from . import laws
from .emulator import Emulator
from .older_files import emulator_of_older_format

if TYPE_CHECKING:
    from .record import ResultRecord

_RESULT = ("sampler", "acceptance", "stop_reason", "calibrated", "samples", "particles", "weights", "ess")
_RESULT += ("simulations", "non_finite", "acceptance_rate", "tests", "proposals", "bounds", "warnings", "info")
_EVIDENCE = ("log_evidence", "log_evidence_error")  # these and `emulator` came with format 2
_ROWS = ("outliers",)  # and this with format 3
_TEST = ("kind", "observed", "calibration", "reference", "acceptance_rate", "scores", "proposal_scores", "examples")


def encode(result: "ResultRecord") -> dict[str, PyTree]:
    """The tree of a result."""
    tests = {
        name: {key: getattr(test, key) for key in _TEST} | {"calibration": laws.to_plain(test.calibration)}
        for name, test in result.tests.items()
    }
    return {key: getattr(result, key) for key in (*_RESULT, *_EVIDENCE, *_ROWS)} | {
        "tests": tests,
        "latent": result.latent_as_fitted,  # which came with format 4
        "emulator": to_plain(result.emulator and result.emulator.storable()),
    }


def decode(tree: dict[str, PyTree]) -> dict[str, PyTree]:
    """The inverse of `encode`: the fields of a result, with those of each test's record."""
    fields: dict[str, PyTree] = {key: tree[key] for key in _RESULT} | {
        key: tree.get(key) for key in (*_EVIDENCE, *_ROWS)
    }
    fields["latent_as_fitted"] = tree.get("latent", {})
    emulator = tree.get("emulator")
    is_older = emulator is not None and "likelihood" not in emulator
    fields["emulator"] = from_plain(Emulator, emulator_of_older_format(tree) if is_older else emulator)
    if is_older:
        fields["emulator"] = replace(fields["emulator"], likelihood=with_present_coding(fields["emulator"].likelihood))
    fields["tests"] = {}
    for name, test in tree["tests"].items():
        own: dict[str, PyTree] = {key: test[key] for key in _TEST}
        own["calibration"] = laws.from_plain(test["calibration"])
        fields["tests"][name] = own
    return fields
