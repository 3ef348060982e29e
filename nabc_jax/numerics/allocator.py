"""Hand freed memory back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """The GNU C library keeps what each thread has freed, which would add a third to a fit's peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        trim(0)
