"""Host simulators: run in this process or on an executor, then scored in float64 by one compiled function."""

import os
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from typing import Any

import cloudpickle
import jax
import numpy as np

from ..errors import InputError, SimulatorError, describe
from ..host import Failure, plain_theta, simulate_many
from ..numerics.rows import in_chunks, length, take
from ..problem.observed import as_arrays
from ..problem.prior import Theta
from ..problem.simulator import probe_theta
from ..problem.target import Target, Values
from . import streams
from .backend import Backend, Batch, Scored, status_of

_TASKS_PER_WORKER = 8  # enough that the workers finish a batch together, few enough that sending them is cheap


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scheduler_info")


def _workers(executor: Any) -> int:
    if executor is None:
        return 1
    if _is_dask(executor):
        return max(sum(executor.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _require_executor(executor: Any) -> None:
    if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}.")
    pool: Any = executor
    unstarted = isinstance(executor, ProcessPoolExecutor) and not pool._processes
    if unstarted and pool._mp_context.get_start_method() == "fork":
        raise InputError(
            "This process pool would fork while JAX's threads run, which can deadlock: make it with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


class HostBackend(Backend):
    """Workers run the simulator alone. Extractors and tests run here, so no result depends on the executor."""

    period, most_simulations, eagerness = 1.5, 2e5, 0.25

    def __init__(self, target: Target, executor: Any, batch_size: int | None) -> None:
        super().__init__(target)
        self.executor, self._function = executor, target.simulator.function
        if executor is not None:
            _require_executor(executor)
            if not isinstance(executor, ThreadPoolExecutor):
                try:
                    self._function = cloudpickle.dumps(target.simulator.function)
                except Exception as error:
                    raise InputError(f"The simulator cannot be sent to workers: {describe(error)}") from error
        self.smallest = _workers(executor)
        self.largest = batch_size or max(min(2**22 // target.footprint, 4096), self.smallest)
        self._chunk = min(64, max(2**16 // target.footprint, 1))

    def _data(self, stream: list[int], index: np.ndarray, theta: Theta) -> Iterator[Any]:
        """Each simulation in order. Closing the iterator cancels the work that is left."""
        if self.executor is None:
            yield from simulate_many(self._function, stream, self.target.size, index, theta)
            return
        self.smallest = _workers(self.executor)  # a cluster may grow or shrink
        # A random task is not pure, and Dask would spend time hashing its arguments.
        options = {"pure": False} if _is_dask(self.executor) else {}
        parts = np.array_split(np.arange(len(index)), min(len(index), _TASKS_PER_WORKER * self.smallest))
        futures = []
        try:
            for part in parts:
                draws = self.target.prior.in_order(take(theta, part))
                task = (self._function, stream, self.target.size, index[part], draws)
                futures.append(self.executor.submit(simulate_many, *task, **options))
            for future in futures:
                yield from future.result()
        except Exception as error:
            hint = " A worker died; the simulator may have crashed it." if isinstance(error, BrokenExecutor) else ""
            raise SimulatorError(f"The executor failed with {describe(error)}{hint}") from error
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()

    def _simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None) -> Batch:
        theta = self.target.prior.in_order(self.draw_prior(stream, index) if theta is None else theta)
        simulations: list[Values] = []
        error = None
        with closing(self._data(stream.tolist(), index, theta)) as results:  # pyright: ignore[reportArgumentType]
            for data in results:
                if isinstance(data, Failure):
                    error = data.error()
                    break
                try:
                    with jax.enable_x64(True):
                        simulations.append(self.target.values(as_arrays(data)))
                except InputError as cause:
                    error = InputError(f"At {plain_theta(theta, len(simulations))}: {cause}")
                    break
        values = jax.tree.map(lambda *leaves: np.stack(leaves), *simulations) if simulations else {}
        status = status_of(values) if simulations else np.zeros(0, np.int8)
        return Batch(*take((index, theta), slice(len(simulations))), values, status, error)

    def _score(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Scored:
        batch = self._simulate(stream, index, theta)
        if not len(batch.index):
            return Scored(None, batch.error)
        score = self.target.program("score", lambda: jax.vmap(self.target.score, (0, None)))
        with jax.enable_x64(True):
            rows = in_chunks(lambda part: score(part, references), batch.values, self._chunk)
        rows |= {"index": batch.index, "theta": batch.theta, "values": batch.values}
        if self.target.smooth:
            own = ([*stream.tolist(), number, *streams.HOST_UNIFORM] for number in batch.index.tolist())
            rows["uniform"] = np.array([np.random.default_rng(seed).random() for seed in own])
        return Scored(rows, batch.error)

    def probe(self, draws: Theta) -> list[Any]:
        """At the problem's own first probes, where the simulator is known to end."""
        found = []
        for number in range(length(draws)):
            batch = self._simulate(np.array([0]), np.array([number]), probe_theta(self.target.prior, number))
            with jax.enable_x64(True):
                values = take(batch.values, 0)
                found.append((values, self.target.distances(values)) if values else None)
        return found
