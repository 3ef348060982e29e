"""Whether the evidences of models that were fitted apart can be compared: all must be densities of the same values."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..results.emulator import Emulator
from ..results.result import Result
from .model_choice import mixed_columns, warnings_of_units

_ROUNDING = 1e-4  # relative, by which the same data may differ between float32 and float64, or JAX and NumPy
_TOGETHER = "Give compare their problems, with simulators or tables, and it fits them alike."


def _emulator_of(name: str, result: Result) -> Emulator:
    if result.emulator is None or result.log_evidence is None or not np.isfinite(result.log_evidence):
        raise InputError(f"The result {name!r} has no log evidence. Fit it with nabc.indirect, to the end.")
    if not result.emulator.by_rows and result.emulator.reducer is not None:
        raise InputError(f"The model {name!r} learnt statistics of its own, which no other model shares. {_TOGETHER}")
    return result.emulator


def _values(emulator: Emulator) -> Float[np.ndarray, " values"]:
    """What a fit's evidence is a density of. The rows may be in any order, and in any groups."""
    if not emulator.by_rows:
        return emulator.observed
    data = emulator.data_sets
    values = data.rows[data.inside]
    return np.sort(values[~np.isnan(values)])


def _have_the_same_units(first: Emulator, second: Emulator) -> bool:
    """Whether two laws of statistics take the same ones for constant, and the same for discrete."""
    return np.array_equal(first.used, second.used) and np.allclose(first.steps, second.steps, _ROUNDING, 0)


def require_comparable(results: Mapping[str, Result]) -> list[str]:
    """Refuse results whose evidences are not of the same values. Returns any warning."""
    emulators = {name: _emulator_of(name, result) for name, result in results.items()}
    (first, ours), *others = emulators.items()
    for name, theirs in others:
        pair = f"The models {first!r} and {name!r}"
        if ours.by_rows != theirs.by_rows:
            raise InputError(f"{pair} differ in whether they learnt the law of the rows, or of statistics. {_TOGETHER}")
        one, other = _values(ours), _values(theirs)
        slack = _ROUNDING * np.std(one) + np.finfo(np.float32).eps * np.abs(one)
        if one.shape != other.shape or np.any(np.abs(one - other) > slack):
            raise InputError(f"{pair} were fitted to different data, so their evidence cannot be compared.")
        if not ours.by_rows and not _have_the_same_units(ours, theirs):
            raise InputError(f"{pair} differ in which statistics are constant or discrete. {_TOGETHER}")
    if not ours.by_rows:
        return []
    laws = [emulator.rows for emulator in emulators.values() if emulator.rows]
    return warnings_of_units(mixed_columns(laws, ours.data_sets.rows, list(results[first].info["rows"]["columns"])))
