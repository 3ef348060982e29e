"""Where a host simulator's calls are made: in this process, on our own workers, or on a user's executor."""

import atexit
import os
import queue
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, Protocol

from ..errors import InputError, SimulatorError, describe
from .calls import Call, Outcomes, in_turn
from .packing import Function, packed, unpacked
from .pool import Pool, task_length

_TASK_SECONDS = 1.0  # an executor hands back whole tasks, so a run that is killed loses all of one
_BROKEN = (
    ' A worker died. Either the script lacks the guard `if __name__ == "__main__":`, which such a pool needs, or the '
    "simulator crashed. `workers=` in the place of `executor=` needs no guard, and outlives crashes."
)
_UNGUARDED = 'A process pool needs the guard `if __name__ == "__main__":` in its script. `workers=` needs none.'


class Caller(Protocol):
    """Makes calls, `count` at a time."""

    @property
    def count(self) -> int: ...

    def run(self, calls: list[Call]) -> Outcomes: ...

    def close(self) -> None: ...


def stays_here(timeout: float | None, executor: Any, workers: int | None) -> bool:
    """Whether the calls are made in this process."""
    return timeout is None and (isinstance(executor, ThreadPoolExecutor) or (executor is None and (workers or 1) == 1))


def caller_for(function: Function, timeout: float | None, executor: Any = None, workers: int | None = None) -> Caller:
    """Calls stay in this process unless something asks for another."""
    if executor is not None:
        return _OnExecutor(function, timeout, executor)
    if stays_here(timeout, None, workers):
        return _Here(function)
    return Pool(packed(function), workers or 1, timeout)


class _Here:
    count = 1

    def __init__(self, function: Function) -> None:
        self.function = function

    def run(self, calls: list[Call]) -> Outcomes:
        return in_turn(self.function, calls)

    def close(self) -> None:
        pass


@lru_cache(maxsize=4)
def _unpickled(function: bytes) -> Function:
    return unpacked(function)


_OWN = threading.local()


def _own_pool(function: bytes, timeout: float) -> Pool:
    """A worker for this thread of an executor, since no thread can be stopped itself. It ends with the process."""
    pool = getattr(_OWN, "pool", None)
    if pool is None or (pool.function, pool.timeout) != (function, timeout):
        if pool is not None:
            pool.close()
        pool = _OWN.pool = Pool(function, 1, timeout)
        atexit.register(pool.close)
    return pool


def _task(function: Function | bytes, timeout: float | None, calls: list[Call]) -> list[tuple[int, Any]]:
    if not isinstance(function, bytes):
        return list(in_turn(function, calls))
    return list(in_turn(_unpickled(function), calls) if timeout is None else _own_pool(function, timeout).run(calls))


class _OnExecutor:
    """A `concurrent.futures` executor or a Dask client, which stays the user's to close."""

    def __init__(self, function: Function, timeout: float | None, executor: Any) -> None:
        if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
            raise InputError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}.")
        pool: Any = executor
        unstarted = isinstance(executor, ProcessPoolExecutor) and not pool._processes
        if unstarted and pool._mp_context.get_start_method() == "fork":
            raise InputError(
                "This process pool would fork while JAX's threads run, which can deadlock: pass workers=N instead, or "
                'make it with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
            )
        self.executor, self.timeout, self.dask = pool, timeout, hasattr(executor, "scheduler_info")
        self.function = function if stays_here(timeout, executor, None) else packed(function)
        self._longest = 1  # calls in a task, by the pace so far

    @property
    def count(self) -> int:
        """A cluster may grow or shrink."""
        if self.dask:
            return max(sum(self.executor.nthreads().values()), 1)
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def run(self, calls: list[Call]) -> Outcomes:
        # A random task is not pure, and Dask would spend time hashing its arguments.
        options, futures, ended = {"pure": False} if self.dask else {}, {}, queue.SimpleQueue()
        length, began = min(task_length(len(calls), count := self.count), self._longest), time.monotonic()
        try:
            for start in range(0, len(calls), length):
                task = _Bound(self.function, self.timeout, calls[start : start + length])
                futures[start] = self.executor.submit(task, **options)
                futures[start].add_done_callback(lambda _, start=start: ended.put(start))
            while futures:
                try:
                    start = ended.get(timeout=0.1)  # a wait with no limit would not see Ctrl-C everywhere
                except queue.Empty:
                    continue
                outcomes = futures[start].result()
                del futures[start]
                yield from ((start + position, outcome) for position, outcome in outcomes)
            seconds = (time.monotonic() - began) * min(count, len(calls)) / max(len(calls), 1)
            self._longest = max(int(_TASK_SECONDS / max(seconds, 1e-6)), 1)
        except KeyboardInterrupt:
            for start, future in futures.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    yield from ((start + position, outcome) for position, outcome in future.result())
            raise
        except Exception as error:
            if "bootstrapping phase" in str(error):  # this process is a worker, which is running the script again
                raise SimulatorError(_UNGUARDED) from error
            hint = _BROKEN if isinstance(error, BrokenExecutor) else ""
            raise SimulatorError(f"The executor failed with {describe(error)}{hint}") from error
        finally:
            for future in futures.values():
                if not future.done():
                    future.cancel()

    def close(self) -> None:
        pass


class _Bound:
    """A task with its arguments inside, where Dask does not search them for its own keys."""

    def __init__(self, *args: Any) -> None:
        self.args = args

    def __call__(self) -> list[tuple[int, Any]]:
        return _task(*self.args)
