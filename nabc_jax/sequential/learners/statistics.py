"""Learn the likelihood of statistics: the user's own, or a few that are found among the features of the data."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...checks.accuracy.scores import score_errors
from ...data.data_sets import FAILED, DataSets
from ...estimators.combined import Parts
from ...estimators.interface import Simulations
from ...estimators.parameters import Shapes, flatten_parameters
from ...estimators.region import Region, region_of
from ...estimators.statistics.fit import StatisticsFitSettings, StatisticsFitter
from ...estimators.statistics.projection import Projection, fit_projection
from ...estimators.statistics.reducer import Reducer
from ...estimators.statistics.reduction import fit_reducer, learnt_statistics_count, responsive
from ...estimators.warps import median_deviation
from ...numerics.rows import length, take
from ...problem.priors.prior import Theta
from ...problem.targets.joint import JointTarget
from ...problem.targets.rows import RowTarget
from ..posteriors.base import ProposalSettings
from ..state import Records, Round, have_converged
from .base import HELD_OUT_ONE_IN, Fit, Learner, LearnerOptions

_QUICK_STEPS = 600  # enough to point the next round
_FINAL_STEPS = 1500, 15_000  # the fewest and the most. Between them, they are so many
_STEPS_BY_ROOT = 50  # times the root of the number of simulations
_MOST_FINAL = 200_000  # simulations that a fit trains on; it could not visit more in its steps
_MOST_QUICK = 12_000
_MOST_HELD_OUT = 1000  # that measure the error of a fit for any data
_PLENTY = 40  # simulations for each feature; then projections fit their own only 2.5% more closely than fresh ones
_IN_REGION_FOR_A_FEATURE = 8  # simulations, at least
_FEWEST_EARLY = 1000  # of the first simulations, which stand for the prior
_MAJORITY = 0.5  # of the statistics. With more of them idle, a law of them all would mostly be one of noise.
_NEAREST_PASSES = 3  # each keeps the nearest third, and takes its scales from those


class _Reduced(NamedTuple):
    """How statistics are learnt from features; and the simulations on which to learn their law."""

    reducer: Reducer | None
    projection: Projection | None
    kept: Int[np.ndarray, " kept"]
    statistics: Float[np.ndarray, "kept statistics"]


class StatisticsLearner(Learner):
    """Learns the density of one vector of statistics.

    Args:
        target: The problem.
        shapes: Those of the parameters that the likelihood takes.
        options: The user's choices.
        reducer: Fixes the learnt statistics, as models that are compared must share them.
        steps: Fixes the step of each discrete statistic, likewise.
    """

    proposals = ProposalSettings(power=0.5, check_power=1.0, particles=1024, kernel_share=0.1, reach=1.0)

    def __init__(
        self,
        target: JointTarget,
        shapes: Shapes,
        options: LearnerOptions,
        reducer: Reducer | None = None,
        steps: Float[np.ndarray, " statistics"] | None = None,
    ) -> None:
        super().__init__(target, shapes, options)
        self.subject = f"{len(target.observed)} statistic(s)"
        self.reducer = reducer
        self._settings = StatisticsFitSettings(options.density, options.optimizer, steps)
        self._features: dict[int, np.ndarray] = {}  # of each simulation that was kept as rows, by its index
        # The law of many yes-or-no answers is hard to learn, and a few sums of them say nearly all.
        is_many = len(target.observed) > learnt_statistics_count(self.dimension)
        self.raw = target.raw | (is_many and np.isin(target.observed, (0, 1)).all() and not options.robust)
        parameters = target.coordinates().dimension
        statistics = int(np.sum(~target.raw)) + learnt_statistics_count(parameters) * bool(target.raw.any())
        self.fewest = 30 + 3 * (statistics + parameters)
        self.least_budget = 5 * self.fewest + 50 + 5 * int(target.raw.sum())

    def simulations(self, records: Records) -> Simulations:
        parameters = flatten_parameters(self.shapes, records["theta"])
        if not isinstance(self.target, RowTarget):
            return Simulations(parameters, DataSets.of_statistics(records["values"]))
        data = self.target.data_sets(records["values"], None, records.get("stored"))
        indices = records["index"].tolist()
        if new := [place for place, index in enumerate(indices) if index not in self._features]:
            found = self.target.statistics_of(data if len(new) == len(indices) else data.take(np.array(new)))
            self._features |= zip((indices[place] for place in new), found, strict=True)
        statistics = np.array([self._features[index] for index in indices])
        lengths = np.where(np.isfinite(statistics).all(axis=1), data.lengths, FAILED)
        rows = data.rows[:, : self.target.sets.rows.shape[1]]
        return Simulations(parameters, data._replace(statistics=statistics, lengths=lengths, rows=rows))

    def round_size(self, left: int, rounds_left: int, history: list[Round]) -> tuple[int, int]:
        rounds = max(rounds_left - 2, 1) if have_converged(history) else rounds_left  # then more only cost time
        return left // rounds, rounds - 1

    def do_most_respond(self, records: Records) -> bool:
        """Whether most of the statistics depend on the parameters."""
        simulations = self.simulations(records)
        parameters, data = simulations.take(simulations.data.valid)
        whitened = region_of(parameters).whiten(parameters)
        return bool(responsive(whitened, data.statistics.astype(float)).mean() > _MAJORITY)

    def _reduced(
        self, simulations: Simulations, region: Region, inside: Int[np.ndarray, " inside"], observed: DataSets
    ) -> _Reduced:
        parameters, data = simulations
        features = data.statistics.astype(float)
        if self.reducer is not None or not self.raw.any():
            return _Reduced(
                self.reducer, None, inside, self.reducer(features[inside]) if self.reducer else features[inside]
            )
        raw = self.raw
        seen = observed.statistics
        projection = None
        valid = np.flatnonzero(data.valid)
        early = valid[: max(len(valid) // 8, _FEWEST_EARLY)]
        widely = region_of(parameters[early])
        has_tables = data.rows.size and np.all(data.lengths[valid] == observed.lengths[0])
        if has_tables and np.isfinite(data.rows[valid]).all(axis=0).any():
            # Far simulations show a linear response best, and near ones any other.
            subsets = [np.arange(len(valid)), np.flatnonzero(np.isin(valid, inside))]
            projection, responses = fit_projection(widely.whiten(parameters[valid]), data.rows[valid], subsets)
            features = np.pad(features, ((0, 0), (0, responses.shape[1])))
            features[valid, len(raw) :] = responses
            seen = np.column_stack([seen, projection(observed.rows)])
            raw = np.r_[raw, np.ones(responses.shape[1], bool)]
        whitened = region.whiten(parameters[inside])
        usable = data.valid[inside]
        live = responsive(whitened[usable], features[inside][usable])
        live |= responsive(widely.whiten(parameters[early]), features[early])
        # Projections fit their own simulations too well, so unless those are plenty the density learns from others.
        are_plenty = usable.sum() >= _PLENTY * np.sum(raw & live)
        for_reducer = are_plenty | (inside % 5 < 2)
        chosen = usable & for_reducer
        reducer = fit_reducer(whitened[chosen], features[inside][chosen], seen[0], raw, raw & live)
        kept = inside[~for_reducer] if reducer.soft and not are_plenty else inside
        return _Reduced(reducer, projection, kept, reducer(features[kept]))

    def fit_with(
        self,
        records: Records,
        region_draws: Theta | None,
        steps: int | None,
        rng: np.random.Generator,
        centre: DataSets | None = None,
    ) -> Fit:
        """One member that is trained for so many `steps`, or with None the ensemble.

        A fit is finest about the observed data, or about a `centre` in their place.
        """
        simulations = self.simulations(records)
        parameters, data = simulations
        observed = centre or self.target.observed_sets
        fewest = max(4 * self.fewest, _IN_REGION_FOR_A_FEATURE * int(self.raw.sum()))
        region = self._region(parameters, data.valid, region_draws, fewest, rng)
        inside = np.flatnonzero(region.contains(parameters))[-(_MOST_FINAL if steps is None else _MOST_QUICK) :]
        reducer, projection, kept, statistics = self._reduced(simulations, region, inside, observed)
        seen = np.column_stack([observed.statistics, projection(observed.rows)]) if projection else observed.statistics
        arguments = region, parameters[kept], statistics, (reducer(seen) if reducer else seen)[0], self._settings, rng
        fitter = StatisticsFitter(*arguments)
        outlier_probabilities = None
        if self.options.robust:
            outlier_probabilities = fitter.outlier_probabilities()
            fitter = StatisticsFitter(*arguments, set_aside=outlier_probabilities > 0.5)
        if steps is None:
            likelihood = fitter.fit_ensemble(int(np.clip(_STEPS_BY_ROOT * math.sqrt(len(inside)), *_FINAL_STEPS)))
        else:
            likelihood = fitter.fit_one_member(steps)
        likelihood = replace(likelihood, reducer=reducer, projection=projection)
        return Fit(Parts(statistics=likelihood), observed, inside, outlier_probabilities)

    def fit(self, records: Records, region_draws: Theta | None, final: bool, rng: np.random.Generator) -> Fit:
        return self.fit_with(records, region_draws, None if final else _QUICK_STEPS, rng)

    def fit_for_any_data(self, records: Records, rng: np.random.Generator) -> tuple[Parts, float]:
        simulations = self.simulations(records)
        held_out = min(length(records) // HELD_OUT_ONE_IN, _MOST_HELD_OUT)
        statistics = simulations.data.statistics[simulations.data.valid]
        centre = DataSets.of_statistics(np.quantile(statistics, 0.5, axis=0, method="nearest")[None].astype(float))
        fitted = self.fit_with(take(records, slice(held_out, None)), None, None, rng, centre).parts.statistics
        assert fitted is not None
        likelihood = fitted.without_tilts()  # a tilt is bounded at one data set, and so cannot serve others
        between_members = score_errors(likelihood, simulations.take(slice(held_out)), rng).between_members
        return Parts(statistics=likelihood), (len(likelihood.members) - 1) * between_members  # as in a jackknife

    def nearest(self, records: Records, fit: Fit) -> Int[np.ndarray, " nearest"]:
        """The nearest on scales that adapt to the nearer simulations."""
        likelihood = fit.parts.statistics
        assert likelihood is not None
        data = self.simulations(records).data
        valid = np.flatnonzero(data.valid)
        gaps = (likelihood.encode(data.take(valid)).warped - likelihood.encode(fit.observed).warped)[:, likelihood.used]
        order = np.arange(len(gaps))
        count = 30 + 10 * self.dimension
        for _ in range(_NEAREST_PASSES):
            kept = max(len(order) // 3, 4 * count)
            scales = median_deviation(gaps[order[:kept]]) + np.median(np.abs(gaps[order[:count]]), axis=0)
            order = np.argsort(np.sum(np.log1p((gaps / scales) ** 2), axis=1), kind="stable")[:kept]
        return valid[order[: min(count, len(gaps) // 3)]]
