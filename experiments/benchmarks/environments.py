"""An environment of its own for each peer, made on first use."""

import shutil
import subprocess
import sys
from pathlib import Path

from ..study import OUTPUT

REQUIREMENTS = {
    "elfi": ("elfi==0.8.8", "matplotlib<3.9"),
    "pyabc": ("pyabc==0.13.0",),
    "sbi": ("sbi==0.28.0", "torch==2.13.0"),
}


def _base_python(tool: str) -> str:
    if tool != "elfi" or sys.version_info[:2] == (3, 11):
        return sys.executable
    found = shutil.which("python3.11")
    if found is None:
        raise SystemExit("ELFI needs Python 3.11: put python3.11 on the PATH.")
    return found


def python_of(tool: str) -> str:
    """The interpreter that has this tool. Ours is the present one."""
    if tool not in REQUIREMENTS:
        return sys.executable
    folder = OUTPUT / "environments" / tool
    python, stamp = Path(folder, "bin", "python"), folder / "installed"
    if not stamp.exists() or stamp.read_text() != " ".join(REQUIREMENTS[tool]):
        print(f"Installing {tool} in {folder}", file=sys.stderr)
        subprocess.run([_base_python(tool), "-m", "venv", "--clear", folder], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "--disable-pip-version-check", *REQUIREMENTS[tool]], check=True
        )
        stamp.write_text(" ".join(REQUIREMENTS[tool]))
    return str(python)
