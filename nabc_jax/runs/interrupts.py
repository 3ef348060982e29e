"""Ctrl-C that Python would drop."""

import _thread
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
