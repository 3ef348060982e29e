"""Learn a likelihood once, over the whole prior, for any number of data sets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..estimators.interface import DataSets
from ..estimators.rows.fit import HELD_OUT, Effort
from ..estimators.scores import pulls_of
from ..numerics.rows import take
from ..problem.simulators.likelihood import Likelihood
from ..runs.method import Draws
from ..runs.run import Run
from ..simulation import streams
from .errors import SHARED_ERROR
from .method import Indirect, Learning, Phase
from .row_learner import RowLearner
from .statistics_learner import StatisticsLearner
from .stored import stored_rows

_EFFORT = Effort(members=2, steps=8000, cells=4_000_000)  # the whole prior takes longer to learn than one posterior
_UNSEEN = 1000  # simulations at most that a likelihood of statistics keeps back, to measure its error


class Learn(Indirect):
    """One round from the prior. Once the run is complete, `likelihood` holds what it learnt."""

    name = "learn"
    likelihood: Likelihood | None = None

    def usual_budget(self, run: Run) -> int:
        return run.backend.stored or super().usual_budget(run)

    def steps(self, run: Run, state: Learning) -> Iterator[Learning]:
        if run.backend.stored:
            yield replace(stored_rows(run, self.rng(run)), phase=Phase.CHECK)
        else:
            yield from super().steps(run, state)

    def _next(self, run: Run, state: Learning) -> Learning:
        return state.queued(self.from_prior(run, state, state.budget - state.simulations), phase=Phase.CHECK)

    def concluded(self, run: Run, state: Learning) -> Draws:
        learner: Any = self.learner
        rows, rng = state.ordered(), self.rng(run, streams.FINAL)
        if state.simulations - state.non_finite >= 4 * learner.fewest:
            make: Any = _of_rows if isinstance(learner, RowLearner) else _of_statistics
            self.likelihood = replace(make(learner, rows, rng), simulations=state.simulations)
        return Draws(None, np.zeros(0), 0.0, tolerance_scale=np.inf)


def _bounds(table: np.ndarray) -> np.ndarray:
    return np.stack([table.min(axis=0), table.max(axis=0)])


def _of_rows(learner: RowLearner, rows: Any, rng: np.random.Generator) -> Likelihood:
    """A series learns about gaps too, which later data may have."""
    gaps = learner.form_of(rows, rng).kind != "independent"
    found, simulations = learner.likelihood(rows, None, _EFFORT, rng, gaps=gaps)[0], learner.simulations(rows)
    pulls, data = pulls_of(found, simulations.take(learner.unseen(rows)), rng), simulations.data
    error, lengths = float(np.hypot(SHARED_ERROR * pulls.between_members, pulls.bias)), data.lengths[data.valid]
    covariates = _bounds(
        data.covariates.reshape(data.covariates.shape[0] * data.covariates.shape[1], -1 if data.covariates.size else 0)
    )
    known = learner.shapes, 0, max(float(lengths.mean()), 1.0), error, _bounds(simulations.table), []
    return Likelihood(
        *known, rows=found, layout=learner.target.layout, covariate_bounds=covariates, longest=int(lengths.max())
    )


def _of_statistics(learner: StatisticsLearner, rows: Any, rng: np.random.Generator) -> Likelihood:
    simulations = learner.simulations(rows)
    kept = min(len(simulations.table) // HELD_OUT, _UNSEEN)
    values = simulations.data.statistics[simulations.data.valid]
    centre = DataSets.of_statistics(np.quantile(values, 0.5, axis=0, method="nearest")[None].astype(float))
    # A tilt is bounded at one data set, and so cannot serve others.
    found = learner.fitted(take(rows, slice(kept, None)), None, True, rng, centre).emulator.likelihood.with_members(
        tilts=False
    )
    error = (len(found.members) - 1) * pulls_of(
        found, simulations.take(slice(kept)), rng
    ).between_members  # as in a jackknife
    return Likelihood(
        learner.shapes, 0, 1.0, error, _bounds(simulations.table), list(learner.target.labels), statistics=found
    )
