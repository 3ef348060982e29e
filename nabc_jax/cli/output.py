"""Where a command's output goes."""

import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..results.text import printable
from ..storage.atomic import require_writable

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import PyTree


def tell(message: str) -> None:
    """One line on standard error."""
    print(printable(message), file=sys.stderr)


def _strict(value: "PyTree") -> "PyTree":
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: dict[str, "PyTree"]) -> None:
    """One object on standard output, with null for what is not finite."""
    print(json.dumps(_strict(value), allow_nan=False, indent=2))


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep standard output free of whatever a user's model, or a program that it starts, prints."""
    stdout = sys.stdout
    stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        if "ctypes" in sys.modules and os.name == "posix":  # C and Fortran code has a buffer of its own
            sys.modules["ctypes"].CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def require_output(path: Path, *inputs: Path | str) -> None:
    """Refuse, before any work, a path that cannot be written or that is one of the inputs by any name."""
    target = require_writable(path)
    for source in inputs:
        with suppress(OSError):
            if target.samefile(source):
                raise InputError(f"Writing {path} would overwrite the input {source}, so choose another name.")


def require_outputs(out: Path | None, checkpoint: Path | None, *inputs: Path | str) -> None:
    """The same for `--out` and `--checkpoint`, which must differ."""
    outputs = [path for path in (out, checkpoint) if path is not None]
    for path in outputs:
        require_output(path, *inputs)
    if len({os.path.realpath(path.expanduser()) for path in outputs}) < len(outputs):
        raise InputError("--out and --checkpoint must be different files.")


def write_table(columns: Mapping[str, "np.ndarray"], out: Path | None) -> None:
    """Write columns as CSV: to a file, and say so, or else to standard output."""
    from ..tables.writing import save_columns, write_columns

    if out is None:
        write_columns(columns, sys.stdout)
        return
    save_columns(columns, out)
    tell(f"Wrote {len(next(iter(columns.values()))):,} rows to {out}.")
