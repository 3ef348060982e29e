"""Which model gave the data? Each is fitted by `indirect`, and they are weighed by their evidence."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..arguments import Executor, Key, whole_number
from ..errors import InputError, NabcWarning
from ..host import HostSimulator
from ..problem import Problem
from ..problem.simulators.likelihood import Likelihood
from ..problem.targets.joint import JointTarget
from ..problem.targets.rows import RowTarget
from ..results.result import Result
from ..results.text import Text, aligned, printable, share_or_dash
from ..simulation import require_place, streams

_ROUNDING = 1e-4
_ERROR_DRAWS = 2000  # of the log evidences, from which the probabilities' errors come


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. Each field but the last is a dict by the models' names.

    Attributes:
        probabilities: The chance of each model given the data, if all were equally likely before.
        errors: The standard errors of those.
        accuracy: The share of data sets, simulated from that model as it was fitted, for which it is the one chosen.
            It is NaN if any model has groups or a `Likelihood`, or came as a result.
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
                    share_or_dash(self.accuracy[name]),
                ]
            )
        return Text("\n".join([aligned(rows), *(f"Warning: {printable(text)}" for text in self.warnings)]))

    def leave_one_out(self, by: str = "row") -> dict[str, dict[str, float]]:
        """Each model's `score`, the sum of `Result.leave_one_out`; its `difference` from the best; and its `error`.

        The error is the standard one of the difference. Unlike the evidence, the score hardly depends on how wide the
        priors are. The best model comes first.

        Args:
            by: "row", or "group".
        """
        terms = {name: result.leave_one_out(by) for name, result in self.results.items()}
        first, *others = (result.info.get("groups", {}).get("labels") for result in self.results.values())
        if len(set(map(len, terms.values()))) > 1 or (by == "group" and any(labels != first for labels in others)):
            raise InputError(f"Leave-one-out by {by} needs the same {by}s in every model, in the same order.")
        names = sorted(terms, key=lambda name: -terms[name].sum())
        gaps = {name: terms[name] - terms[names[0]] for name in names}
        return {
            name: {
                "score": float(terms[name].sum()),
                "difference": float(x.sum()),
                "error": float(x.std() * len(x) ** 0.5),
            }
            for name, x in gaps.items()
        }

    def __repr__(self) -> str:
        return str(self.summary())


def _same(ours: PyTree, theirs: PyTree) -> bool:
    """Whether two trees of arrays are equal, but for rounding to float32."""
    pairs = list(zip(*(map(np.ravel, jax.tree.leaves(x)) for x in (ours, theirs)), strict=False))
    with np.errstate(over="ignore"):
        return all(
            any(np.array_equal(x, y, True) for x, y in ((a, b), (np.float32(a), b), (a, np.float32(b))))
            for a, b in pairs
        )


def _require_same_data(problems: Mapping[str, Problem], targets: dict[str, JointTarget]) -> None:
    (first, ours), *others = targets.items()
    for name, target in others:
        if isinstance(ours, RowTarget) or isinstance(target, RowTarget):
            same = type(ours) is type(target) and _same(
                *(np.sort(x.observed_sets.rows, axis=2) for x in (ours, target))
            )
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
                f"The models {first!r} and {name!r} have different observed statistics or data, so their evidence "
                f"cannot be compared. Give every model the same data and summaries.{learned}"
            )


def _target(problem: Problem) -> JointTarget:
    from .choices import learns_rows, statistics_target, target_for

    target = target_for(problem)
    return target if learns_rows(target) else statistics_target(problem)


class _Fits(NamedTuple):
    """The models' results, and what else is known of each, in their order."""

    results: list[Result]
    changes: Float[np.ndarray, " models"]  # that put the log evidences into the same units
    accuracy: Float[np.ndarray, " models"]
    warnings: list[str]


class _Effort(NamedTuple):
    """The arguments of `compare` that `indirect` has too."""

    simulations: int
    draws: int
    executor: Executor | None
    workers: int | None
    progress: bool | None


def _fitted_together(seed: list[int], problems: Mapping[str, Problem], effort: _Effort) -> _Fits:
    """Fits that share their statistics, and that are tried on each other's simulations."""
    from .model_choice import how_often_chosen, to_common_units
    from .model_fits import ModelFitter

    targets = {name: _target(problem) for name, problem in problems.items()}
    _require_same_data(problems, targets)
    fitter = ModelFitter(seed, problems, targets, effort.draws, effort.executor, effort.workers, effort.progress)
    models, results = fitter.comparable_fits(effort.simulations)
    changes, told = to_common_units(models)
    return _Fits(results, changes, how_often_chosen(models, changes, streams.generator(seed, streams.INDIRECT)), told)


def _fitted_apart(seed: list[int], models: Mapping[str, Problem | Result], effort: _Effort) -> _Fits:
    """The results as they are, and each problem as `indirect` fits it."""
    from .fitted_apart import require_comparable
    from .indirect import indirect

    results = {}
    for place, (name, model) in enumerate(models.items()):
        if isinstance(model, Result):
            results[name] = model
            continue
        own = effort if isinstance(model.simulate, HostSimulator) else effort._replace(executor=None, workers=None)
        with warnings.catch_warnings(action="ignore", category=NabcWarning):  # `compare` gives them, with the name
            results[name] = indirect(streams.stream(seed, streams.INDIRECT, place), model, **own._asdict())
        if results[name].stop_reason == "interrupted":
            raise KeyboardInterrupt
    earlier = [result.info.get("comparison", {}).get("change", 0.0) for result in results.values()]
    return _Fits(list(results.values()), -np.array(earlier), np.full(len(models), np.nan), require_comparable(results))


def _can_be_fitted_together(model: Problem | Result) -> bool:
    return isinstance(model, Problem) and model.groups is None and not isinstance(model.simulate, Likelihood)


def _fits_the_data(result: Result) -> bool:
    return all(check["passed"] for check in result.info["checks"] if check["name"] in ("fit", "rows", "residuals"))


def compare(
    key: Key,
    problems: Mapping[str, Problem | Result],
    *,
    simulations: int = 10_000,
    draws: int = 4000,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit several models of the same data, and give the probability of each.

    A model's evidence is the density that it gives to the observed statistics, averaged over its prior. So all must
    have the same statistics. With `Learned` rows, it is the density of the whole data.

    Args:
        key: A JAX key, or a whole number.
        problems: Two or more, by name. A `Result` of `indirect` may stand for one, and is not fitted again.
        simulations: The budget of each model.
        draws: The posterior draws of each model.
        executor: An executor or a Dask client that runs the models' host simulators.
        workers: The number of local processes that run them.
        progress: Whether to show a bar.
    """
    from scipy.special import softmax

    if not isinstance(problems, Mapping) or len(problems) < 2 or not all(isinstance(name, str) for name in problems):
        raise InputError('compare needs a dict of two or more named problems, such as {"simple": a, "rich": b}.')
    if odd := [name for name, model in problems.items() if not isinstance(model, Problem | Result)]:
        raise InputError(f"The model {odd[0]!r} must be a nabc.Problem or a Result, not {problems[odd[0]]!r}.")
    seed = streams.seed_of(key)
    workers = require_place(executor, workers)
    effort = _Effort(
        whole_number("simulations", simulations), whole_number("draws", draws), executor, workers, progress
    )
    if all(map(_can_be_fitted_together, problems.values())):
        results, changes, accuracy, told = _fitted_together(seed, cast(Mapping[str, Problem], problems), effort)
    else:
        results, changes, accuracy, told = _fitted_apart(seed, problems, effort)

    log_evidence = np.array([result.log_evidence for result in results]) + changes
    errors = np.array([result.log_evidence_error for result in results])
    rng = streams.generator(seed, streams.INDIRECT)
    found = {
        "probabilities": softmax(log_evidence),
        "errors": softmax(log_evidence + errors * rng.standard_normal((_ERROR_DRAWS, len(errors))), axis=1).std(axis=0),
        "accuracy": accuracy,
    }
    named = {part: dict(zip(problems, x.tolist(), strict=True)) for part, x in found.items()}
    told += [f"Model {name!r}: {text}" for name, x in zip(problems, results, strict=True) for text in x.warnings]
    if not any(map(_fits_the_data, results)):
        told.insert(0, "No model fits the data, so the probabilities only say which misses them by least.")
    for text in told:
        warnings.warn(text, NabcWarning, stacklevel=2)
    by_name = {}
    for name, result, evidence in zip(problems, results, log_evidence.tolist(), strict=True):
        change = evidence - (result.log_evidence or 0.0) + result.info.get("comparison", {}).get("change", 0.0)
        record = named | {"warnings": told, "model": name, "change": change}
        by_name[name] = replace(result, log_evidence=evidence, info=result.info | {"comparison": record})
    return Comparison(named["probabilities"], named["errors"], named["accuracy"], by_name, tuple(told))
