"""Tell one problem from another by its data and by what its functions do, since their code cannot be compared.

Renaming a function or mending a crash keeps a checkpoint usable. Changing the data, the prior, a summary, a test or the
simulator's output does not. The user's data are compared exactly, and nothing that the package works out from them,
such as learnt features, stands in for them: that may change in its last digits from one release to the next.

A fingerprint is a tree of plain values, so that a checkpoint can hold it. Each part stands under the name by which an
error refers to it.
"""

import hashlib
import inspect
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, TypedDict

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..data.containers import rows_of
from ..data.covariates import columns_in
from ..data.gaps import gap_reader, parts_of
from ..data.named import has_names, is_text, numbers_in
from ..data.observed import as_arrays
from ..errors import InputError
from ..problem.priors.prior import Theta
from ..problem.problem import Problem
from ..problem.targets.joint import JointTarget
from ..problem.targets.rows import RowTarget
from ..problem.targets.target import Target
from ..simulation import Backend
from ..summaries.learned import Learned
from ..summaries.protocol import Summary
from ..summaries.statistics import Statistics
from ..user_types import UserColumn, UserData

FIRST_WITH_DIGESTS = 4  # the checkpoint format from which a fingerprint holds the user's own data
UNKNOWN = "unknown"
"""All else is the same, and the simulators cannot be compared."""

_PROBES = 3  # simulations. A host simulator's count against the budget, so they are few.
_PRIOR_DRAWS = 32
_END_LENGTH = 32  # values that are kept from each end of a simulated array
_PADDING = 1e38  # a value below minus this fills a gap, or the spare room, in the rows that a `RowTarget` keeps

# Relative tolerances. Other hardware, or another release of JAX, may round differently.
_ROUNDING = 1e-5  # of a short calculation in float32
_SIMULATION_ROUNDING = 1e-4  # of a whole simulation in float32
_FLOAT64_ROUNDING = 1e-12  # of the observed values in formats 1 to 3
_FEATURE_DRIFT = 1e-6  # of learnt features in formats 2 and 3, which later releases have moved by up to 2e-8

_PARAMETERS = "parameters or their precision"
_SETTINGS = "tests' settings"


class Description(TypedDict):
    """The part of a fingerprint that needs no simulation."""

    text: dict[str, list[str]]  # which must match exactly
    numbers: dict[str, list[np.ndarray | None]]  # which must be close; None where they could not be found


class Fingerprint(Description):
    """A description, and a few numbers from each of some fixed simulations: None for one that failed."""

    simulator: list[np.ndarray | None]


class Probe(NamedTuple):
    """A few numbers that stand for one fixed simulation: for its values, and then for the tests' distances."""

    numbers: np.ndarray
    with_padding: np.ndarray  # the same as formats 1 to 3 took them, where padding hid all but the first rows
    of_values: int  # how many of the `numbers` are for its values


# The user's data


def _cell_text(cell: object) -> str:
    if isinstance(cell, np.datetime64):  # in the shortest form, so that the unit makes no difference
        return str(np.datetime_as_string(cell, unit="auto"))
    if isinstance(cell, np.timedelta64):
        return repr(float(cell / np.timedelta64(1, "s")))
    return str(cell)


def _digest(column: UserColumn) -> str:
    """A hash of one array's shape and values, whatever its container and however its numbers are stored."""
    array = np.asarray(column)
    numbers = numbers_in(column)
    if numbers is None:
        content = json.dumps([_cell_text(cell) for cell in array.flat]).encode()
    elif numbers.dtype.kind in "iu" and np.any(np.abs(numbers, dtype=float) >= 2**53):  # which float64 would round
        content = json.dumps(numbers.tolist()).encode()
    else:
        floats = numbers.astype(float) + 0.0  # the sum turns -0.0 into 0.0
        content = np.where(np.isnan(floats), np.nan, floats).astype("<f8").tobytes()
    return f"{array.shape} {hashlib.sha256(content).hexdigest()}"


def _observed(problem: Problem, target: Target) -> UserData:
    if isinstance(target, JointTarget) and target.replaced_data is not None:
        return target.replaced_data
    return problem.as_given


def _data_digests(problem: Problem, target: Target) -> dict[str, list[str]]:
    observed = _observed(problem, target)
    numbers = jax.tree.leaves(as_arrays(observed))
    text = [part for part in parts_of(observed).values() if is_text(part)] if has_names(observed) else []
    covariates = {} if problem.covariates is None else columns_in(problem.covariates)
    return {
        "observed data": [*map(_digest, numbers), *sorted(map(_digest, text))],
        "covariates": [f"{name} {_digest(covariates[name])}" for name in sorted(covariates)],
        "groups": [] if problem.groups is None else [_digest(problem.groups)],
    }


# The summaries


def _summary_kind(summary: Summary) -> str:
    if isinstance(summary, Learned):
        return f"Learned {summary.form}"
    return "Statistics" if summary.joint else summary.kind


def _extracted(problem: Problem, target: Target, summary: Summary) -> np.ndarray | None:
    """What the user's own function makes of the observed data, or of the first group's; None if it fails there."""
    observed = _observed(problem, target)
    if isinstance(target, RowTarget) and target.groups is not None:
        observed = rows_of(observed, target.groups.rows[0])
    with suppress(InputError):
        values = gap_reader(Statistics(summary.extract), observed, target.simulator.traced).values
        return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(values))])
    return None


def _extractor_outputs(problem: Problem, target: Target) -> list[np.ndarray | None]:
    """The output of each summary's extractor. A summary with none takes the data, which have their own digest."""
    return [
        np.zeros(0) if summary.extract is None else _extracted(problem, target, summary)
        for summary in problem.summaries.values()
    ]


def _numeric_arguments(test: Summary) -> dict[str, np.ndarray]:
    """The numbers that a test was made with, such as `alpha`, where it keeps them under their arguments' names."""
    names: set[str] = set()
    for kind in type(test).__mro__:
        names.update(inspect.signature(kind.__init__).parameters)
    given = {name: value for name, value in sorted(vars(test).items()) if name in names}
    numeric = int | float | np.number | np.ndarray | jax.Array
    found = {name: numbers_in(value) for name, value in given.items() if isinstance(value, numeric)}
    return {name: value for name, value in found.items() if value is not None}


def _test_settings(problem: Problem, target: Target) -> list[np.ndarray | None]:
    """The tests' arguments, and the calibrations by which a checkpoint's simulations were accepted."""
    settings: list[PyTree] = [_numeric_arguments(test) for test in problem.summaries.values() if not test.joint]
    for rule in () if isinstance(target, JointTarget) else target.rules.values():
        calibration = rule.calibration
        settings.append((rule.count, rule.pilot))
        # The reference of standard ABC, which has no calibration, holds the user's own statistic and tolerance.
        settings.append(
            rule.reference if calibration is None else (calibration.m, calibration.tau, calibration.critical)
        )
    return [np.asarray(x, float) for x in jax.tree.leaves(settings)]


def _kept(target: Target) -> list[str]:
    """The form and the shapes in which each simulation is kept."""
    if isinstance(target, RowTarget):
        form = f"{target.layout.kind} rows"
    else:
        form = "statistics" if isinstance(target, JointTarget) else "values"
    return [form, *(f"{name} {[leaf.shape for leaf in leaves]}" for name, leaves in target.blank().items())]


# The prior and the simulator


def _parameters(target: Target) -> list[str]:
    example = target.prior.example
    return [f"{name} {example[name].dtype} {example[name].shape}" for name in target.prior.entries]


def _prior_draws(target: Target) -> Theta:
    def draw(key: Array) -> Theta:
        return target.prior.sample(lambda position: jax.random.fold_in(key, position))

    keys = jax.random.split(jax.random.key(1), _PRIOR_DRAWS)
    return jax.tree.map(np.asarray, target.program("probe draws", lambda: jax.vmap(draw))(keys))


def _ends(tree: PyTree) -> np.ndarray:
    """A few numbers that stand for long arrays: both ends of each, and the sum of its absolute values."""
    flat = [np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)]
    return np.concatenate([part for x in flat for part in (x[:_END_LENGTH], x[-_END_LENGTH:], [np.abs(x).sum()])])


def _unpadded(tree: PyTree) -> list[np.ndarray]:
    arrays = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return [x[~(np.isfinite(x) & (x < -_PADDING))] for x in arrays]


def probes(backend: Backend) -> list[Probe | None]:
    """Make the fixed simulations by which simulators are compared; None stands for one that failed."""

    def shortened(outcome: PyTree) -> Probe:
        values = outcome[0] if isinstance(outcome, tuple) else outcome  # a table has no distances
        return Probe(_ends(_unpadded(outcome)), _ends(outcome), len(_ends(_unpadded(values))))

    draws = {name: x[:_PROBES] for name, x in _prior_draws(backend.target).items()}
    return [None if outcome is None else shortened(outcome) for outcome in backend.probe(draws)]


def _numbers_of(found: Sequence[Probe | None]) -> list[np.ndarray | None]:
    return [None if probe is None else probe.numbers for probe in found]


# Fingerprints, and their comparison


def description(problem: Problem, target: Target) -> Description:
    """Describe a problem, in the form of one of its targets, with no call of its simulator."""
    text = _data_digests(problem, target) | {
        _PARAMETERS: _parameters(target),
        "summaries": [f"{name} {_summary_kind(summary)}" for name, summary in problem.summaries.items()],
        "simulator": [f"host {not target.simulator.traced}"],
        "size": [str(target.size)],
        "kept": _kept(target),
    }
    numbers = {
        "prior": list(_prior_draws(target).values()),
        "summaries": _extractor_outputs(problem, target),
        _SETTINGS: _test_settings(problem, target),
    }
    return Description(text=text, numbers=numbers)


def fingerprint(problem: Problem, target: Target, found: Sequence[Probe | None]) -> Fingerprint:
    """The fingerprint of a problem whose simulator gave these probes."""
    return Fingerprint(**description(problem, target), simulator=_numbers_of(found))


def _agree(old: np.ndarray, new: np.ndarray, tolerance: float) -> bool:
    """Whether each value is within a share of itself, or of a typical one, since rounding spares no value near 0."""
    old = np.asarray(old, float)
    new = np.asarray(new, float)
    sizes = np.abs(old[np.abs(old) < _PADDING])
    slack = tolerance * np.median(sizes) if sizes.size else 0.0
    return old.shape == new.shape and np.allclose(old, new, rtol=tolerance, atol=slack, equal_nan=True)


def _close(old: Sequence[np.ndarray | None], new: Sequence[np.ndarray | None], tolerance: float) -> bool:
    if len(old) != len(new):
        return False
    return all(a is None or b is None or _agree(a, b, tolerance) for a, b in zip(old, new, strict=True))


def _difference(old: Description, new: Description) -> str | None:
    """Causes are tried before their effects: other data give another size, and other groups another prior."""
    for name in ("observed data", "covariates", "groups", _PARAMETERS, "summaries", "simulator"):
        if old["text"][name] != new["text"][name]:
            return name
    for name in ("prior", "summaries", _SETTINGS):
        if not _close(old["numbers"][name], new["numbers"][name], _ROUNDING):
            return name
    if old["text"]["size"] != new["text"]["size"]:
        return "size"
    return "summaries, or the form in which they are kept" if old["text"]["kept"] != new["text"]["kept"] else None


def _same_observed_values(old: Sequence[np.ndarray | None], target: Target) -> bool:
    """Whether the values that formats 1 to 3 held in the place of the data are this target's."""
    new = [leaf for rule in target.rules.values() for leaf in jax.tree.leaves(rule.observed)]
    if not (isinstance(target, JointTarget) and (target.learned or isinstance(target, RowTarget))):
        return _close(old, new, _FLOAT64_ROUNDING)
    if not _close(old, new, _FEATURE_DRIFT):
        return False
    return _agree(np.asarray(old[0])[~target.raw], new[0][~target.raw], _FLOAT64_ROUNDING)


def _older_difference(old: Description, target: Target) -> str | None:
    """Formats 1 to 3 held what the summaries made of the data, so they cannot tell which of the two has changed."""
    if old["text"][_PARAMETERS] != _parameters(target):
        return _PARAMETERS
    if old["text"]["tests"] != [f"{name} {kind}" for name, kind in target.kinds.items()]:
        return "summaries"
    if old["text"]["simulator"] != [f"host {not target.simulator.traced}"]:
        return "simulator"
    if not _same_observed_values(old["numbers"]["observed data"], target):
        return "observed data or summaries"
    if not _close(old["numbers"]["prior"], list(_prior_draws(target).values()), _ROUNDING):
        return "prior"
    rules = target.rules.values()
    calibrations = [(c.m, c.tau, c.critical) for rule in rules if (c := rule.calibration) is not None]
    settings = [(rule.count, rule.pilot, rule.reference) for rule in rules]
    if not _close(old["numbers"][_SETTINGS], jax.tree.leaves((calibrations, settings, target.size)), _ROUNDING):
        # The reference of a `RowTarget` holds checksums of its rows and covariates.
        return "observed data, covariates or summaries" if isinstance(target, RowTarget) else _SETTINGS
    return None


def problem_difference(old: Description, version: int, problem: Problem, target: Target) -> str | None:
    """What differs, if anything, between a stored fingerprint of this format and a target. Nothing is simulated."""
    if version < FIRST_WITH_DIGESTS:
        return _older_difference(old, target)
    return _difference(old, description(problem, target))


def simulator_difference(old: Fingerprint, version: int, found: Sequence[Probe | None], backend: Backend) -> str | None:
    """What differs, if anything, between a stored fingerprint's simulations and the backend's probes; or `UNKNOWN`."""
    new = _numbers_of(found)
    older = [None if probe is None else probe.with_padding for probe in found]
    if _close(old["simulator"], older if version < FIRST_WITH_DIGESTS else new, _SIMULATION_ROUNDING):
        return None
    # A simulator that draws from np.random, or has a clock for a seed, never repeats itself.
    if not _close(new, _numbers_of(probes(backend)), _SIMULATION_ROUNDING):
        return UNKNOWN
    same_values = len(old["simulator"]) == len(found) and all(
        _agree(before[: probe.of_values], probe.numbers[: probe.of_values], _SIMULATION_ROUNDING)
        for before, probe in zip(old["simulator"], found, strict=True)
        if before is not None and probe is not None
    )
    # The same values at other distances show that a test has changed, as in the `distance` of standard ABC.
    return _SETTINGS if same_values and not isinstance(backend.target, JointTarget) else "simulator"
