"""Learn the likelihood of the rows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from ...checks.accuracy.bias import best_share
from ...checks.accuracy.errors import SHARED_ERROR
from ...checks.accuracy.scores import score_errors
from ...checks.statistics.fit import are_typical
from ...data.data_sets import DataSets
from ...errors import InputError
from ...estimators.combined import Parts, blend
from ...estimators.interface import Simulations
from ...estimators.parameters import Shapes, flatten_parameters
from ...estimators.region import region_of
from ...estimators.rows.encoding import RowStructure, is_padded, is_stationary
from ...estimators.rows.fit import RowFitSettings, fit_rows
from ...estimators.rows.independence import MOST_PAIRS, are_independent, first_pair, is_sorted
from ...estimators.statistics.likelihood import StatisticsLikelihood
from ...host.groups import GROUP
from ...numerics.rows import take
from ...problem.priors.prior import Theta
from ...problem.targets.rows import RowTarget
from ..posteriors.base import ProposalSettings
from ..state import Records, Round, succeeded
from .base import HELD_OUT_ONE_IN, Fit, Learner, LearnerOptions, RoughDraws
from .statistics import StatisticsLearner

_QUICK = RowFitSettings(members=2, steps=400, cells=250_000)  # two cost no more time than one, and their mean errs less
_FINAL = RowFitSettings(members=2, steps=3000, cells=2_000_000)
_WHOLE_PRIOR = RowFitSettings(members=2, steps=8000, cells=4_000_000)  # which takes longer to learn than one posterior
_ROWS_WORTH = 25  # simulations spread as widely as a posterior from so many rows, so that each row shows its dependence
_POWERS = 1 / 64, 1 / 8  # the least and the greatest power of the likelihood that this may lead to
_FAR_FROM_THE_DATA = 2.0  # times their range
_MOST_ROUNDS = 7
_EARLY_SHARE = 0.16  # of the simulations that are left, in a round before the last
_SHRINKAGE = 1.6  # the last round comes once no sd has shrunk by more than this
_JUDGED_SIMULATIONS = 1000  # that show whether the rows are alike
_SAMPLED_CELLS = 2  # times those that a final fit trains on. More simulations than hold so many are not even laid out.
_FEWEST_SAMPLED = 400  # simulations, however long they are
_TRIED_SIMULATIONS = 5000  # the most whose features are worked out, to try statistics beside the rows
_TRAINED_SIMULATIONS = 20_000  # likewise to train their density
_FEATURE_CELLS = 8_000_000  # in either, which bounds the memory
_WORTH_TRAINING = 0.5  # the share that untrained statistics must earn for that
_SLIGHT = 0.05  # a share of statistics that is not worth having
_MOSTLY = 0.9  # the share of the simulations whose features must succeed
_MASKING_PASSES = 2  # the rows that seem outliers depend a little on the parameters, and those on them
_MASKING_DRAWS = 64  # that decide which rows are outliers; with many groups, at least
_MASKING_DRAWS_OF_A_GROUP = 8  # so many of each


def _limits_about(observed: DataSets) -> Float[np.ndarray, "2 columns"]:
    """A series that has gone so far from the data teaches nothing more about them, and would spoil the encoding."""
    low = np.fmin.reduce(observed.rows, axis=(0, 1))
    high = np.fmax.reduce(observed.rows, axis=(0, 1))
    margin = np.where(high > low, _FAR_FROM_THE_DATA * (high - low), np.inf)
    return np.stack([low - margin, high + margin])


def with_outlying_rows_masked(fit: Fit, shapes: Shapes, rough_draws: RoughDraws) -> Fit:
    """The fit with its observed outliers masked, if it is a robust one of rows that are conditioned on others."""
    likelihood = fit.parts.rows
    if likelihood is None or not likelihood.robust or likelihood.model.context.is_independent:
        return fit
    observed = fit.observed
    groups = len(observed.rows)
    count = groups * max(_MASKING_DRAWS // groups, _MASKING_DRAWS_OF_A_GROUP)
    for _ in range(_MASKING_PASSES):
        parameters = flatten_parameters(shapes, rough_draws(likelihood, observed, 1.0))
        observed = likelihood.with_outliers_masked(observed, parameters[:count])
    return fit._replace(observed=observed)


class RowLearner(Learner):
    """Learns the law of each row. The rounds always allow for outliers, so that none can lead them off."""

    subject = "the rows of these data"
    pairs = MOST_PAIRS
    target: RowTarget

    def __init__(self, target: RowTarget, shapes: Shapes, options: LearnerOptions) -> None:
        super().__init__(target, shapes, options)
        power = float(np.clip(_ROWS_WORTH / max(np.mean(target.sets.lengths), 1), *_POWERS))
        pooled_power = min(_ROWS_WORTH / max(int(np.sum(target.sets.lengths)), 1), _POWERS[1])
        # Wider draws than the posterior's tell more of a bias in the check.
        self.proposals = ProposalSettings(
            power,
            check_power=0.5,
            particles=768,
            kernel_share=1.0,
            reach=3.0,
            weighs_rows=True,
            pooled_power=pooled_power,
        )
        self.fewest = 30 + 3 * self.dimension
        self.least_budget = 10 * self.fewest
        has_one_design = target.groups is None and not target.own_sizes
        self._of_statistics = StatisticsLearner(target, shapes, LearnerOptions()) if has_one_design else None
        self._structure: RowStructure | None = None
        self._limits: Float[np.ndarray, "2 columns"] | None = None  # past which a series is not followed

    def simulations(self, records: Records) -> Simulations:
        groups = None if self.target.own_sizes else records["theta"].get(GROUP)
        data = self.target.data_sets(records["values"], groups, records.get("stored"))
        return Simulations(flatten_parameters(self.shapes, records["theta"]), self._stopped(data))

    def _stopped(self, data: DataSets) -> DataSets:
        return data if self._limits is None else data.stopped_beyond(self._limits)

    def with_statistics(self, records: Records) -> Simulations | None:
        if self._of_statistics is None:
            return None
        parameters, data = self._of_statistics.simulations(records)
        return Simulations(parameters, self._stopped(data))

    def held_out(self, records: Records) -> Bool[np.ndarray, " simulations"]:
        return records["index"] // 2 % HELD_OUT_ONE_IN == 1  # paired replicates stay together

    def round_size(self, left: int, rounds_left: int, history: list[Round]) -> tuple[int, int]:
        is_shrinking = len(history) < 2 or np.any(history[-2].sd > _SHRINKAGE * history[-1].sd)
        if rounds_left > 1 and is_shrinking:
            return min(max(int(_EARLY_SHARE * left), 4 * self.fewest), left), rounds_left - 1
        return left, 0

    def rounds_for(self, simulations: int) -> int:
        return min(super().rounds_for(simulations), _MOST_ROUNDS)

    def are_rows_alike(self, records: Records) -> bool:
        """Whether one law serves the rows. If each has a meaning of its own, statistics do as well, and faster."""
        simulations = self.simulations(take(records, slice(-_JUDGED_SIMULATIONS, None)))
        parameters, data = simulations.take(simulations.data.valid)
        if len(parameters) < self.fewest:
            return False
        whitened = region_of(parameters).whiten(parameters)
        return is_stationary(whitened, data, np.random.default_rng(0))

    def _structure_of(self, records: Records) -> RowStructure:
        """What a row is conditioned on. It rests on the pairs of one round, so every fit of a run finds the same."""
        if self._structure is not None:
            return self._structure
        layout = self.target.layout
        own_first = np.argsort(records["index"] < 0, kind="stable")  # reused simulations need hold no pairs
        start = first_pair(flatten_parameters(self.shapes, records["theta"])[own_first])
        first = self.simulations(take(records, own_first[start : start + 4 * MOST_PAIRS]))
        first = first._replace(data=first.data.unpadded()) if is_padded(first.data) else first
        kind = layout.kind
        is_ordered = not layout.coding.names and kind != "grid" and is_sorted(first.data)
        independent = None
        if kind in ("independent", "series"):
            independent = are_independent(first, is_ordered, np.random.default_rng(0))
        self.independence_was_tested = independent is not None
        if independent is False or (independent and (is_ordered or not layout.declared)):
            kind = "independent" if independent else "series"
        if kind == "statistics" or first.data.lengths.max() <= 1:
            kind = "independent"
        shuffled = is_ordered and kind == "independent"
        self._structure = RowStructure(kind, layout.width, shuffled, gaps=self.options.robust and kind != "independent")
        return self._structure

    def _fit(
        self,
        records: Records,
        region_draws: Theta | None,
        structure: RowStructure,
        settings: RowFitSettings,
        rng: np.random.Generator,
    ) -> Fit:
        parameters = flatten_parameters(self.shapes, records["theta"])
        region = self._region(parameters, succeeded(records), region_draws, 4 * self.fewest, rng)
        inside = np.flatnonzero(region.contains(parameters))
        most = max(_SAMPLED_CELLS * max(settings.cells, _FINAL.cells) // self.target.sets.rows[0].size, _FEWEST_SAMPLED)
        if len(inside) > most:
            inside = np.sort(rng.choice(inside, most, replace=False))
        records = take(records, inside)
        settings = replace(settings, density=self.options.density, optimizer=self.options.optimizer)
        likelihood = fit_rows(region, self.simulations(records), self.held_out(records), structure, settings, rng)
        return Fit(Parts(likelihood), self.target.sets, inside)

    def fit(self, records: Records, region_draws: Theta | None, final: bool, rng: np.random.Generator) -> Fit:
        structure = self._structure_of(records)
        self._limits = _limits_about(self.target.sets) if structure.kind == "series" else None
        # The errors of a likelihood add up over groups, so with those a simpler law is worth its time.
        settings = replace(_FINAL, tries_location_scale=self.target.groups is not None) if final else _QUICK
        fit = self._fit(records, region_draws, structure, settings, rng)
        assert fit.parts.rows is not None
        return fit._replace(parts=Parts(replace(fit.parts.rows, robust=self.options.robust or not final)))

    def fit_for_any_data(self, records: Records, rng: np.random.Generator) -> tuple[Parts, float]:
        """A series learns about gaps too, which later data may have."""
        structure = self._structure_of(records)
        parts = self._fit(
            records, None, structure._replace(gaps=structure.kind != "independent"), _WHOLE_PRIOR, rng
        ).parts
        errors = score_errors(parts.base, self.simulations(records).take(self.held_out(records)), rng)
        return parts, float(np.hypot(SHARED_ERROR * errors.between_members, errors.bias))

    def with_outliers_masked(self, fit: Fit, rough_draws: RoughDraws) -> Fit:
        return with_outlying_rows_masked(fit, self.shapes, rough_draws)

    def _statistics(
        self, training: Records, region_draws: Theta | None, trained: bool, rng: np.random.Generator
    ) -> StatisticsLikelihood | None:
        """A likelihood of learnt statistics. They are close to normal, so an untrained one shows their worth."""
        if (learner := self._of_statistics) is None:
            return None
        most = _TRAINED_SIMULATIONS if trained else _TRIED_SIMULATIONS
        most = min(most, max(_FEATURE_CELLS // self.target.sets.rows[0].size, learner.least_budget))
        records = take(training, np.flatnonzero(~self.held_out(training))[-most:])
        if learner.simulations(records).data.valid.sum() >= learner.least_budget / 2:
            with suppress(InputError):  # no feature varies
                return learner.fit_with(records, region_draws, None if trained else 0, rng).parts.statistics
        return None

    def bias_corrected(
        self,
        fit: Fit,
        training: Records,
        held_out: Records,
        region_draws: Theta | None,
        rough_draws: RoughDraws,
        rng: np.random.Generator,
    ) -> Fit:
        """The rows are first blended with learnt statistics, in the share that the held-out simulations support."""
        statistics = self._statistics(training, region_draws, False, rng)
        fit = fit._replace(parts=fit.parts._replace(statistics=statistics))
        simulations = self.with_statistics(held_out)
        contrast = None
        # Outliers would spoil statistics, and so would features that often fail. A user's density is to stand alone.
        may_blend = not self.options.robust and self.options.density is None
        enough = _MOSTLY * self.simulations(held_out).data.valid.sum()
        if statistics and simulations and may_blend and simulations.data.valid.sum() > enough:
            contrast = self._contrast(simulations, statistics, rng)
        if statistics is None or contrast is None:
            return super().bias_corrected(fit, training, held_out, region_draws, rough_draws, rng)
        of_rows = contrast.log_probs(fit.parts.base, rng)
        of_statistics = contrast.log_probs(statistics, rng)
        share = best_share(contrast, of_rows, of_statistics)
        if share > _WORTH_TRAINING:  # in the narrower region that suits statistics
            narrower = rough_draws(statistics, fit.observed, StatisticsLearner.proposals.power / 2)
            statistics = self._statistics(training, narrower, True, rng) or statistics
            of_statistics = contrast.log_probs(statistics, rng)
            share = best_share(contrast, of_rows, of_statistics)
        if share <= _SLIGHT or not are_typical(statistics, fit.observed, contrast.parameters):
            share = 0.0
        fit = fit._replace(parts=fit.parts._replace(statistics=statistics, share=share))
        return self._corrected(fit, contrast, blend(of_rows, of_statistics, share))
