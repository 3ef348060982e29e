"""Worker processes that can be stopped in the middle of a call.

Each is a fresh Python that imports the simulator alone, so a script needs no main guard. It answers call by call, so a
call that hangs or crashes is known, and costs no other. The usual pools give up one of these: they run the user's
script again, or lose every task when one worker dies.
"""

import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from ..errors import InputError, SimulatorError, describe
from .calls import Call, Failure, Outcomes, Status
from .worker import listen, send

_START = "import sys; sys.path[:] = sys.argv[1:]; from nabc_jax.host.worker import serve; serve()"
_STARTING_SECONDS = 300.0  # to import what the simulator needs
_TASKS_PER_WORKER = 8  # enough that the workers finish a batch together, few enough that sending them is cheap


def packed(function: Callable[..., Any]) -> bytes:
    """The simulator, for another process."""
    # In a process that multiprocessing spawned, the user's script has this name, which no other process can import.
    if getattr(script := sys.modules.get("__mp_main__"), "__name__", "") == "__mp_main__":
        cloudpickle.register_pickle_by_value(script)
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(f"The simulator cannot be sent to workers: {describe(error)}") from error


def task_length(calls: int, workers: int) -> int:
    """How many of these calls to send a worker at once."""
    return max(calls // (_TASKS_PER_WORKER * workers), 1)


class _Worker:
    """`owed` are the positions of the calls that it has been sent and has not answered, in order."""

    def __init__(self, function: bytes, inbox: "queue.SimpleQueue[Any]") -> None:
        command = [sys.executable, "-c", _START, *map(str, sys.path), str(Path(__file__).parents[2])]
        # In a session of its own it gets no Ctrl-C from the terminal, and can be killed with all that it started.
        self.process: Any = subprocess.Popen(command, stdin=-1, stdout=-1, start_new_session=True)
        self.owed: deque[int] = deque()
        self.ready, self.since = False, time.monotonic()

        def deliver(message: bytes | None) -> None:
            self.since = time.monotonic()
            inbox.put((self, message))

        def converse() -> None:
            self.tell(function)
            listen(self.process.stdout, deliver)

        threading.Thread(target=converse, daemon=True).start()

    def tell(self, message: bytes) -> None:
        with suppress(OSError, ValueError):  # if it has died, its listener says so
            send(self.process.stdin, message)

    def kill(self) -> None:
        with suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL) if hasattr(os, "killpg") else self.process.kill()
        self.process.wait()
        with suppress(OSError):
            self.process.stdin.close()


class Pool:
    """Up to `count` workers, started when they are first needed. `timeout` is in seconds a call."""

    def __init__(self, function: bytes, count: int, timeout: float | None) -> None:
        self.function, self.count, self.timeout = function, count, timeout or math.inf
        self._workers: list[_Worker] = []
        self._inbox: queue.SimpleQueue[tuple[_Worker, bytes | None]] = queue.SimpleQueue()

    def close(self) -> None:
        """End every worker at once."""
        while self._workers:
            self._workers.pop().kill()

    def _dismiss(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.kill()

    def _hand_out(self, calls: list[Call], waiting: deque[int]) -> None:
        while waiting and len(self._workers) < self.count:
            self._workers.append(_Worker(self.function, self._inbox))
        for worker in self._workers:
            if waiting and worker.ready and not worker.owed:
                length = min(task_length(len(calls), self.count), -(-len(waiting) // self.count))
                worker.owed.extend(waiting.popleft() for _ in range(length))
                worker.since = time.monotonic()
                worker.tell(pickle.dumps([calls[position] for position in worker.owed]))

    def _next(self) -> tuple[_Worker, bytes | Status]:
        """The next answer of a living worker, or why one will give no more."""
        while True:
            now = time.monotonic()
            limits = (
                (w, self.timeout if w.ready else _STARTING_SECONDS) for w in self._workers if w.owed or not w.ready
            )
            late = next((worker for worker, limit in limits if now - worker.since > limit), None)
            try:
                worker, message = self._inbox.get(late is None, min(self.timeout / 10, 0.1))
            except queue.Empty:
                if late is not None:
                    return late, Status.TIMED_OUT
            else:
                if worker in self._workers:
                    return worker, Status.LOST if message is None else message

    def run(self, calls: list[Call]) -> Outcomes:
        """Each outcome as it comes. Every call before the first `Failure` is made."""
        waiting, needed = deque(range(len(calls))), len(calls)
        try:
            while waiting or any(worker.owed and worker.owed[0] < needed for worker in self._workers):
                self._hand_out(calls, waiting)
                worker, message = self._next()
                outcome = message if isinstance(message, Status) else pickle.loads(message)
                if not worker.ready:
                    if outcome is not None:
                        self._dismiss(worker)
                        cause = "it ended or hung while importing." if isinstance(outcome, Status) else outcome
                        raise SimulatorError(f"A worker could not load the simulator: {cause}")
                    worker.ready = True
                    continue
                position = worker.owed.popleft() if worker.owed else None
                if isinstance(message, Status):
                    self._dismiss(worker)
                    waiting = deque(sorted(at for at in (*worker.owed, *waiting) if at < needed))
                if position is not None:
                    if isinstance(outcome, Failure):
                        needed = min(needed, position)
                        waiting = deque(at for at in waiting if at < needed)
                    yield position, outcome
        finally:
            for worker in [worker for worker in self._workers if worker.owed]:
                self._dismiss(worker)
