"""Whole data sets from the simulator, at posterior draws."""

from contextlib import closing

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ...arguments import Executor
from ...data.covariates import Coding, rows_of
from ...data.observed import data_length
from ...errors import InputError
from ...host.callers import caller_for
from ...host.calls import Call, Failure, Status, plain_rows
from ...host.groups import GROUP
from ...numerics.rows import in_chunks, join, length
from ...problem import Problem
from ...problem.groups import Groups, with_covariates
from ...problem.priors.prior import Prior, Theta
from ...problem.simulators.simulator import simulator_of
from ...problem.targets.rows import whole_reader
from ...results.result import Result
from ...user_types import UserColumn, UserData, UserFunction

_CHUNK = 64  # simulations in JAX at once


def by_group(groups: Groups, result: Result, theta: Theta, rng: np.random.Generator) -> list[Theta]:
    """For each group, the parameters of its simulations. One that was not fitted takes its own from the population."""
    fitted, prior, count, found = result.info["groups"]["labels"], groups.prior, length(theta), []

    def new(key: PRNGKeyArray, given: Theta) -> Theta:
        for name, own in zip(groups.own, jax.random.split(key, max(len(groups.own), 1)), strict=False):
            given = given | {name: prior.law(name, dict.fromkeys(prior.entries) | given).sample(own)}
        return given

    for place, label in enumerate(groups.labels):
        own = {name: theta[name] for name in groups.shared}
        if label in fitted:
            own |= {name: theta[name][:, fitted.index(label)] for name in groups.own}
        else:
            own = jax.device_get(jax.vmap(new)(jax.random.split(jax.random.key(rng.integers(2**31)), count), own))
        found.append(prior.in_order(own | {GROUP: np.full(count, place)}))
    return found


def _stacked(parts: list[PyTree], blank: PyTree) -> PyTree:
    """Along a new first axis. Those that are None, or shorter, are filled with NaN."""
    if len({jax.tree.structure(part) for part in parts if part is not None}) > 1:
        raise InputError("The simulator's output changed its form from one call to another.")
    form = next((part for part in parts if part is not None), blank)

    def stack(*leaves: np.ndarray) -> np.ndarray:
        if len({leaf.shape for leaf in leaves}) == 1:
            return np.stack(leaves)
        shape = np.max([leaf.shape for leaf in leaves if leaf.ndim == max(x.ndim for x in leaves)], axis=0)
        out = np.full((len(leaves), *shape), np.nan)
        for place, leaf in enumerate(leaves):
            out[place][tuple(map(slice, leaf.shape))] = leaf if leaf.size else np.nan
        return out

    return jax.tree.map(
        stack, *(jax.tree.map(lambda x: np.full(np.shape(x), np.nan), form) if x is None else x for x in parts)
    )


def _data(
    simulate: UserFunction,
    prior: Prior,
    theta: Theta,
    like: UserData,
    size: int | None,
    rng: np.random.Generator,
    executor: Executor | None,
    workers: int | None,
) -> tuple[PyTree, int]:
    """Paired with `like`, and stacked; and how many calls failed."""
    simulator = simulator_of(simulate, wants_size=False)
    reader, size = whole_reader(like, simulator.traced), size if simulator.sized else None
    if simulator.traced:
        if executor is not None or (workers or 1) > 1:
            raise InputError("workers and executor are for a HostSimulator.")
        program = jax.jit(
            jax.vmap(
                lambda key, own: reader.prepared(
                    simulator.call(jax.random.wrap_key_data(key), prior.in_order(own), size)
                )
            )
        )
        keys = rng.integers(2**32, size=(length(theta), 2), dtype=np.uint32)
        return in_chunks(lambda part: program(*part), (keys, theta), _CHUNK), 0
    stream, parts = int(rng.integers(2**32)), [None] * length(theta)
    calls = [Call([stream, number], own, size) for number, own in enumerate(plain_rows(prior.in_order(theta)))]
    timeout = getattr(simulator, "timeout", None)
    with closing(caller_for(simulator.function, timeout, executor, workers)) as caller:
        for place, outcome in caller.run(calls):
            if isinstance(outcome, Failure):
                raise outcome.error()
            parts[place] = None if isinstance(outcome, Status) else reader.prepared(outcome)
    return _stacked(parts, reader.values), sum(part is None for part in parts)


def from_the_simulator(
    problem: Problem,
    result: Result,
    theta: Theta,
    covariates: UserData,
    labels: UserColumn,
    like: UserData,
    rng: np.random.Generator,
    executor: Executor | None,
    workers: int | None,
) -> tuple[PyTree, list[str]]:
    """The data sets as arrays, in the form of `like`; and any warnings."""
    count, draws = data_length(like), length(theta)
    Coding.of(problem.covariates).require_names(covariates)
    if labels is None:
        simulate = with_covariates(problem.simulate, covariates)
        if covariates is not problem.covariates and simulate is problem.simulate:
            raise InputError("The simulator takes no argument named covariates, so it cannot be given new ones.")
        data, failed = _data(simulate, Prior(problem.prior), theta, like, count, rng, executor, workers)
    else:
        groups = Groups(problem.prior, labels, count)
        simulate, largest = groups.simulator(problem.simulate, covariates, False), max(groups.rows, key=len)
        data, failed = _data(
            simulate,
            groups.prior,
            join(by_group(groups, result, theta, rng)),
            rows_of(like, largest),
            None,
            rng,
            executor,
            workers,
        )
        order = np.argsort(np.concatenate(groups.rows))

        def placed(x: np.ndarray) -> np.ndarray:
            x = x.reshape(len(groups.rows), draws, *(x.shape[1:] or (1,)))
            x = np.pad(
                x,
                [(0, max(len(largest) - n, 0) * (k == 2)) for k, n in enumerate(x.shape)],
                constant_values=np.nan if x.dtype.kind == "f" else 0,
            )
            return np.concatenate([own[:, : len(rows)] for own, rows in zip(x, groups.rows, strict=True)], axis=1)[
                :, order
            ]

        data = jax.tree.map(placed, data)
    return data, [f"{failed:,} of the simulations failed, and their data are NaN."] * bool(failed)
