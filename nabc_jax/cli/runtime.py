"""Settings of JAX that a command may change and a library may not."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CACHE_BYTES = 256 * 2**20


def usable_cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """The cores that this process may run on, within any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, quota_file.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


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


def start_jax(devices: int | None = None) -> None:
    """Give JAX a device for each core, up to `devices`, and a compilation cache. The user's own JAX settings win."""
    import jax

    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        with suppress(RuntimeError):  # JAX has started, because a program called `main`
            jax.config.update("jax_num_cpu_devices", min(usable_cores(), devices or math.inf))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


@contextmanager
def precision(x64: bool) -> Iterator[None]:
    """Turn float64 on if asked, for every thread, which `jax.enable_x64` would not do."""
    import jax

    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", x64 or before)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)
