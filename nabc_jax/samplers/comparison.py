"""Which model gave the data? Each is fitted by `indirect`, and they are weighed by their evidence."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ..checks import whole_number
from ..emulation.emulator import table_of
from ..emulation.fitting import member_logs
from ..emulation.reducer import Reducer
from ..emulation.reduction import shared_reducer
from ..errors import InputError, NabcWarning
from ..numerics.rows import join, resample, take
from ..problem import Problem
from ..problem.problem import target_of
from ..results.result import Result
from ..results.text import Text, aligned, printable
from ..runs.run import Run
from ..simulation import streams
from .emulated import shares
from .emulating import Indirect
from .indirect import method_for

_LEARNING_SHARE = 0.4  # of each model's budget, where statistics are learnt
_DATA_SETS, _DRAWS = 100, 300  # for each model, to see how often it would be chosen
_SHARED_ROWS = 3000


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


def _chosen(fits: list[tuple[Run, Indirect]], rng: np.random.Generator) -> np.ndarray:
    """For each model, the share of its fresh simulations to which it gives the most evidence."""
    data = [join(method.state.rows)["values"][method.state.trained :] for _, method in fits]
    data = [x[np.isfinite(x).all(axis=1)][:_DATA_SETS] for x in data]
    source, evidence = np.repeat(np.arange(len(data)), [len(x) for x in data]), []
    for run, method in fits:
        posterior, _, found = method.sampled(run, method.state)
        emulator = replace(posterior.emulator, members=[replace(posterior.emulator.members[0], tilt=None)])
        # Other data need draws from further afield than the posterior's.
        widened = shares(found.rows["log_weight"] + 0.3 * found.rows["logs"].mean(axis=1))
        picks = resample(widened, _DRAWS, rng)
        table = table_of(emulator.shapes, take(found.rows["theta"], picks))
        warped = emulator.warp(values := emulator.reduced(np.concatenate(data)))
        logs = member_logs(emulator, np.tile(table, (len(warped), 1)), np.repeat(warped, _DRAWS, axis=0)).reshape(
            -1, _DRAWS
        )
        slopes = emulator.warp.log_slopes(values) @ emulator.members[0].fixed["used"][0] - emulator.log_jacobian
        weights = found.rows["log_weight"][picks] - np.log(widened[picks] * found.tried * _DRAWS)
        evidence.append(logsumexp(logs + weights, axis=1) + slopes)
    right = np.argmax(evidence, axis=0) == source
    return np.bincount(source, right, len(fits)) / np.maximum(np.bincount(source, minlength=len(fits)), 1)


def _shared(fits: list[tuple[Run, Indirect]]) -> Reducer:
    reducers, values = [], []
    for run, method in fits:
        emulator, rows = method.sampled(run, method.state)[0].emulator, join(method.state.rows)
        near = emulator.region.radii(table_of(emulator.shapes, rows["theta"])) <= emulator.region.radius
        reducers.append(emulator.reducer)
        values.append(rows["values"][near & np.isfinite(rows["values"]).all(axis=1)][-_SHARED_ROWS:])
    return shared_reducer(reducers, values, fits[0][1].target.raw)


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
    if not isinstance(problems, Mapping) or len(problems) < 2 or not all(isinstance(name, str) for name in problems):
        raise InputError('compare needs a dict of two or more named problems, such as {"simple": a, "rich": b}.')
    targets: dict[str, Any] = {name: target_of(problem, "test", joint=True) for name, problem in problems.items()}
    _require_same_statistics(targets)
    seed, budget, draws = streams.seed_of(key), whole_number("simulations", simulations), whole_number("draws", draws)

    def fitted(turn: int, budget: int, reducer: Reducer | None) -> tuple[list[tuple[Run, Indirect]], dict[str, Result]]:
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
        reducer = _shared(fitted(0, spent := int(_LEARNING_SHARE * budget), None)[0])
        budget -= spent
    fits, results = fitted(1, budget, reducer)
    rng = streams.generator(seed, streams.INDIRECT)
    evidence, errors = np.array([(result.log_evidence, result.log_evidence_error) for result in results.values()]).T
    spread = softmax(evidence + errors * rng.standard_normal((2000, len(errors))), axis=1).std(axis=0)
    found = {"probabilities": softmax(evidence), "errors": spread, "accuracy": _chosen(fits, rng)}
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
