"""Host simulators: called here or on workers, then measured and scored here, in float64."""

from collections.abc import Iterator
from contextlib import closing

import jax
import numpy as np
from jaxtyping import PyTree

from ..arguments import Executor
from ..errors import InputError, Interrupted, SimulatorError
from ..host.batched import Batched, merged
from ..host.callers import caller_for, stays_here
from ..host.calls import Call, Failure, Status, is_refusal, plain_rows, spelled
from ..host.trial import DIFFERENT, tried_caller
from ..numerics.rows import in_chunks, length, take
from ..problem.priors.prior import Theta
from ..problem.simulators.simulator import probe_theta
from ..problem.targets.target import Target, TooFew, Values
from ..user_types import UserData, UserSimulator
from . import streams
from .backend import Backend, Batch, Scored, status_of
from .journal import Journal

_DOUBLINGS = 10  # of a simulation whose output is too short, before it counts as failed
_LARGEST_SIZE = 2**24
_MEASURED = "(measured)"  # with the next, the keys of a call whose output is recorded
_OUTPUT = "(output)"
_CALLS_PER_WORKER = 16  # in a batch at least, so that one slow call does not leave the others idle


class _Proposal:
    """One proposal's calls so far. It is finished once it has a `status`."""

    def __init__(self, seed: list[int], theta: dict[str, PyTree]) -> None:
        self.seed, self.theta = seed, theta
        self.parts: list[PyTree] = []  # what was measured of each call, a `Status`, or None while it is awaited
        self.awaited = self.calls = 0
        self.shortfalls: list[int] = []  # the values given by each try that gave too few
        self.status: Status | None = None
        self.values: Values | None = None
        self.output: PyTree | None = None  # of its last call, if that is recorded

    def next_calls(self, target: Target) -> list[Call]:
        """Output that was too short is made again at twice the size, or else joined by as many calls again.

        The generator starts afresh, so a simulator that draws in order only extends what it gave. A new generator would
        favour the data sets that happen to be long enough.
        """
        size = target.size and target.size << len(self.shortfalls)
        if size:
            self.parts = []
        first = len(self.parts)
        self.awaited = first or target.calls
        self.parts += [None] * self.awaited
        self.calls += self.awaited
        seeds = ([*self.seed, call, streams.HOST_CALL] if call else self.seed for call in range(first, len(self.parts)))
        return [Call(seed, self.theta, size) for seed in seeds]

    def settle(self, target: Target, repeatable: bool) -> None:
        """Finish, unless the calls gave too few values and more may help. A longer call must be `repeatable`."""
        failed = [part for part in self.parts if isinstance(part, Status)]
        try:
            self.values = target.gathered([None if isinstance(part, Status) else part for part in self.parts])
            self.status = max(failed, default=Status.OK)
        except TooFew as short:
            if target.size and not repeatable:
                raise InputError(f"{short} A batched simulator is not called again for more: raise `size`.") from None
            self.shortfalls.append(short.given)
            if len(self.shortfalls) > _DOUBLINGS or (target.size or 1) << len(self.shortfalls) > _LARGEST_SIZE:
                if short.given and len(set(self.shortfalls)) == 1:
                    raise
                self.status = Status.NOT_FINITE


class HostBackend(Backend):
    """Workers run the simulator alone. Extractors and tests run here, so no result depends on the workers.

    A batched simulator draws for many proposals from one generator. Its batches therefore depend on no clock and on no
    count of workers, and one that is interrupted gives nothing, so that a resumed run asks for the same again.
    """

    period, most_simulations, eagerness, patience = 1.5, 2e5, 0.25, 1000
    probe_calls = 16

    def __init__(self, target: Target, executor: Executor, workers: int | None, batch_size: int | None) -> None:
        super().__init__(target)
        simulator: UserSimulator = target.simulator
        self._batched = simulator.function if isinstance(simulator.function, Batched) else None
        self._function = simulator.function if self._batched is None else self._batched.many
        self.share_of_need = 0.5 if self._batched is None else 1.0  # a batched simulator's draws depend on the batches
        self._place, self._batch_size = (simulator.timeout, executor, workers), batch_size
        self._caller, self._tried = caller_for(self._function, *self._place), stays_here(*self._place)
        self.journal: Journal | None = None  # that a checkpoint gives it
        self.notes: list[str] = []  # warnings
        self._fit()

    def _fit(self) -> None:
        count, target = self._caller.count if self._batched is None else 1, self.target
        self.smallest = -(-count // target.calls)
        most = 4096 if self._batched is None else max(4096, _CALLS_PER_WORKER * self._batched.rows)
        self.largest = self._batch_size or max(min(2**22 // target.footprint, most), self.smallest)
        self._least = -(-_CALLS_PER_WORKER * count // target.calls) if count > 1 else 1

    def batch_size(self, wanted: float) -> int:
        self._fit()
        if self._batched is not None:
            return int(np.clip(np.ceil(wanted), 1, self.largest))
        return max(super().batch_size(wanted), int(min(self._least, wanted, self.largest)))

    def for_target(self, target: Target, batch_size: int | None) -> Backend:
        self.target, self._affordable = target, 0.0
        return self

    def close(self) -> None:
        self._caller.close()

    def _measured(self, data: UserData) -> PyTree:
        if isinstance(data, Status) or data is None:
            return data or Status.NOT_FINITE
        with jax.enable_x64(True):
            return self.target.measure(data)

    def _kept(self, data: UserData) -> PyTree:
        """What is measured of one call, with its output beside that if outputs are recorded."""
        measured = self._measured(data)
        if self.recorder is None or isinstance(measured, Status):
            return measured
        return {_MEASURED: measured, _OUTPUT: self.recorder(data)}

    def _same(self, first: UserData, second: UserData) -> bool:
        """Whether two outputs of the simulator agree, to the rounding that another count of threads may bring."""

        def leaves(data: UserData) -> list[PyTree]:
            data = data[0] if self._batched is not None and data else data
            try:
                return [] if is_refusal(data) else jax.tree.leaves(self._measured(data))
            except InputError:
                return []

        def close(a: np.ndarray, b: np.ndarray) -> bool:
            spread = np.std(a[np.isfinite(a)]) if np.isfinite(a).any() else 0.0
            return a.shape == b.shape and np.allclose(a, b, 1e-6, 1e-6 * spread, equal_nan=True)

        ours, theirs = ([np.asarray(leaf, float) for leaf in leaves(data)] for data in (first, second))
        return len(ours) == len(theirs) and all(map(close, ours, theirs))

    def _try_workers(self) -> None:
        """Before the first call in another process, make sure that it runs the same simulator."""
        if self._tried or (call := getattr(self.target.simulator, "sound", None)) is None:
            return
        call = call._replace(size=self.target.size)
        call, (timeout, executor, _) = call if self._batched is None else merged([call]), self._place
        self._caller, same = tried_caller(
            self._function, timeout, lambda function: caller_for(function, *self._place), call, self._same
        )
        if not same and executor is None:
            raise SimulatorError(DIFFERENT)
        # Other machines may round differently, which a chaotic model magnifies, so that is no ground for refusal.
        self._tried, self.notes = True, [] if same else [f"{DIFFERENT} If only its rounding differs, all is well."]

    def _outcomes(self, calls: list[Call]) -> Iterator[tuple[int, PyTree, bool]]:
        """Each call's position, its outcome, and whether that is an earlier run's, and so measured already."""
        rows, groups = 1 if self._batched is None else self._batched.rows, []
        for start in range(0, len(calls), rows):
            group = range(start, min(start + rows, len(calls)))
            if self.journal and (parts := self.journal.take(calls[start : group.stop])):
                yield from ((position, part, True) for position, part in zip(group, parts, strict=True))
            else:
                groups.append(group)
        if not groups:
            return
        self._try_workers()
        orders = [calls[x.start] if self._batched is None else merged(calls[x.start : x.stop]) for x in groups]
        with closing(self._caller.run(orders)) as outcomes:  # pyright: ignore[reportArgumentType]
            for at, outcome in outcomes:
                apart = self._batched is not None and isinstance(outcome, list)
                each: PyTree = outcome if apart else [outcome] * len(groups[at])
                yield from ((position, own, False) for position, own in zip(groups[at], each, strict=True))

    def _call(self, proposals: list[_Proposal]) -> tuple[int, BaseException | None]:
        """Make each proposal's next calls. Returns how many proposals precede the first error, and that error."""
        places, calls, sound, error = [], [], len(proposals), None
        for row, proposal in enumerate(proposals):
            calls += (own := proposal.next_calls(self.target))
            places += [(row, part) for part in range(len(proposal.parts) - len(own), len(proposal.parts))]
        with closing(self._outcomes(calls)) as outcomes:  # pyright: ignore[reportArgumentType]
            for position, outcome, known in outcomes:
                row, part = places[position]
                if row >= sound:
                    continue
                proposal = proposals[row]
                try:
                    if isinstance(outcome, Failure):
                        raise outcome.error()
                    kept = outcome if known else self._kept(outcome)
                    if self.journal is not None and not known:
                        self.journal.add(calls[position], kept)
                    is_recorded = isinstance(kept, dict) and _OUTPUT in kept
                    proposal.parts[part] = kept[_MEASURED] if is_recorded else kept
                    proposal.output = kept[_OUTPUT] if is_recorded else None
                    proposal.awaited -= 1
                    if not proposal.awaited:
                        proposal.settle(self.target, self._batched is None)
                except (SimulatorError, InputError) as cause:
                    sound = row
                    error = InputError(f"At {proposal.theta}: {cause}") if isinstance(cause, InputError) else cause
                if error is not None and not any(earlier.awaited for earlier in proposals[:sound]):
                    break
        return sound, error

    def _finished(self, proposals: list[_Proposal]) -> tuple[list[int], BaseException | None]:
        """The positions of those that count: all before the first error, or at Ctrl-C all that had finished."""
        rows, end, error = list(range(len(proposals))), len(proposals), None
        try:
            while rows:
                sound, cause = self._call([proposals[row] for row in rows])
                end, error = (end, error) if cause is None else (rows[sound], cause)
                rows = [row for row in rows if row < end and proposals[row].status is None]
        except KeyboardInterrupt:
            waiting = next((proposal for proposal in proposals if proposal.status is None), None)
            error = Interrupted(waiting and f"The simulation at {spelled(waiting.theta)} had not finished.")
            end = end if self._batched is None else 0
        except SimulatorError as cause:  # of the workers themselves
            end, error = next((row for row in rows if proposals[row].status is None), end), cause
        return [row for row in range(end) if proposals[row].status is not None], error

    def _simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None) -> Batch:
        theta = self.target.prior.in_order(self.draw_prior(stream, index) if theta is None else theta)
        seeds = ([*stream.tolist(), number] for number in index.tolist())
        proposals = [_Proposal(*pair) for pair in zip(seeds, plain_rows(theta), strict=True)]
        rows, error = self._finished(proposals)
        if self.journal is not None and error is None:
            self.journal.handed_over()
        blank, done = self.target.blank(), [proposals[row] for row in rows]
        values = {
            name: [
                np.array([(x.values or blank)[name][at] for x in done]).reshape(-1, *leaf.shape)
                for at, leaf in enumerate(leaves)
            ]
            for name, leaves in blank.items()
        }
        status = np.maximum(status_of(values), np.array([x.status for x in done], np.int8))
        calls = np.array([x.calls for x in done], int)
        index, made = take((index, theta), np.array(rows, int))
        outputs = None if self.recorder is None else [x.output for x in done]
        return Batch(index, made, values, status, calls, error, outputs)

    def _score(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> Scored:
        batch, target = self._simulate(stream, index, theta), self.target
        if not len(batch.index):
            return Scored(None, batch.error)
        score = target.program("score", lambda: jax.vmap(target.score, (0, None)))
        with jax.enable_x64(True):
            rows = in_chunks(
                lambda part: score(part, references), batch.values, min(64, max(2**16 // target.footprint, 1))
            )
        rows |= {part: getattr(batch, part) for part in ("index", "theta", "values", "status", "calls")}
        if target.smooth:
            own = ([*stream.tolist(), number, *streams.HOST_UNIFORM] for number in batch.index.tolist())
            rows["uniform"] = np.array([np.random.default_rng(seed).random() for seed in own])
        return Scored(rows, batch.error)

    def probe(self, draws: Theta) -> list[PyTree]:
        """At the problem's own first probes, where the simulator is known to end."""
        found = []
        self._try_workers()
        for number in range(length(draws)):
            batch = self._simulate(np.array([0]), np.array([number]), probe_theta(self.target.prior, number))
            if isinstance(batch.error, KeyboardInterrupt):
                raise batch.error
            values = take(batch.values, 0) if list(batch.status) == [Status.OK] else None
            with jax.enable_x64(True):
                found.append(values and (values, self.target.distances(values)))
        return found
