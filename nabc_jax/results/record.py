"""The draws of a run, and the estimates that follow from them. `Result` adds their text and their file."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import PyTree

from ..data.factors import for_each_group, levels_in
from ..equivalence.calibration import Calibration
from ..estimators.parameters import flatten_parameters
from ..numerics.arguments import require
from ..numerics.density import find_mode, marginal_mode, most_likely, weighted_quantile
from ..problem.simulators.likelihood import Likelihood
from .angles import nearest, unwrapped
from .emulator import Emulator

Arrays = dict[str, np.ndarray]

_MOST_JOINT = 30  # parameters whose joint mode some thousands of draws can show


@dataclass(frozen=True, eq=False, repr=False)
class SummaryRecord:
    """What a run learnt about one entry of the problem's `summaries`.

    `scores` and `proposal_scores` hold `statistic`, `distance` (at most 1 where the test accepts), `rho`
    (an estimate), `log_kernel` under smooth acceptance, and whatever else the test records.
    """

    kind: str  # the test's class name
    observed: PyTree  # the observed summary values: an array or, in standard ABC, any tree of arrays
    calibration: Calibration | None  # None in standard ABC
    reference: PyTree  # the numbers that stood for the observed values; standard ABC keeps its tolerance here
    acceptance_rate: float  # of this test alone, in the last stage
    scores: Arrays  # a row for each of `Result.particles`
    proposal_scores: Arrays  # a row for each of `Result.proposals`
    examples: PyTree  # up to 200 simulated sets of summary values from the posterior, along the leading axis


@dataclass(frozen=True, eq=False, repr=False)
class ResultRecord:
    """The fields of a `Result`, and its estimates."""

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
    info: dict[str, PyTree] = field(default_factory=dict)  # the sampler's own record, as a tree of plain values
    log_evidence: float | None = None  # after `indirect`: the log density of the observed statistics under the model
    log_evidence_error: float | None = None
    emulator: Emulator | None = None
    outliers: np.ndarray | None = (
        None  # after `robust=True`: for each row or statistic, the chance that the model did not make it
    )
    latent_as_fitted: Arrays = field(default_factory=dict)  # `latent`, with the rows of `Problem.as_given`

    def __setstate__(self, state: dict[str, object]) -> None:
        """A result that an earlier release pickled has no latent values."""
        vars(self).update({"latent_as_fitted": {}} | state)

    @cached_property
    def latent(self) -> Arrays:
        """Draws of each latent entry given the data, by (draws, rows). Draw i belongs with draw i of `samples`.

        An entry with one value for the data set has the draws' axis alone, and then that of any groups. A column of the
        data that has gaps is here too, with those filled in.
        """
        about = self.info.get("latent", {})
        if (positions := about.get("positions")) is None:
            return self.latent_as_fitted
        return {name: x if name in about["singles"] else x[:, positions] for name, x in self.latent_as_fitted.items()}

    @property
    def kl(self) -> float | None:
        """The predicted KL(summary likelihood || power): the sum over the tests.

        None where no prediction holds: in standard ABC, under smooth acceptance, and before the final tolerances.
        """
        calibrations = [test.calibration for test in self.tests.values() if test.calibration is not None]
        if len(calibrations) < max(len(self.tests), 1) or self.acceptance != "test" or not self.calibrated:
            return None
        return float(sum(calibration.kl for calibration in calibrations))

    @property
    def likelihood(self) -> Likelihood | None:
        """The `Likelihood` that `indirect` learnt, which holds near this posterior; None after any other method."""
        return None if self.emulator is None else self.emulator.likelihood

    @cached_property
    def map(self) -> Arrays:
        """The posterior mode, in the shape of each parameter. NaN if there are no draws.

        Continuous parameters take their joint mode, and each discrete one its most likely value. With many groups,
        each takes its own mode.
        """
        columns, modes = _columns(self.particles), {}
        smooth = [label for label, values in columns.items() if not is_discrete(values)]
        if "groups" in self.info and len(smooth) > _MOST_JOINT:
            modes = {label: marginal_mode(columns[label]) for label in smooth}
        elif smooth:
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
        are labelled `name[i]`, and a group's value `name[label]`. An angle whose draws lie at both ends of its prior is
        summed up about its circular mean, so its interval may pass one end. The `map` is that of `Result.map`, unless
        that lies outside the 95% interval, as the joint mode of a hierarchy may. It is then the parameter's own mode,
        or the nearer end of the interval.
        """
        require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        modes = self.labelled({name: np.asarray(mode)[None] for name, mode in self.map.items()})
        columns = self._unwrapped_columns()
        for key, (lower, upper) in self.info.get("angles", {}).items():
            if key in columns:
                modes[key] = nearest(modes[key], float(self.weights @ columns[key]), upper - lower)
        return {key: _statistics(values, self.weights, float(modes[key][0]), level) for key, values in columns.items()}

    def medians(self) -> dict[str, float]:
        """Each parameter's median, under the label that `statistics` gives it."""
        columns = self._unwrapped_columns()
        if not np.any(self.weights > 0):
            return dict.fromkeys(columns, np.nan)
        return {key: float(weighted_quantile(x.astype(float), self.weights, 0.5)) for key, x in columns.items()}

    def _unwrapped_columns(self) -> Arrays:
        columns = self.labelled(self.particles)
        angles = {key: ends for key, ends in self.info.get("angles", {}).items() if key in columns}
        return columns | {key: unwrapped(columns[key], self.weights, *ends) for key, ends in angles.items()}

    def labelled(self, arrays: Arrays) -> Arrays:
        """Each scalar component of arrays like `samples`, under the label that `statistics` gives it."""
        return labelled_columns(arrays, self.info.get("groups"))

    @cached_property
    def log_likelihood(self) -> np.ndarray | None:
        """By (draws, observed rows), the log likelihood of each row given those before it, if rows were learnt."""
        if self.emulator is None or not self.emulator.by_rows:
            return None
        theta = for_each_group(self.info.get("groups"), self.samples)
        logs = self.emulator.row_log_probs(flatten_parameters(self.emulator.shapes, theta))
        return logs[:, self.row_order]

    @property
    def row_order(self) -> np.ndarray:
        """The place of each row that the user gave among the emulator's, whose groups lie end to end."""
        count = 0 if self.emulator is None or self.emulator.data is None else self.emulator.data_sets.lengths.sum()
        order = np.argsort(np.concatenate([np.zeros(0, int), *self.info.get("groups", {}).get("rows", ())]))
        order = order if len(order) == count else np.arange(count)
        return order[self.info.get("rows", {}).get("positions", slice(None))]


def _columns(arrays: Arrays) -> dict[tuple[str, tuple[int, ...]], np.ndarray]:
    """The draws of each scalar component, by name and index."""
    return {
        (name, index): np.asarray(draws)[:, *index]
        for name, draws in arrays.items()
        for index in np.ndindex(draws.shape[1:])
    }


def labelled_columns(arrays: Arrays, groups: dict[str, PyTree] | None = None) -> Arrays:
    """The draws of each scalar component, as `name` or `name[i]`. A label that is taken gains a prime.

    `groups` is their record in a result. Labels take the place of the first index of a group-level parameter.
    """
    labelled = {}
    levels = {name: levels_in(groups, name) for name in arrays}
    for (name, index), values in _columns(arrays).items():
        index = index if (own := levels[name]) is None else (own.labels[index[0]], *index[1:])
        label = f"{name}[{','.join(map(str, index))}]" if index else name
        while label in labelled:
            label += "'"
        labelled[label] = values
    return labelled


def is_discrete(values: np.ndarray) -> bool:
    """Floats count too if all are whole, unless they are so large that rounding may have made them so."""
    return values.dtype.kind in "biu" or bool(np.all((values == np.round(values)) & (np.abs(values) < 2**20)))


def _own_mode(values: np.ndarray, weights: np.ndarray) -> float:
    """The mode of one parameter's draws, whatever the others are."""
    if is_discrete(values):
        return most_likely(values, weights)
    return float(find_mode(values[:, None], weights, values.min()[None], values.max()[None])[0])


def _statistics(values: np.ndarray, weights: np.ndarray, mode: float, level: float) -> dict[str, float]:
    mean = sd = lower = upper = np.nan
    if np.any(weights > 0):
        values, weights = values.astype(float), weights / np.sum(weights, dtype=float)
        unit, freedom = np.ptp(values) or 1.0, 1 - weights @ weights
        mean = weights @ values if np.ptp(values) else values[0]
        if freedom > 1e-9:
            sd = unit * np.sqrt(weights @ ((values - mean) / unit) ** 2 / freedom)
        lower, upper, *usual = weighted_quantile(values, weights, [(1 - level) / 2, (1 + level) / 2, 0.025, 0.975])
        if mode < usual[0] or mode > usual[1]:
            mode = float(np.clip(_own_mode(values, weights), *usual))
    return {"mean": float(mean), "sd": float(sd), "map": mode, "lower": float(lower), "upper": float(upper)}
