"""Learning the likelihood of statistics: the user's own, or a few that are found among the features of the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..estimators.interface import DataSets, Simulations, table_of
from ..estimators.region import Region, region_about
from ..estimators.statistics.fit import Fitter
from ..estimators.statistics.outliers import stray_statistics
from ..estimators.statistics.projection import fit_projection
from ..estimators.statistics.reducer import Reducer
from ..estimators.statistics.reduction import fit_reducer, responsive, slots_for
from ..estimators.warps import usual_deviation
from ..numerics.rows import Rows, take
from ..problem.priors.prior import Theta
from ..problem.targets.joint import JointTarget
from ..problem.targets.rows import RowTarget
from ..results.emulator import Emulator
from .feature_checks import with_feature_checks
from .learner import Findings, Fit, Learner, Round
from .row_checks import rows_record
from .statistics_checks import set_aside_check, statistics_checks

_QUICK_STEPS = 600  # enough to point the next round
_MOST_ROWS, _MOST_QUICK_ROWS = 200_000, 12_000  # that a fit trains on; it could not visit more in its steps
_PLENTY = 40  # rows for each feature; then projections fit their own rows only 2.5% more closely than fresh ones
_AGREEMENT = 0.5, 0.25  # in sds, within which two fits' means and sds agree


def settled(history: list[Round]) -> bool:
    """Whether the last two fits agree."""
    if len(history) < 2:
        return False
    (old, new), (mean, sd) = history[-2:], _AGREEMENT
    return bool(np.all((np.abs(new.mean - old.mean) <= mean * new.sd) & (np.abs(new.sd - old.sd) <= sd * new.sd)))


class StatisticsLearner(Learner):
    """`reducer` fixes the learnt statistics, and `density` is a researcher's own."""

    power, costly = 0.5, False

    def __init__(
        self, target: JointTarget, robust: bool = False, reducer: Reducer | None = None, density: Any = None
    ) -> None:
        super().__init__(target, robust)
        self.reducer, self.density, self._known = reducer, density, {}
        self.stray: np.ndarray | None = None  # by statistic of the last fit, the chance that the model did not make it
        # The law of many yes-or-no answers is hard to learn, and a few sums of them say nearly all.
        answers = np.isin(target.observed, (0, 1)).all() and len(target.observed) > slots_for(self.dimension)
        self.raw = target.raw | (answers and not robust)
        p = target.coordinates().dimension
        self.fewest = 30 + 3 * (int(np.sum(~target.raw)) + p + slots_for(p) * bool(target.raw.any()))
        self.least_budget = 5 * self.fewest + 50 + 5 * int(target.raw.sum())

    def simulations(self, rows: Rows) -> Simulations:
        table, target = table_of(self.shapes, rows["theta"]), self.target
        if not isinstance(target, RowTarget):
            return Simulations(table, DataSets.of_statistics(rows["values"]))
        data, index = target.data_sets(rows), rows["index"].tolist()
        if new := [at for at, number in enumerate(index) if number not in self._known]:
            self._known |= zip((index[at] for at in new), target.statistics_of(data.take(new)), strict=True)
        statistics = np.array([self._known[number] for number in index])
        lengths = np.where(np.isfinite(statistics).all(axis=1), data.lengths, -1)
        return Simulations(
            table, data._replace(statistics=statistics, lengths=lengths, rows=data.rows[:, : target.sets.rows.shape[1]])
        )

    def round_size(self, left: int, rounds_left: int, history: list[Round]) -> tuple[int, int]:
        rounds = max(rounds_left - 2, 1) if settled(history) else rounds_left  # once fits agree, more only cost time
        return left // rounds, rounds - 1

    def _reduced(
        self, simulations: Simulations, region: Region, inside: np.ndarray, observed: DataSets
    ) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
        """The parts that learn statistics; the simulations on which to learn their law; and their statistics there."""
        (table, data), raw = simulations, self.raw
        values, seen, projection = data.statistics.astype(float), observed.statistics, None
        if self.reducer is not None or not raw.any():
            return {"reducer": self.reducer}, inside, self.reducer(values[inside]) if self.reducer else values[inside]
        valid = np.flatnonzero(data.valid)
        early = valid[: max(len(valid) // 8, 1000)]
        widely = region_about(table[early], table[early], 1)
        if (
            data.rows.size
            and np.all(data.lengths[valid] == observed.lengths[0])
            and np.isfinite(data.rows[valid]).all(axis=0).any()
        ):
            # Far simulations show a linear response best, and near ones any other.
            subsets = [np.arange(len(valid)), np.flatnonzero(np.isin(valid, inside))]
            projection, more = fit_projection(widely.points(table[valid]), data.rows[valid], subsets)
            values, seen = (
                np.pad(values, ((0, 0), (0, more.shape[1]))),
                np.column_stack([seen, projection(observed.rows)]),
            )
            values[valid, len(raw) :], raw = more, np.r_[raw, np.ones(more.shape[1], bool)]
        points, usable = region.points(table[inside]), data.valid[inside]
        live = responsive(points[usable], values[inside][usable]) | responsive(
            widely.points(table[early]), values[early]
        )
        # Projections fit their own rows too well, so unless rows are plenty the density learns their law on others.
        plenty = usable.sum() >= _PLENTY * np.sum(raw & live)
        learning = plenty | (inside % 5 < 2)
        reducer = fit_reducer(points[usable & learning], values[inside][usable & learning], seen[0], raw, raw & live)
        kept = inside[~learning] if reducer.soft and not plenty else inside
        return {"reducer": reducer, "projection": projection}, kept, reducer(values[kept])

    def fitted(
        self,
        rows: Rows,
        guides: Theta | None,
        final: bool,
        rng: np.random.Generator,
        centre: DataSets | None = None,
        steps: int = _QUICK_STEPS,
    ) -> Fit:
        """`centre` takes the place of the observed data, about which a fit is finest. `steps` are a quick fit's."""
        simulations, target = self.simulations(rows), self.target
        observed = centre or (
            target.sets if isinstance(target, RowTarget) else DataSets.of_statistics(target.observed[None])
        )
        fewest = max(4 * self.fewest, 8 * int(self.raw.sum()))
        region = self.region(simulations.table, simulations.data.valid, self.table_of(guides), fewest, rng)
        inside = np.flatnonzero(region.holds(simulations.table))[-(_MOST_ROWS if final else _MOST_QUICK_ROWS) :]
        parts, kept, values = self._reduced(simulations, region, inside, observed)
        seen, labels = observed.statistics, list(target.labels)
        if projection := parts.get("projection"):
            seen = np.column_stack([seen, projection(observed.rows)])
            labels += [f"response[{k}]" for k in range(seen.shape[1] - len(labels))]
        if reducer := parts["reducer"]:
            seen, labels = reducer(seen), reducer.labels(labels)
        fitter = Fitter(region, simulations.table[kept], values, seen[0], rng, self.density)
        if self.robust:
            self.stray = stray_statistics(*fitter.regression_data(), rng)
            fitter = Fitter(region, simulations.table[kept], values, seen[0], rng, self.density, self.stray > 0.5)
        likelihood = (
            fitter.final(int(np.clip(50 * np.sqrt(len(inside)), 1500, 15_000))) if final else fitter.quick(steps)
        )
        data = observed._asdict() if isinstance(target, RowTarget) else None
        return Fit(Emulator(self.shapes, labels, seen[0], replace(likelihood, **parts), data=data), inside)

    def nearest(self, rows: Rows, emulator: Emulator) -> np.ndarray:
        """On scales that adapt to the nearer ones."""
        likelihood, data = emulator.likelihood, self.simulations(rows).data
        valid = np.flatnonzero(data.valid)
        gaps = (likelihood.encoded(data.take(valid)).warped - emulator.encoded.warped)[:, likelihood.used]
        order, count = np.arange(len(gaps)), 30 + 10 * self.dimension
        for _ in range(3):
            kept = max(len(order) // 3, 4 * count)
            scales = usual_deviation(gaps[order[:kept]]) + np.median(np.abs(gaps[order[:count]]), axis=0)
            order = np.argsort(np.sum(np.log1p((gaps / scales) ** 2), axis=1), kind="stable")[:kept]
        return valid[order[: min(count, len(gaps) // 3)]]

    def findings(self, emulator: Emulator, rows: Rows, fresh: Rows, draws: Theta, rng: np.random.Generator) -> Findings:
        simulations = self.simulations(fresh)
        checks = statistics_checks(emulator, simulations, table_of(self.shapes, draws), self.stray, rng)
        if emulator.likelihood.reducer is not None:
            near = take(rows, np.flatnonzero(emulator.region.holds(table_of(self.shapes, rows["theta"]))))
            checks = with_feature_checks(
                checks, self.target, emulator, self.simulations(near), simulations.data, self.robust
            )
        if self.stray is not None:
            checks.append(set_aside_check(emulator.labels, self.stray))
        rows = (
            {"rows": rows_record(self.target, emulator, simulations, rng)} if isinstance(self.target, RowTarget) else {}
        )
        return Findings(checks, {"learnt": {"from": "statistics"}} | rows, self.stray)
