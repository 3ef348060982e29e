"""Start a program of `rivals` in its tool's environment, and read what it saved."""

import json
import os
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .environments import python_of
from .measure import cores, seconds
from .rivals.common import Task

_ROOT = Path(__file__).parents[2]


def launch(
    tool: str, task: Task, folder: Path, limit: float = 1800, environment: dict[str, str] | None = None
) -> dict[str, Any]:
    """Run one tool's program, with no JAX settings but a device for each core. Python may keep its bytecode."""
    path, program = folder / "task.json", tool.split()[-1]
    path.write_text(json.dumps(task | {"cores": cores()}))
    own = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PYTHONDONTWRITE"))}
    own |= {"JAX_NUM_CPU_DEVICES": str(cores()), "OMP_NUM_THREADS": "1"} | (environment or {})
    command = [python_of(program.split("_")[0]), "-W", "ignore", "-m", f"{__package__}.rivals.with_{program}", path]
    took = seconds(partial(subprocess.run, command, cwd=_ROOT, env=own, check=True, timeout=limit))
    with np.load(path.with_suffix(".npz")) as saved:
        out = dict(saved)
    return out | {"setup": json.loads(str(out["setup"])), "cold": out["ess"] / took, "seconds": took}
