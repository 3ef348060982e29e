"""What a sampler returns."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..emulation.emulator import Emulator
from ..equivalence.calibration import Calibration
from ..errors import InputError
from ..numerics.arguments import require
from ..numerics.density import find_mode, most_likely, weighted_quantile
from .angles import nearest, unwrapped
from .markup import for_notebook
from .text import Text, describe

if TYPE_CHECKING:
    import pandas

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class SummaryRecord:
    """What a run learnt about one entry of the problem's `summaries`.

    `scores` and `proposal_scores` hold `statistic`, `distance` (at most 1 where the test accepts), `rho`
    (an estimate), `log_kernel` under smooth acceptance, and whatever else the test records.
    """

    kind: str  # the test's class name
    observed: Any  # the observed summary values: an array or, in standard ABC, any tree of arrays
    calibration: Calibration | None  # None in standard ABC
    reference: Any  # the numbers that stood for the observed values; standard ABC keeps its tolerance here
    acceptance_rate: float  # of this test alone, in the last stage
    scores: Arrays  # a row for each of `Result.particles`
    proposal_scores: Arrays  # a row for each of `Result.proposals`
    examples: Any  # up to 200 simulated sets of summary values from the posterior, along the leading axis


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Posterior draws, and how they were reached. Draws lie along the leading axis, and may number 0."""

    sampler: str  # the method that made it, such as "smc"; "nuts" for an exact posterior
    acceptance: str  # "test" or "smooth"; "exact" with "nuts"
    stop_reason: str  # "completed", "max_simulations", "interrupted", "stalled", "failed" or "error"
    calibrated: bool  # False if the run stopped while its tolerances were still wider than the final ones
    samples: Arrays  # equally weighted, so always safe to average; chains lie end to end
    particles: Arrays  # the draws before resampling
    weights: np.ndarray  # of the particles; they sum to 1
    ess: float  # the effective number of draws
    simulations: int
    non_finite: int  # simulations that failed: NaN or infinite values, a timeout or a crash
    acceptance_rate: float  # in the last stage; the mean weight under smooth acceptance
    tests: dict[str, SummaryRecord]
    proposals: Arrays  # a bounded sample of all proposals, accepted or not
    bounds: dict[str, tuple[np.ndarray, np.ndarray]]  # of each prior's support; infinite where it has none
    warnings: tuple[str, ...] = ()
    info: dict[str, Any] = field(default_factory=dict)  # the sampler's own record, as a tree of plain values
    log_evidence: float | None = None  # after `indirect`: the log density of the observed statistics under the model
    log_evidence_error: float | None = None
    emulator: Emulator | None = None

    @property
    def kl(self) -> float | None:
        """The predicted KL(summary likelihood || power): the sum over the tests.

        None where no prediction holds: in standard ABC, under smooth acceptance, and before the final tolerances.
        """
        calibrations = [test.calibration for test in self.tests.values() if test.calibration is not None]
        if len(calibrations) < max(len(self.tests), 1) or self.acceptance != "test" or not self.calibrated:
            return None
        return float(sum(calibration.kl for calibration in calibrations))

    @cached_property
    def map(self) -> Arrays:
        """The posterior mode, in the shape of each parameter. NaN if there are no draws.

        Continuous parameters take their joint mode, and each discrete one its most likely value.
        """
        columns, modes = _columns(self.particles), {}
        smooth = [label for label, values in columns.items() if not is_discrete(values)]
        if smooth:
            sides = ({}, {})
            for name, draws in self.particles.items():
                for side, bound in zip(sides, self.bounds.get(name, (-np.inf, np.inf)), strict=True):
                    side[name] = np.broadcast_to(bound, (1, *draws.shape[1:]))
            draws, lower, upper = (
                np.stack([table[label] for label in smooth], axis=-1) for table in (columns, *map(_columns, sides))
            )
            count = self.ess if self.emulator is None else len(self.weights)  # its draws are independent
            modes = dict(zip(smooth, find_mode(draws, self.weights, lower[0], upper[0], count), strict=True))
        flat = (modes[key] if key in modes else most_likely(columns[key], self.weights) for key in columns)
        shapes = {name: draws.shape[1:] for name, draws in self.particles.items()}
        return {name: np.reshape([next(flat) for _ in np.ndindex(shape)], shape)[()] for name, shape in shapes.items()}

    def statistics(self, level: float = 0.95) -> dict[str, dict[str, float]]:
        """Each parameter's `mean`, `sd`, `map`, and the `lower` and `upper` ends of its central interval.

        They come from the weighted particles, and are NaN where there are too few. The components of a vector
        are labelled `name[i]`. An angle whose draws lie at both ends of its prior is summed up about its circular
        mean, so its interval may pass one end.
        """
        require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        modes = labelled_columns({name: np.asarray(mode)[None] for name, mode in self.map.items()})
        columns = labelled_columns(self.particles)
        for key, (lower, upper) in self.info.get("angles", {}).items():
            if key in columns:
                columns[key] = unwrapped(columns[key], self.weights, lower, upper)
                modes[key] = nearest(modes[key], float(self.weights @ columns[key]), upper - lower)
        return {key: _statistics(values, self.weights, float(modes[key][0]), level) for key, values in columns.items()}

    def summary(self) -> Text:
        """The estimates, whether to trust them, how they were reached and any warnings, as text."""
        return describe(self)

    def as_prior(self) -> dict[str, Any]:
        """This posterior as the prior of another fit, to other data: a smooth joint law with these draws' spread.

        It keeps the parameters' correlations and bounds. Join new parameters to it with `|`.
        """
        from ..problem.earlier import prior_from_draws

        if not self.calibrated:
            raise InputError("The run ended before it reached the posterior, so its draws cannot be a prior.")
        return prior_from_draws(self.samples, self.bounds, self.info.get("fixed", ()))

    def to_dataframe(self) -> "pandas.DataFrame":
        """`samples` as a pandas table, with a column for each component, after `chain` if there are several."""
        from .export import to_dataframe

        return to_dataframe(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF-4 file, whole or not at all. `load` restores it, and ArviZ opens it.

        A name that ends in .csv or .tsv gets the table of `to_dataframe` instead, which holds only the draws.
        """
        from . import encoding, export, netcdf

        if export.is_csv(path):
            export.write_csv(self, path)
            return
        observed = {name: test.observed for name, test in self.tests.items()}
        netcdf.write(path, encoding.encode(self), self.samples, int(self.info.get("chains", 1)), observed)
        export.warn_if_misnamed(path)

    def __repr__(self) -> str:
        draws = len(next(iter(self.samples.values()), ()))
        return f"<Result of {self.sampler}: {draws:,} draws of {list(self.samples)}, {self.stop_reason}>"

    def _repr_html_(self) -> str:
        return for_notebook(self)


def load(path: str | os.PathLike[str]) -> Result:
    """Restore a result that `Result.save` wrote. Nothing in the file is run or imported.

    Args:
        path: The file to read.
    """
    from . import encoding, netcdf

    content = netcdf.read(path)
    try:
        return encoding.decode(content)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: its fields are not those of a result.") from error


def _columns(arrays: Arrays) -> dict[tuple[str, tuple[int, ...]], np.ndarray]:
    """The draws of each scalar component, by name and index."""
    return {
        (name, index): np.asarray(draws)[:, *index]
        for name, draws in arrays.items()
        for index in np.ndindex(draws.shape[1:])
    }


def labelled_columns(arrays: Arrays) -> Arrays:
    """The draws of each scalar component, as `name` or `name[i]`. A label that is taken gains a prime."""
    labelled = {}
    for (name, index), values in _columns(arrays).items():
        label = f"{name}[{','.join(map(str, index))}]" if index else name
        while label in labelled:
            label += "'"
        labelled[label] = values
    return labelled


def is_discrete(values: np.ndarray) -> bool:
    """Floats count too if all are whole, unless they are so large that rounding may have made them so."""
    return values.dtype.kind in "biu" or bool(np.all((values == np.round(values)) & (np.abs(values) < 2**20)))


def _statistics(values: np.ndarray, weights: np.ndarray, mode: float, level: float) -> dict[str, float]:
    mean = sd = lower = upper = np.nan
    if np.any(weights > 0):
        values, weights = values.astype(float), weights / np.sum(weights, dtype=float)
        unit, freedom = np.ptp(values) or 1.0, 1 - weights @ weights
        mean = weights @ values if np.ptp(values) else values[0]
        if freedom > 1e-9:
            sd = unit * np.sqrt(weights @ ((values - mean) / unit) ** 2 / freedom)
        lower, upper = weighted_quantile(values, weights, [(1 - level) / 2, (1 + level) / 2])
    return {"mean": float(mean), "sd": float(sd), "map": mode, "lower": float(lower), "upper": float(upper)}
