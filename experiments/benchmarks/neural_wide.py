"""`indirect` beside sbi's neural posterior estimation, on three problems with vague priors."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from ..wide_cases import CASES
from .launch import launch
from .measure import Measurement
from .neural import ROUNDS, first_use

_PROBLEMS = "mesquite", "carotenoids", "waves"


def _compare(name: str, folder: Path, quick: bool) -> Measurement:
    exact = CASES[name]().exact
    means, sds = np.transpose(list(exact.values()))
    task = {"model": name, "names": list(exact), "path": sys.path, "simulations": 2000 if quick else 10_000}
    task |= {"warm": False, "repeats": 1, "setups": [{"rounds": ROUNDS, "draws": 4000}]}
    ours, theirs = (launch(tool, task, folder, 3600) for tool in ("indirect_wide", "sbi_wide"))
    own, peer = (np.sqrt(np.mean(((run["draws"].mean(axis=0) - means) / sds) ** 2)) for run in (ours, theirs))
    detail = f"{ours['seconds']:.0f} s against {theirs['seconds']:.0f}; means {own:.2f} against {peer:.1f} sd off"
    return Measurement(f"{name}: times as fast as sbi", theirs["seconds"] / ours["seconds"], "", None, detail)


def run(quick: bool = False) -> list[Measurement]:
    """Each time is that of a new process. Errors are root mean squares over the parameters."""
    with tempfile.TemporaryDirectory() as folder:
        first_use(Path(folder))
        return [_compare(name, Path(folder), quick) for name in _PROBLEMS]
