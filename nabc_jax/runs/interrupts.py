"""Ctrl-C that Python would drop, and SIGTERM in the place of Ctrl-C."""

import _thread
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.02  # in seconds, for the finaliser to end
_ECHO = 1.0  # seconds within which a second SIGTERM repeats the first, as a job's processes often get two


class _Terminated(KeyboardInterrupt):
    """SIGTERM."""


@contextmanager
def kept_interrupts() -> Iterator[None]:
    """Ctrl-C during a garbage collection is raised in a finaliser or a callback, where it is ignored. Raise it anew."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, timers = sys.unraisablehook, []

    def hook(unraisable: Any) -> None:
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            return before(unraisable)
        delay, number = (_ECHO, signal.SIGTERM) if unraisable.exc_type is _Terminated else (0.0, signal.SIGINT)
        timers.append(threading.Timer(delay + _DELAY, _thread.interrupt_main, (number,)))
        timers[-1].start()

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = before
        for timer in timers:
            timer.cancel()


class Sigterm:
    """Within this context SIGTERM raises `KeyboardInterrupt`, unless the program has a use of its own for it.

    If the first comes after `hold`, it waits for the context's end, and then ends the process as it would have.
    """

    def __enter__(self) -> "Sigterm":
        self._held, self._waiting, self._raised = False, False, -math.inf
        main = threading.current_thread() is threading.main_thread()
        self._ours = main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        if self._ours:
            self._process = os.getpid()
            signal.signal(signal.SIGTERM, self._handle)
        return self

    def _handle(self, *_: Any) -> None:
        if os.getpid() != self._process:  # a child that the simulator forked, and now wants to end
            self._waiting = True
            return self.__exit__()
        if self._held:
            self._waiting = self._raised == -math.inf
        elif time.monotonic() > self._raised + _ECHO:
            self._raised = time.monotonic()
            raise _Terminated

    def hold(self) -> None:
        """The run has ended, and must not be stopped while it saves."""
        self._held = True

    def __exit__(self, *_: object) -> None:
        if self._ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if self._waiting:
            signal.raise_signal(signal.SIGTERM)
