"""Keep compiled programs on disk, so that a new process need not compile them again."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

_CACHE_BYTES = 256 * 2**20


def _prune(folder: Path) -> None:
    entries = sorted(((path.stat(), path) for path in folder.glob("*-cache")), key=lambda e: -e[0].st_mtime)
    total = 0
    for status, path in entries:
        total += status.st_size
        if total > _CACHE_BYTES:
            path.unlink()


def cache_folder() -> Path | None:
    """A folder for compiled programs, or None. JAX runs what it finds there, so it must be this user's alone."""
    try:
        root = os.environ.get("NABC_CACHE_DIR")
        if root == "":
            return None
        if root is None:
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            root = Path(home, "nabc_jax")
        folder = Path(root).expanduser().absolute() / "compiled"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            return None
    except (OSError, RuntimeError):
        return None
    with suppress(OSError):
        _prune(folder)
    return folder if os.access(folder, os.W_OK) else None


def enable_compilation_cache() -> Path | None:
    """Keep every program that JAX compiles from now on, in this process, on disk for later ones.

    A new process then fits a model that it has seen sooner, and to the same draws. The cache keeps up to 256 MB in
    `~/.cache/nabc_jax`, and is safe to delete. The variable `NABC_CACHE_DIR` moves it or, if empty, turns it off. If
    JAX has a cache already, its settings stay as they are.

    Returns:
        The folder; or None, if there is none that this user alone can write to.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) is not None:
        return Path(chosen) if chosen else None
    if (folder := cache_folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # JAX looks for a cache only once, and may have compiled already
    return folder
