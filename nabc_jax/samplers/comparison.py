"""Which model gave the data? Each is fitted by `indirect`, and they are weighed by their evidence."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import whole_number
from ..emulation.reducer import Reducer
from ..errors import InputError, NabcWarning
from ..problem import Problem
from ..problem.problem import target_of
from ..results.result import Result
from ..results.text import Text, aligned, printable
from ..runs.run import Run
from ..simulation import streams
from .indirect import method_for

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


def _require_same_statistics(targets: dict[str, Any]) -> None:
    (first, ours), *others = targets.items()
    for name, target in others:
        same = target.observed.shape == ours.observed.shape and np.array_equal(target.raw, ours.raw)
        if not (same and np.allclose(target.observed, ours.observed, 1e-3, 1e-4 * np.median(np.abs(ours.observed)))):
            raise InputError(
                f"The models {first!r} and {name!r} have different observed statistics, so their evidence cannot be "
                "compared. Give every model the same data and summaries. Those that suffice within each model may not "
                "tell the models apart, as nabc.Learned ones are made to."
            )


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
    have the same statistics. `Learned` ones are learnt for all the models together, and to tell them apart.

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

    from .rivalry import how_often_chosen, shared_statistics

    if not isinstance(problems, Mapping) or len(problems) < 2 or not all(isinstance(name, str) for name in problems):
        raise InputError('compare needs a dict of two or more named problems, such as {"simple": a, "rich": b}.')
    targets: dict[str, Any] = {name: target_of(problem, "test", joint=True) for name, problem in problems.items()}
    _require_same_statistics(targets)
    seed, budget, draws = streams.seed_of(key), whole_number("simulations", simulations), whole_number("draws", draws)

    def fitted(turn: int, budget: int, reducer: Reducer | None) -> tuple[list[Any], dict[str, Result]]:
        fits, results = [], {}
        for place, (name, problem) in enumerate(problems.items()):
            where = {} if targets[name].simulator.traced else {"executor": executor, "workers": workers}
            run = Run(
                streams.stream(seed, streams.INDIRECT, turn, place), problem, progress=progress, joint=True, **where
            )
            fits.append((run, method := method_for(run, budget, draws, reducer)))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NabcWarning)  # they are given below, with the model's name
                results[name] = result = run.drive(method)
            if result.stop_reason == "interrupted":
                raise KeyboardInterrupt
            if result.log_evidence is None:
                raise InputError(f"The model {name!r} could not be fitted. {' '.join(result.warnings)}")
        return fits, results

    reducer = None
    if next(iter(targets.values())).raw.any():
        reducer = shared_statistics(fitted(0, spent := int(_LEARNING_SHARE * budget), None)[0])
        budget -= spent
    fits, results = fitted(1, budget, reducer)
    rng = streams.generator(seed, streams.INDIRECT)
    evidence, errors = np.array([(result.log_evidence, result.log_evidence_error) for result in results.values()]).T
    spread = softmax(evidence + errors * rng.standard_normal((2000, len(errors))), axis=1).std(axis=0)
    found = {"probabilities": softmax(evidence), "errors": spread, "accuracy": how_often_chosen(fits, rng)}
    named: dict[str, Any] = {part: dict(zip(problems, x.tolist(), strict=True)) for part, x in found.items()}
    told = [f"Model {name!r}: {text}" for name, result in results.items() for text in result.warnings]
    fitting = [any(check["name"] == "fit" and check["passed"] for check in x.info["checks"]) for x in results.values()]
    if not any(fitting):
        told.insert(0, "No model fits the data, so the probabilities only say which misses them by least.")
    for text in told:
        warnings.warn(text, NabcWarning, stacklevel=2)
    record = named | {"warnings": told}
    results = {name: replace(x, info=x.info | {"comparison": record | {"model": name}}) for name, x in results.items()}
    return Comparison(**named, results=results, warnings=tuple(told))
