"""Ctrl-C that Python would drop, and SIGTERM in the place of Ctrl-C."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.02  # in seconds, for the finaliser to end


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
        timers.append(threading.Timer(_DELAY, _thread.interrupt_main))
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

    Only the first does, since a job's processes often get two. One that comes after `hold` waits for the context's
    end, and then ends the process as it would have.
    """

    def __enter__(self) -> "Sigterm":
        self._held = self._seen = self._waiting = False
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
        first, self._seen = not self._seen, True
        self._waiting |= first and self._held
        if first and not self._held:
            raise KeyboardInterrupt

    def hold(self) -> None:
        """The run has ended, and must not be stopped while it saves."""
        self._held = True

    def __exit__(self, *_: object) -> None:
        if self._ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if self._waiting:
            signal.raise_signal(signal.SIGTERM)
