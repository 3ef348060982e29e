"""One worker process: how it starts, how its death is seen, and how it ends with all that it started."""

import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from .worker import listen, send

_START = "import sys; sys.path[:] = sys.argv[1:]; from nabc_jax.host.worker import serve; serve()"
# A worker that is stuck in C cannot see its parent go. This shell can, as its input ends, and kills the worker's group.
_GUARD = 'trap "" HUP INT TERM; read line; kill -s KILL -- "-$0" 2>/dev/null'
_GRACE = 3.0  # seconds for a SIGTERM that ended a worker to reach this process too, as a cluster's does


class Worker:
    """`owed` are the positions of the calls that it has been sent and has not answered, in order.

    The inbox gets each of its answers, and then None once it has died.
    """

    def __init__(self, function: bytes, inbox: "queue.SimpleQueue[Any]") -> None:
        command = [sys.executable, "-c", _START, *map(str, sys.path), str(Path(__file__).parents[2])]
        # In a session of its own it gets no Ctrl-C from the terminal, and can be killed with all that it started.
        self.process: Any = subprocess.Popen(command, stdin=-1, stdout=-1, start_new_session=True)
        self._guard: Any = None
        with suppress(OSError):  # Windows has no such shell
            guard = ["/bin/sh", "-c", _GUARD, str(self.process.pid)]
            self._guard = subprocess.Popen(guard, stdin=-1, stdout=subprocess.DEVNULL, start_new_session=True)
        self.owed: deque[int] = deque()
        self.ready, self.since = False, time.monotonic()
        self._inbox, self._killed = inbox, threading.Lock()
        self._listener = threading.Thread(target=self._converse, args=(function,), daemon=True)
        self._listener.start()
        threading.Thread(target=self._watch, daemon=True).start()

    def _converse(self, function: bytes) -> None:
        def deliver(message: bytes | None) -> None:
            if message is not None:
                self.since = time.monotonic()
                self._inbox.put((self, message))

        self.tell(function)
        listen(self.process.stdout, deliver)

    def _watch(self) -> None:
        """A child that it forked may keep its pipe open, so the process is watched as well."""
        while self._listener.is_alive() and self.process.poll() is None:
            self._listener.join(0.1)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(0.5)
        self._kill_all()
        self._listener.join(1.0)  # for its last answers
        if self.process.returncode == -signal.SIGTERM:  # if the whole job is ending, its call has not failed
            time.sleep(_GRACE)
        self._inbox.put((self, None))

    def tell(self, message: bytes) -> None:
        """Send it a message. If it has died, the inbox will say so."""
        with suppress(OSError, ValueError):
            send(self.process.stdin, message)

    def _kill_all(self) -> None:
        if not self._killed.acquire(blocking=False):  # only once, as its number may later be another's
            return
        with suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(self.process.pid, signal.SIGKILL)
            elif self.process.poll() is None:
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(self.process.pid)], capture_output=True)

    def kill(self) -> None:
        """End it at once, with every program that it started."""
        self._kill_all()
        for process in filter(None, (self._guard, self.process)):
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()
