"""Worker processes that can be stopped in the middle of a call.

Each is a fresh Python that imports the simulator alone, so a script needs no main guard. It answers call by call, so a
call that hangs or crashes is known, and costs no other. The usual pools give up one of these: they run the user's
script again, or lose every task when one worker dies.
"""

import math
import pickle
import queue
import time
from collections import deque

from ..errors import SimulatorError
from .calls import Call, Failure, Outcomes, Status
from .process import Worker

_STARTING_SECONDS = 300.0  # to import what the simulator needs
_TASKS_PER_WORKER = 8  # enough that the workers finish a batch together, few enough that sending them is cheap


def task_length(calls: int, workers: int) -> int:
    """How many of these calls to send a worker at once."""
    return max(calls // (_TASKS_PER_WORKER * workers), 1)


class Pool:
    """Up to `count` workers, started when they are first needed. `timeout` is in seconds a call."""

    def __init__(self, function: bytes, count: int, timeout: float | None) -> None:
        self.function, self.count, self.timeout = function, count, timeout or math.inf
        self._workers: list[Worker] = []
        self._inbox: queue.SimpleQueue[tuple[Worker, bytes | None]] = queue.SimpleQueue()

    def close(self) -> None:
        """End every worker at once."""
        while self._workers:
            self._workers.pop().kill()

    def _dismiss(self, worker: Worker) -> None:
        self._workers.remove(worker)
        worker.kill()

    def _hand_out(self, calls: list[Call], waiting: deque[int]) -> None:
        while waiting and len(self._workers) < self.count:
            self._workers.append(Worker(self.function, self._inbox))
        for worker in self._workers:
            if waiting and worker.ready and not worker.owed:
                length = min(task_length(len(calls), self.count), -(-len(waiting) // self.count))
                worker.owed.extend(waiting.popleft() for _ in range(length))
                worker.since = time.monotonic()
                worker.tell(pickle.dumps([calls[position] for position in worker.owed]))

    def _next(self) -> tuple[Worker, bytes | Status]:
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
