"""Which model gave the data? Each is fitted by `indirect`, and they are weighed by their evidence."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..arguments import whole_number
from ..errors import InputError, NabcWarning
from ..problem import Problem
from ..problem.problem import target_of
from ..problem.simulators.likelihood import Likelihood
from ..problem.targets.rows import RowTarget
from ..results.result import Result
from ..results.text import Text, aligned, printable
from ..runs.run import Run
from ..simulation import streams
from .indirect import learns_rows, method_for, target_for

_ROUNDING = 1e-4
_LEARNING_SHARE = 0.4  # of each model's budget, where statistics are learnt


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. Each field but the last is a dict by the models' names.

    Attributes:
        probabilities: The chance of each model given the data, if all were equally likely before.
        errors: The standard errors of those.
        accuracy: The share of data sets, simulated from that model as it was fitted, for which it is the one chosen.
        results: Each model's `Result`, with its `log_evidence`.
        warnings: What needs a look.
    """

    probabilities: dict[str, float]
    errors: dict[str, float]
    accuracy: dict[str, float]
    results: dict[str, Result]
    warnings: tuple[str, ...]

    def summary(self) -> Text:
        """A table of the models, the likeliest first, and any warnings."""
        rows = [["model", "probability", "+-", "log evidence", "chosen for its own data"]]
        for name in sorted(self.probabilities, key=lambda name: -self.probabilities[name]):
            evidence = self.results[name].log_evidence
            rows.append(
                [
                    name,
                    f"{self.probabilities[name]:.3f}",
                    f"{self.errors[name]:.3f}",
                    f"{evidence:.2f}",
                    f"{self.accuracy[name]:.0%}",
                ]
            )
        return Text("\n".join([aligned(rows), *(f"Warning: {printable(text)}" for text in self.warnings)]))

    def __repr__(self) -> str:
        return str(self.summary())


def _same(ours: Any, theirs: Any) -> bool:
    """Whether two trees of arrays are equal, but for rounding to float32."""
    pairs = list(zip(*(map(np.ravel, jax.tree.leaves(x)) for x in (ours, theirs)), strict=False))
    with np.errstate(over="ignore"):
        return all(
            any(np.array_equal(x, y, True) for x, y in ((a, b), (np.float32(a), b), (a, np.float32(b))))
            for a, b in pairs
        )


def _require_same_data(problems: Mapping[str, Problem], targets: dict[str, Any]) -> None:
    (first, ours), *others = targets.items()
    for name, target in others:
        if isinstance(ours, RowTarget) or isinstance(target, RowTarget):
            same = type(ours) is type(target) and _same(*(np.sort(x.sets.rows, axis=2) for x in (ours, target)))
        elif same := target.observed.shape == ours.observed.shape and np.array_equal(target.raw, ours.raw):
            # The same function of the same data may round differently in JAX and in NumPy.
            slack = _ROUNDING if _same(problems[first].observed, problems[name].observed) else 1e-12
            same = _same(ours.observed, target.observed) or np.allclose(
                target.observed, ours.observed, slack, slack * np.median(np.abs(ours.observed))
            )
        if not same:
            learned = (
                ""
                if ours.learned and target.learned
                else " Those that suffice within each model may not tell the models apart, as nabc.Learned does."
            )
            raise InputError(
                f"The models {first!r} and {name!r} have different observed statistics or data, so their "
                f"evidence cannot "
                f"be compared. Give every model the same data and summaries.{learned}"
            )


def _target(problem: Problem) -> Any:
    target = target_for(problem)
    if problem.groups is not None or isinstance(problem.simulate, Likelihood):
        raise InputError(
            "compare needs simulators or tables, and no groups. Compare other fits by ArviZ's loo, or by "
            "their log_evidence."
        )
    return target if learns_rows(target) else target_of(problem, "test", joint=True)


def compare(
    key: Any,
    problems: Mapping[str, Problem],
    *,
    simulations: int = 10_000,
    draws: int = 4000,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit several models of the same data, and give the probability of each.

    A model's evidence is the density that it gives to the observed statistics, averaged over its prior. So all must
    have the same statistics. With `Learned` rows, it is the density of the whole data.

    Args:
        key: A JAX key, or a whole number.
        problems: Two or more, by name.
        simulations: The budget of each model.
        draws: The posterior draws of each model.
        executor: An executor or a Dask client that runs the models' host simulators.
        workers: The number of local processes that run them.
        progress: Whether to show a bar.
    """
    from scipy.special import softmax

    from .model_choice import how_often_chosen, shared_statistics, units_of
    from .row_learner import RowLearner
    from .statistics_learner import StatisticsLearner

    if not isinstance(problems, Mapping) or len(problems) < 2 or not all(isinstance(name, str) for name in problems):
        raise InputError('compare needs a dict of two or more named problems, such as {"simple": a, "rich": b}.')
    targets: dict[str, Any] = {name: _target(problem) for name, problem in problems.items()}
    _require_same_data(problems, targets)
    seed, budget, draws = streams.seed_of(key), whole_number("simulations", simulations), whole_number("draws", draws)

    def fitted(turn: int, budget: int, reducer: Any) -> tuple[list[Any], dict[str, Result]]:
        fits, results = [], {}
        for place, (name, problem) in enumerate(problems.items()):
            where = {} if targets[name].simulator.traced else {"executor": executor, "workers": workers}
            run = Run(
                streams.stream(seed, streams.INDIRECT, turn, place),
                problem,
                progress=progress,
                target=targets[name],
                **where,
            )
            target = targets[name]
            learner = (
                RowLearner(target) if isinstance(target, RowTarget) else StatisticsLearner(target, reducer=reducer)
            )
            fits.append(method := method_for(learner, budget, draws))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NabcWarning)  # they are given below, with the model's name
                results[name] = result = run.drive(method)
            if result.stop_reason == "interrupted":
                raise KeyboardInterrupt
            if result.log_evidence is None:
                raise InputError(f"The model {name!r} could not be fitted. {' '.join(result.warnings)}")
        return fits, results

    reducer = None
    if not isinstance(first := next(iter(targets.values())), RowTarget) and StatisticsLearner(first).raw.any():
        reducer = shared_statistics(fitted(0, spent := int(_LEARNING_SHARE * budget), None)[0])
        budget -= spent
    fits, results = fitted(1, budget, reducer)
    rng = streams.generator(seed, streams.INDIRECT)
    changes, told = units_of(fits)
    results = {
        name: replace(x, log_evidence=(x.log_evidence or 0.0) + float(change))
        for (name, x), change in zip(results.items(), changes, strict=True)
    }
    evidence, errors = np.array([(result.log_evidence, result.log_evidence_error) for result in results.values()]).T
    spread = softmax(evidence + errors * rng.standard_normal((2000, len(errors))), axis=1).std(axis=0)
    found = {"probabilities": softmax(evidence), "errors": spread, "accuracy": how_often_chosen(fits, changes, rng)}
    named: dict[str, Any] = {part: dict(zip(problems, x.tolist(), strict=True)) for part, x in found.items()}
    told += [f"Model {name!r}: {text}" for name, result in results.items() for text in result.warnings]
    fitting = [
        all(check["passed"] for check in x.info["checks"] if check["name"] in ("fit", "rows", "residuals"))
        for x in results.values()
    ]
    if not any(fitting):
        told.insert(0, "No model fits the data, so the probabilities only say which misses them by least.")
    for text in told:
        warnings.warn(text, NabcWarning, stacklevel=2)
    record = named | {"warnings": told}
    results = {name: replace(x, info=x.info | {"comparison": record | {"model": name}}) for name, x in results.items()}
    return Comparison(**named, results=results, warnings=tuple(told))
