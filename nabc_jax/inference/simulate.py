"""Simulations as a `Table`, with no fit."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Int

from ..arguments import Executor, Key, whole_number
from ..data.factors import for_each_group
from ..data.named import columns_of, kind_of
from ..data.observed import as_arrays
from ..errors import InputError
from ..host.groups import GROUP
from ..numerics.rows import checksum, in_chunks, length, take
from ..problem.priors.prior import Prior, Theta
from ..problem.problem import Problem
from ..problem.simulators.table import Table, table_from
from ..problem.simulators.table_files import simulations_in
from ..problem.targets.joint import JointTarget
from ..results.result import Result
from ..runs.context import Path, RunContext
from ..runs.run import Run
from ..simulation import streams
from ..storage.records import to_plain
from ..user_types import UserData

_CHUNK = 1024  # draws in a compiled call


def _of_result(result: Result, target: JointTarget) -> Theta:
    """A result's draws. With groups, each becomes one simulation of a group, and those go in turn."""
    theta = {name: x for name, x in result.samples.items() if name in target.prior.entries}
    if lacking := [name for name in target.prior.varying if name not in theta and name != GROUP]:
        raise InputError(f"The result in at has no draws of {lacking[0]!r}, so it is not a fit of this problem.")
    if not length(theta):
        raise InputError("The result in at has no draws.")
    theta = {name: x for name, x in theta.items() if name in target.prior.varying}
    if (groups := target.groups) is None:
        return theta
    if result.info.get("groups", {}).get("labels") != groups.labels:
        raise InputError("The result in at is of other groups than this problem's.")
    draws = np.arange(length(theta))
    group = draws % len(groups.rows)
    return {name: x[draws, group] for name, x in for_each_group(result.info["groups"], theta).items()} | {GROUP: group}


def _given_parameters(at: UserData, target: JointTarget) -> Theta:
    """The parameters in `at`, each with a leading axis of the same length."""
    prior = target.prior
    at = _of_result(at, target) if isinstance(at, Result) else columns_of(at) if kind_of(at) == "DataFrame" else at
    if not isinstance(at, Mapping) or not at:
        raise InputError(f"at must be a Result, or a dict or a frame of parameters, not a {type(at).__name__}.")
    theta = {}
    for name, given in at.items():
        if name not in prior.entries:
            raise InputError(f"at has the parameter {name!r}, and the prior does not.")
        values = as_arrays(given)
        example = prior.example[name]
        if example.shape not in (np.shape(values), np.shape(values)[1:]) or not np.size(values):
            raise InputError(f"{name!r} in at must have the shape {example.shape}, or one leading axis more.")
        if not np.isfinite(values).all() or (example.dtype.kind != "f" and np.any(values % 1)):
            raise InputError(f"{name!r} in at must be finite, and whole numbers if its prior gives those.")
        keeps_float64 = example.dtype.kind == "f" and not target.simulator.traced
        theta[name] = np.reshape(values, (-1, *example.shape)).astype(float if keeps_float64 else example.dtype)
    if len(counts := {len(x) for x in theta.values()} - {1}) > 1:
        raise InputError(f"The parameters in at must each have one value, or all as many; they have {sorted(counts)}.")
    return {name: np.broadcast_to(x, (max(counts, default=1), *x.shape[1:])) for name, x in theta.items()}


def _completed(prior: Prior, stream: Array, index: Array, given: Theta) -> Theta:
    """One draw of the parameters that are not given, from their priors given the earlier ones."""
    key = streams.key_of(stream, index, streams.UNIFORM)
    theta = prior.completed(given, partial(jax.random.fold_in, key))
    return {name: x for name, x in theta.items() if name not in given}


def _parameters(given: Theta | None, run: RunContext, index: Int[np.ndarray, " simulations"]) -> Theta:
    """The parameters of the simulations with these indices."""
    stream = streams.stream(run.seed, streams.INDIRECT)
    if given is None:
        return run.backend.draw_prior(stream, index)
    prior = run.target.prior
    theta = take(given, index % length(given))
    if len(theta) < len(prior.entries):
        complete = run.target.program("completed at", lambda: jax.vmap(partial(_completed, prior), (None, 0, 0)))
        theta |= in_chunks(lambda part: complete(stream, *part), (streams.words(index), theta), _CHUNK)
    return prior.in_order(theta)


def simulate(
    key: Key,
    problem: Problem,
    *,
    simulations: int,
    at: Result | Mapping[str, UserData] | None = None,
    checkpoint: Path | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Table:
    """Run a problem's simulator, and keep the parameters and the whole output of each call.

    The `Table` can be saved, stand in for the simulator, or be given to `indirect` as `reuse`. A simulation that failed
    holds NaN. With groups, each simulation is of one group.

    Args:
        key: A JAX key, or a whole number.
        problem: Its data give only the layout.
        simulations: How many to make.
        at: Where to simulate: at a `Result`'s draws, or at a dict or a frame of parameters, each with one value or a
            leading axis of them. They are taken in turn, and again from the first if they are too few. Any parameter
            that it leaves out comes from its prior, as all do by default.
        checkpoint: A file that keeps every simulation. The same call resumes from it, or with more `simulations`
            builds on it.
        executor: A `concurrent.futures` executor or a Dask client that runs a `HostSimulator`.
        workers: The number of local processes that run a `HostSimulator`.
        progress: Whether to show a bar.
    """
    from ..sequential.one_round import Simulate
    from ..sequential.sources.outputs import Outputs
    from ..sequential.sources.simulator import SimulatorSource
    from .choices import target_for

    target = target_for(problem)
    if not callable(problem.simulate):
        raise InputError(
            f"simulate needs a problem with a simulator, and this one has a {type(problem.simulate).__name__}."
        )
    given = None if at is None else _given_parameters(at, target)
    source = SimulatorSource(target, whole_number("simulations", simulations), Outputs(problem, target, required=True))
    method = Simulate(source, partial(_parameters, given), {"at": 0 if given is None else checksum(given)})
    run = Run(key, problem, checkpoint=checkpoint, executor=executor, progress=progress, workers=workers, target=target)
    result = run.drive(method)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if result.stop_reason != "completed" or not method.state.outputs:
        raise InputError(f"Too few simulations succeeded to make a table. {' '.join(result.warnings)}")
    return table_from(simulations_in(to_plain(method.state), run.seed))
