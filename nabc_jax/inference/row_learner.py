"""Learning the likelihood of the rows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..estimators.interface import Simulations, table_of
from ..estimators.rows.fit import HELD_OUT, Effort, Form, fit_rows, is_padded
from ..estimators.rows.likelihood import RowLikelihood, unpadded
from ..numerics.rows import Rows, take
from ..problem.priors.prior import Theta
from ..problem.targets.rows import RowTarget
from ..results.emulator import Emulator
from .dependence import MOST_TWINS, are_independent, is_sorted
from .feature_checks import worth_of_own
from .learner import Findings, Fit, Learner, Round
from .posterior import EmulatedPosterior
from .row_checks import row_findings
from .statistics_learner import StatisticsLearner
from .strays import with_strays_hidden

_QUICK = Effort(members=2, steps=400, cells=250_000)  # two cost no more time than one, and their mean errs less
_FINAL = Effort(members=2, steps=3000, cells=2_000_000)
_ROWS_WORTH = (
    25  # the simulations spread as widely as a posterior from so many rows, so that each row shows its dependence
)
_POWERS = 1 / 64, 1 / 8  # the least and greatest power of the likelihood that this may lead to
_EARLY_SHARE = 0.16  # of the simulations that are left, in a round before the last
_ZOOM = 1.6  # the last round comes once no sd has shrunk by more than this
_RIVAL_SIMULATIONS = 5000  # the most whose features are worked out, to try statistics


class RowLearner(Learner):
    """The rounds always allow for stray rows, so that none can lead them off. The final fit does only if `robust`."""

    costly, twins = True, MOST_TWINS
    target: RowTarget

    def __init__(self, target: RowTarget, robust: bool = False) -> None:
        super().__init__(target, robust)
        self.power = float(np.clip(_ROWS_WORTH / max(np.mean(target.sets.lengths), 1), *_POWERS))
        self.fewest = 30 + 3 * self.dimension
        self.least_budget = 10 * self.fewest
        self.statistics = StatisticsLearner(target) if target.groups is None and not target.own_sizes else None
        self.form: Form | None = None
        self.tested = False  # whether twins showed that form

    def simulations(self, rows: Rows) -> Simulations:
        return Simulations(table_of(self.shapes, rows["theta"]), self.target.data_sets(rows))

    def unseen(self, rows: Rows) -> np.ndarray:
        return rows["index"] // 2 % HELD_OUT == 1  # twins stay together

    def round_size(self, left: int, rounds_left: int, history: list[Round]) -> tuple[int, int]:
        if rounds_left > 1 and (len(history) < 2 or np.any(history[-2].sd > _ZOOM * history[-1].sd)):
            return min(max(int(_EARLY_SHARE * left), 4 * self.fewest), left), rounds_left - 1
        return left, 0

    def rounds_for(self, simulations: int) -> int:
        return min(super().rounds_for(simulations), 7)

    def form_of(self, rows: Rows, rng: np.random.Generator) -> Form:
        """What a row must look at. It rests on the first round alone, so every fit of a run finds the same."""
        if self.form is None:
            layout, first = self.target.layout, self.simulations(take(rows, slice(4 * MOST_TWINS)))
            first = first._replace(data=unpadded(first.data)) if is_padded(first.data) else first
            kind, ordered = layout.kind, not layout.coding.names and layout.kind != "grid" and is_sorted(first.data)
            independent = (
                None if kind in ("grid", "statistics") else are_independent(first, ordered, np.random.default_rng(0))
            )
            self.tested = independent is not None
            if independent is False or (independent and (ordered or not layout.declared)):
                kind = "independent" if independent else "series"
            kind = "independent" if kind == "statistics" or first.data.lengths.max() <= 1 else kind
            self.form = Form(
                kind, layout.width, ordered and kind == "independent", self.robust and kind != "independent"
            )
        return self.form

    def likelihood(
        self, rows: Rows, guides: np.ndarray | None, effort: Effort, rng: np.random.Generator, **form: Any
    ) -> tuple[RowLikelihood, np.ndarray]:
        """In the region about these rows of parameters; and the simulations there."""
        table, valid = table_of(self.shapes, rows["theta"]), np.isfinite(rows["values"]).all(axis=1)
        region = self.region(table, valid, guides, 4 * self.fewest, rng)
        inside = take(rows, at := np.flatnonzero(region.holds(table)))
        return fit_rows(
            region, self.simulations(inside), self.unseen(inside), self.form_of(rows, rng)._replace(**form), effort, rng
        ), at

    def fitted(self, rows: Rows, guides: Theta | None, final: bool, rng: np.random.Generator) -> Fit:
        target = self.target
        likelihood, inside = self.likelihood(rows, self.table_of(guides), _FINAL if final else _QUICK, rng)
        likelihood = replace(likelihood, robust=self.robust or not final)
        emulator = Emulator(
            self.shapes, target.labels, target.observed, None, likelihood, target.sets._asdict(), by_rows=True
        )
        if self.robust and target.groups is None:
            emulator = with_strays_hidden(emulator, target.coordinates(), take(rows["theta"], inside), rng)
        return Fit(emulator, inside)

    def rival(
        self, rows: Rows, guides: Theta | None, trained: bool, rng: np.random.Generator
    ) -> tuple[Learner, Emulator] | None:
        """Learnt statistics are close to normal, so an untrained density shows what they are worth."""
        if (other := self.statistics) is None:
            return None
        rows = take(rows, np.flatnonzero(~self.unseen(rows))[-_RIVAL_SIMULATIONS * (1 + 3 * trained) :])
        if other.simulations(rows).data.valid.sum() < other.least_budget / 2:
            return None
        with suppress(InputError):  # no feature varies
            emulator = other.fitted(rows, guides, False, rng, steps=0).emulator
            if trained:  # in the narrower region that suits statistics
                found = EmulatedPosterior(emulator, self.target.coordinates(), rng).adapted(
                    rows["theta"], other.power / 2
                )
                emulator = other.fitted(rows, found["theta"], True, rng).emulator
            return other, emulator
        return None

    def examples(self, rows: Rows) -> np.ndarray:
        return (
            self.target.statistics_of(self.simulations(rows).data)
            if self.target.groups is None
            else np.zeros((0, len(self.target.labels)))
        )

    def findings(self, emulator: Emulator, rows: Rows, fresh: Rows, draws: Theta, rng: np.random.Generator) -> Findings:
        found = row_findings(self.target, emulator, self.simulations(fresh), draws, self.tested, rng)
        told = [found.checks[0].message]
        if emulator.share:
            told.append(
                f"It is joined by that of some statistics of the data, found for you, with {emulator.share:.0%} of the "
                "weight: the two together told fresh simulations' parameters best."
            )
        if self.statistics and emulator.statistics and not self.target.raw.all():
            told.append(worth_of_own(emulator, self.statistics.simulations(fresh)))
        found.info["learnt"]["share_of_statistics"] = emulator.share
        return found._replace(checks=[replace(found.checks[0], message=" ".join(told)), *found.checks[1:]])
