"""Write a file whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError

PathLike = str | os.PathLike[str]


def _refusal(path: PathLike, cause: str) -> InputError:
    return InputError(f"Cannot write {os.fspath(path)}: {cause}.")


def _create_beside(path: PathLike) -> tuple[Path, Path]:
    """The file that `path` stands for, through any link, and a new empty file in its folder."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected the path of a file to write, not {path!r}.")
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        if not target.parent.is_dir():
            raise _refusal(path, f"the folder {target.parent} does not exist")
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(target.stat().st_mode):
                raise _refusal(path, "it is a folder" if target.is_dir() else "it is not a regular file")
            if not os.access(target, os.W_OK):
                raise _refusal(path, "the file is read-only")
        if os.fspath(path).endswith(("/", os.sep)):
            raise _refusal(path, "it names a folder")
        temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise _refusal(path, (error.strerror or str(error)).lower()) from None
    return target, temporary


def require_writable(path: PathLike) -> Path:
    """Raise `InputError` unless `atomic_path` could write `path`, and return it as an absolute path."""
    target, temporary = _create_beside(path)
    temporary.unlink()
    return target


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file, which replaces `path` only if the block succeeds.

    A file that is replaced keeps its permissions. The temporary name ends in `.tmp`, whatever `path` does.
    """
    target, temporary = _create_beside(path)
    try:
        with suppress(FileNotFoundError):
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        yield temporary
        _sync(temporary, os.O_RDWR)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # not every file system can sync a folder
        _sync(target.parent, os.O_RDONLY)
