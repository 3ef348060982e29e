"""The package as an earlier commit had it."""

import hashlib
import io
import subprocess
import tarfile
from pathlib import Path

from ..study import OUTPUT

_ROOT = Path(__file__).parents[2]


def package_of(commit: str) -> Path:
    """Unpack that commit's `nabc_jax`, and give its folder."""
    archive = subprocess.run(["git", "archive", commit, "nabc_jax"], cwd=_ROOT, check=True, capture_output=True).stdout
    folder = OUTPUT / "scoreboard" / "packages" / hashlib.sha256(archive).hexdigest()[:10]
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder / "nabc_jax"
