"""Keep a file to one writer."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from zlib import crc32


class InUse(Exception):
    """Another thread or process holds the lock."""


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock on `path`, or raise `InUse`. The system frees it if the process is killed.

    Where the file system has no such locks, the block runs without: a mere marker file would outlast a killed run.
    """
    from filelock import FileLock, Timeout

    marker = path.with_name(f".{path.name[:40]}.{crc32(path.name.encode(errors='replace')):08x}.lock")
    lock = FileLock(marker, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InUse from None
    except (OSError, NotImplementedError):
        lock = None
    try:
        yield
    finally:
        with suppress(OSError):  # before the release: filelock turns down a file that has lost its name
            marker.unlink()
        if lock is not None:
            lock.release()
