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
from typing import Self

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
    before = sys.unraisablehook
    timers: list[threading.Timer] = []

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            return before(unraisable)
        terminated = unraisable.exc_type is _Terminated
        delay = _ECHO + _DELAY if terminated else _DELAY  # or the signal would be taken for an echo
        number = signal.SIGTERM if terminated else signal.SIGINT
        timers.append(threading.Timer(delay, _thread.interrupt_main, (number,)))
        timers[-1].start()

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = before
        for timer in timers:
            timer.cancel()


class Sigterm:
    """A context in which SIGTERM raises `KeyboardInterrupt`, unless the program has a use of its own for it.

    After `hold` it raises nothing, so that the run returns its result. `came_late` says that the first one came then.
    """

    def __init__(self) -> None:
        self.came_late = False
        self._held = False
        self._raised_at = -math.inf
        self._ours = False
        self._process = os.getpid()

    def __enter__(self) -> Self:
        main = threading.current_thread() is threading.main_thread()
        self._ours = main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        if self._ours:
            signal.signal(signal.SIGTERM, self._handle)
        return self

    def _handle(self, *_: object) -> None:
        if os.getpid() != self._process:  # a child that the simulator forked, and now wants to end
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
        elif self._held:
            self.came_late = self._raised_at == -math.inf
        elif time.monotonic() > self._raised_at + _ECHO:
            self._raised_at = time.monotonic()
            raise _Terminated

    def hold(self) -> None:
        """Let no SIGTERM stop the run from here on: it has ended, and has only to save its state and return."""
        self._held = True

    def __exit__(self, *_: object) -> None:
        if self._ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
