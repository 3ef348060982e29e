"""Whole data sets from the simulator, at posterior draws."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import permutations
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from ...arguments import Executor
from ...data.containers import rows_of
from ...data.covariates import Coding
from ...data.factors import Levels, levels_in
from ...data.latent import LATENT, START, data_of
from ...data.observed import Reader, as_arrays, data_length
from ...errors import InputError
from ...host.callers import caller_for
from ...host.calls import Call, Failure, Status, plain_rows
from ...host.groups import GROUP
from ...numerics.rows import in_chunks, join, length
from ...problem import Problem
from ...problem.groups import Groups
from ...problem.priors.prior import Prior, Theta
from ...problem.problem import coded_simulator
from ...problem.simulators.arguments import arguments_of, with_covariates
from ...problem.simulators.one_group import group_simulator
from ...problem.simulators.simulator import simulator_of
from ...problem.targets.rows import whole_reader
from ...results.result import Result
from ...user_types import UserData, UserFunction
from .changes import Changes, changed
from .new_rows import NewRows

_CHUNK = 64  # simulations in JAX at once


def _require_same_nesting(groups: Groups, fitted: dict[str, Levels]) -> None:
    """Refuse a fitted label under another label of a coarser factor, as a person at another site than their own."""
    for (name, inner), (other, outer) in permutations(fitted.items(), 2):
        if inner.factor == outer.factor or not inner.is_within(outer) or other not in groups.parents[name]:
            continue
        own, theirs = (groups.levels[x].places_among(fitted[x])[groups.levels[x].of_groups] for x in (name, other))
        expected = outer.of_groups[inner.firsts][own]
        for place, level in zip(own[theirs != expected], expected[theirs != expected], strict=True):
            if place >= 0:
                raise InputError(
                    f"The {inner.factor} {inner.labels[place]!r} was fitted in the {outer.factor} "
                    f"{outer.labels[level]!r}, and is now given another. For a new one there, give a new label."
                )


def by_group(groups: Groups, result: Result, theta: Theta, rng: np.random.Generator) -> list[Theta]:
    """For each group, the parameters of its simulations. A label that was not fitted takes its own from the population.

    A fitted label keeps its values, but any that the prior works out follow the present covariates.
    """
    prior = groups.prior
    count = length(theta)
    fitted = {name: own for name in prior.varying if (own := levels_in(result.info["groups"], name)) is not None}
    _require_same_nesting(groups, fitted)
    places = {name: groups.levels[name].places_among(own) for name, own in fitted.items()}
    seed = int(rng.integers(2**31)) if any(own.min() < 0 for own in places.values()) else 0

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, None))
    def completed(draw: Int[Array, ""], given: Theta, levels: Int[Array, " own"]) -> Theta:
        """Groups with the same new label share its key, and so its value."""
        for position, name in enumerate(groups.own):
            if name not in given:
                key = reduce(jax.random.fold_in, (draw, position, levels[position]), jax.random.key(seed))
                given = given | {name: prior.law(name, dict.fromkeys(prior.entries) | given).sample(key)}
        return given

    found = []
    for group in range(len(groups.labels)):
        levels = {name: own.of_groups[group] for name, own in groups.levels.items()}
        own = {name: theta[name] for name in groups.shared} | {GROUP: np.full(count, group)}
        own |= {name: theta[name][:, place] for name, x in places.items() if (place := x[levels[name]]) >= 0}
        if len(own) < len(prior.entries):
            own = jax.device_get(completed(np.arange(count), own, np.array(list(levels.values()))))
        found.append(prior.in_order(own))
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


def _has_failed(output: PyTree, like: PyTree) -> bool:
    """Whether an output has an infinity, or NaN where the observed data have none and it cannot be padding."""
    outputs, observed = jax.tree.leaves(output), jax.tree.leaves(like)
    return any(
        np.isinf(own).any() or (np.isnan(own).any() and not np.isnan(seen).any() and own.size <= seen.size)
        for own, seen in zip(outputs, observed, strict=False)
    )


def _require_rows(output: PyTree, count: int) -> None:
    lengths = {leaf.shape[0] for leaf in jax.tree.leaves(output) if leaf.ndim}
    if lengths and count not in lengths:
        raise InputError(f"The simulator gave {max(lengths):,} rows for {count:,} rows of covariates.")


def _to_length(stacked: np.ndarray, count: int) -> np.ndarray:
    """Simulations of one group with so many rows each, cut or filled with NaN."""
    stacked = stacked.reshape(len(stacked), *(stacked.shape[1:] or (1,)))[:, :count]
    if stacked.shape[1] == count:
        return stacked
    return np.concatenate([stacked, np.full((len(stacked), count - stacked.shape[1], *stacked.shape[2:]), np.nan)], 1)


class Simulated(NamedTuple):
    """Data sets as arrays, with the draws first."""

    data: PyTree
    notes: list[str]  # warnings
    latent: dict[str, np.ndarray]  # the entries that are no data. With groups, a single value gains their axis.


def _parts(output: UserData, reader: Reader, traced: bool) -> tuple[PyTree, dict[str, PyTree]]:
    """One output's data, paired with the observed, and its latent entries."""
    latent = {} if data_of(output) is output else output[LATENT]
    return reader.prepared(data_of(output)), {name: x if traced else as_arrays(x) for name, x in latent.items()}


def _side_by_side(of_groups: Sequence[np.ndarray], places: list[np.ndarray]) -> np.ndarray:
    """Each group's simulations of its own rows, with those rows in their places."""
    parts = [_to_length(x, len(own)) for x, own in zip(of_groups, places, strict=True)]
    return np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(places))]


@dataclass(frozen=True)
class Simulation:
    """A fitted problem, where its simulator runs, and what a scenario changes in its parameters."""

    problem: Problem
    result: Result
    rng: np.random.Generator
    executor: Executor | None
    workers: int | None
    do: Changes = field(default_factory=dict)

    def picks(self, draws: int) -> Int[np.ndarray, " draws"]:
        """The places of so many posterior draws: all in their order, or a random choice."""
        order = self.rng.permutation(length(self.result.samples))
        return np.sort(order) if draws == len(order) else np.resize(order, draws)

    def parameters_at(self, picks: Int[np.ndarray, " draws"]) -> Theta:
        """The posterior draws at these places."""
        return {name: self.result.samples[name][picks] for name in self.problem.prior}

    def parameters(self, draws: int) -> Theta:
        """So many posterior draws."""
        return self.parameters_at(self.picks(draws))

    def _outputs(
        self, simulate: UserFunction, prior: Prior, theta: Theta, start: Theta, like: UserData, size: int | None
    ) -> list[PyTree]:
        """The `_parts` of the output at each draw, and from any latent values `start`; None if a call gave none."""
        start = {START + name: values for name, values in start.items()}
        simulator = simulator_of(simulate, wants_size=False)
        reader = whole_reader(like, simulator.traced)
        size = size if simulator.sized else None
        if not simulator.traced:
            stream = int(self.rng.integers(2**32))
            calls = [
                Call([stream, number], own, size)
                for number, own in enumerate(plain_rows(prior.in_order(theta) | start))
            ]
            outputs: list[PyTree] = [None] * len(calls)
            timeout = getattr(simulator, "timeout", None)
            with closing(caller_for(simulator.function, timeout, self.executor, self.workers)) as caller:
                for place, outcome in caller.run(calls):
                    if isinstance(outcome, Failure):
                        raise outcome.error()
                    outputs[place] = None if isinstance(outcome, Status) else _parts(outcome, reader, False)
            return outputs
        if self.executor is not None or (self.workers or 1) > 1:
            raise InputError("workers and executor are for a HostSimulator.")

        def output(key: Array, own: Theta, own_start: Theta) -> PyTree:
            given = prior.in_order(own) | own_start
            return _parts(simulator.call(jax.random.wrap_key_data(key), given, size), reader, True)

        program = jax.jit(jax.vmap(output))
        keys = self.rng.integers(2**32, size=(length(theta), 2), dtype=np.uint32)
        leaves, structure = jax.tree.flatten(in_chunks(lambda part: program(*part), (keys, theta, start), _CHUNK))
        return [structure.unflatten(map(np.asarray, own)) for own in zip(*leaves, strict=True)]

    def _of_groups(
        self, theta: Theta, rows: NewRows, like: UserData, start: Theta
    ) -> tuple[list[list[PyTree]], list[np.ndarray]]:
        """For each group, its output at each draw, and its rows."""
        fitted = Coding.of(self.problem.covariates)
        groups = Groups(self.problem.prior, rows.groups, rows.count, rows.covariates, fitted)
        simulate, is_padded = group_simulator(coded_simulator(self.problem), groups, rows.covariates, fitted)
        of_groups = by_group(groups, self.result, theta, self.rng)
        parameters = join([changed(own, self.do, groups.prior, groups.population) for own in of_groups])
        start = {name: np.concatenate(np.swapaxes(values, 0, 1)) for name, values in start.items()}
        largest = rows_of(like, max(groups.rows, key=len))
        outputs = self._outputs(simulate, groups.prior, parameters, start, largest, None)
        draws = length(theta)
        parts = [outputs[start : start + draws] for start in range(0, len(outputs), draws)]
        if is_padded:
            parts = [
                jax.tree.map(lambda leaf, own=own: leaf[: len(own)] if leaf.ndim else leaf, part)
                for part, own in zip(parts, groups.rows, strict=True)
            ]
        return parts, groups.rows

    def data_sets(self, theta: Theta, rows: NewRows, like: UserData, start: Theta | None = None) -> Simulated:
        """The data of these rows at each draw, in the form of `like`.

        `start` holds the latent values from which to carry on, by draw, and then by group if there are any.
        """
        problem = self.problem
        are_new = rows.covariates is not None and not rows.are_fitted
        if rows.groups is not None:
            parts, places = self._of_groups(theta, rows, like, start or {})
        else:
            if are_new and "covariates" not in arguments_of(coded_simulator(problem)):
                raise InputError("The simulator takes no argument named covariates, so it cannot be given new ones.")
            simulate = with_covariates(coded_simulator(problem), rows.covariates)
            prior = Prior(problem.prior)
            theta = changed(theta, self.do, prior)
            parts = [self._outputs(simulate, prior, theta, start or {}, like, data_length(like))]
            places = [np.arange(rows.count)]
        stacked = []
        failed = 0
        for outputs, own in zip(parts, places, strict=True):
            observed = as_arrays(like if rows.groups is None else rows_of(like, own))
            failed += sum(output is None or _has_failed(output[0], observed) for output in outputs)
            for output in filter(None, outputs) if are_new else ():
                _require_rows(output[0], len(own))
            stacked.append(_stacked(outputs, (observed, {})))
        notes = [f"{failed:,} of the simulations failed, and their data hold NaN or infinities."] * bool(failed)
        if rows.groups is None:
            return Simulated(stacked[0][0], notes, stacked[0][1])
        data, latent = zip(*stacked, strict=True)
        if any(own.keys() != latent[0].keys() for own in latent):
            raise InputError("Every simulation of one group failed.")
        together = {
            name: np.stack(parts, axis=1) if parts[0].ndim == 1 else _side_by_side(parts, places)
            for name, parts in ((name, [own[name] for own in latent]) for name in latent[0])
        }
        return Simulated(jax.tree.map(lambda *parts: _side_by_side(parts, places), *data), notes, together)
