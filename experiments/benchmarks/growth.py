"""How the time and the memory of `indirect` grow with the budget, the parameters, and the rows of a stored table."""

import contextlib
import io
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax.cli.main import main

from .. import sbibm
from .measure import Measurement, in_fresh_process, peak_megabytes, seconds


def _cost(function: Callable[..., Any], *args: Any) -> tuple[float, float, Any]:
    """Seconds, peak megabytes, and the function's answer."""
    found = []
    return seconds(lambda: found.append(function(*args))), peak_megabytes(), found[0]


def _slcp(simulations: int) -> None:
    nabc.indirect(0, sbibm.problem("slcp", 6), simulations=simulations, progress=False)


def _linear(p: int, d: int) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], float]]:
    """A regression with unit priors and noise: its design, its data, and the worst error of draws' means, in sd."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(p, d))
    seen, covariance = rng.normal(size=p) @ design + rng.normal(size=d), np.linalg.inv(np.eye(p) + design @ design.T)
    mean, sds = covariance @ design @ seen, np.sqrt(np.diag(covariance))
    return design, seen, lambda draws: float(np.max(np.abs(draws.mean(axis=0) - mean) / sds))


def _wide(simulations: int) -> float:
    design, seen, error = _linear(20, 50)

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return theta["b"] @ jnp.asarray(design) + jax.random.normal(key, seen.shape)

    problem = nabc.Problem({"b": dist.Normal(jnp.zeros(20), 1.0)}, simulate, seen)
    return error(nabc.indirect(0, problem, simulations=simulations, progress=False).samples["b"])


def _command(words: list[str]) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if main(words):
            raise RuntimeError(f"nabc {' '.join(words)} failed.")


def _table(rows: int, folder: Path) -> list[Measurement]:
    (design, seen, error), rng = _linear(4, 16), np.random.default_rng(1)
    theta, names = rng.normal(size=(rows, 4)), [*"abcd", *(f"s{k}" for k in range(16))]
    write = partial(np.savetxt, fmt="%.7g", delimiter=",", comments="")
    write(folder / "rows.csv", np.c_[theta, theta @ design + rng.normal(size=(rows, 16))], header=",".join(names))
    write(folder / "seen.csv", seen[None], header=",".join(names[4:]))
    words = ["fit", "table", f"{folder}/seen.csv", f"--table=simulations={folder}/rows.csv", f"--out={folder}/run.nc"]
    took, memory, _ = in_fresh_process(_cost, _command, words + [f"--prior={x}=normal(0,1)" for x in "abcd"])
    draws, label = nabc.load(folder / "run.nc").samples, f"`nabc fit table`, {rows:,} rows of 20 columns"
    detail = f"means within {error(np.column_stack([draws[x] for x in 'abcd'])):.2f} sd of the exact ones"
    return [
        Measurement.at_most(f"{label}: minutes", took / 60, 5, detail),
        Measurement.at_most(f"{label}: GB", memory / 1024, 2, "the peak of the whole process"),
    ]


def run(quick: bool = False) -> list[Measurement]:
    """Each fit has a process of its own, so its time includes compiling."""
    budget = 2000 if quick else 10_000
    small, large = (in_fresh_process(_cost, _slcp, count) for count in (budget, 10 * budget))
    found = []
    for k, (what, unit) in enumerate((("time", "s"), ("peak memory", "MB"))):
        detail = f"{large[k]:.0f} {unit} for {10 * budget:,} of slcp, and {small[k]:.0f} {unit} for {budget:,}"
        found.append(
            Measurement.at_most(f"indirect's {what}, ten times the simulations", large[k] / small[k], 12, detail)
        )
    took, _, error = in_fresh_process(_cost, _wide, 10_000)
    detail = f"10,000 simulations of a regression; means within {error:.2f} sd of the exact ones"
    found.append(Measurement.at_most("20 parameters and 50 statistics, minutes", took / 60, 10, detail))
    with tempfile.TemporaryDirectory() as folder:
        return found + _table(100 * budget, Path(folder))
