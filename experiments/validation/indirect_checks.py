"""Do the checks of `indirect` flag the runs that are wrong, and only those?

The model is a curve of four values with two parameters, whose posterior quadrature gives. Good runs have 2,000
simulations. Misfits have as many, and data moved ten sds off the curve. Starved runs have the least budget that is
allowed, a hundredth of the noise, and a curve that oscillates, which makes false optima.
"""

import warnings
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from ..study import Arrays, Study

_KINDS = {"good": (2000, 0.2, 1.0), "misfit": (2000, 0.2, 1.0), "starved": (300, 0.002, 6.0)}
"""The budget, the noise and the frequency."""


def _curve(parameters: Any, frequency: float, xp: Any) -> Any:
    a, b = parameters
    return xp.stack([a + xp.sin(frequency * b), xp.cos(frequency * a) * b, a * b, a - b], axis=-1)


@cache
def _problem(noise: float, frequency: float) -> nabc.Problem:
    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return _curve((theta["a"], theta["b"]), frequency, jnp) + noise * jax.random.normal(key, (4,))

    return nabc.Problem({name: dist.Uniform(-3.0, 3.0) for name in "ab"}, simulate, np.zeros(4))


def _fit(study: Study, kind: str, number: int) -> Arrays:
    (budget, noise, frequency), rng = _KINDS[kind], study.rng(f"{kind} {number}")
    truth = rng.uniform(-2, 2, 2)
    seen = _curve(truth, frequency, np) + noise * rng.normal(size=4)
    grid = np.stack(
        np.meshgrid(*np.clip(truth[:, None] + 15 * noise * np.linspace(-1, 1, 600), -3, 3)), axis=-1
    ).reshape(-1, 2)
    mass = np.exp(-0.5 * np.sum((_curve(grid.T, frequency, np) - seen) ** 2, axis=1) / noise**2)
    mean = mass @ grid / mass.sum()
    sd = np.sqrt(mass @ (grid - mean) ** 2 / mass.sum())
    if kind == "misfit":  # along a direction that no parameters nearby can follow
        slopes = np.array([_curve((truth + x), frequency, np) - _curve(truth, frequency, np) for x in 1e-5 * np.eye(2)])
        seen = seen + 10 * noise * np.linalg.svd(slopes)[2][-1]
    target: Any = _problem(noise, frequency).target()
    target.observe(seen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        result = nabc.indirect(number, _problem(noise, frequency), simulations=budget, draws=1000, progress=False)
    failed = [check["name"] for check in result.info["checks"] if not check["passed"]]
    off = np.max(np.abs([result.samples[name].mean() for name in "ab"] - mean) / sd)
    return {"off": off, "emulator": np.array("emulator" in failed), "fit": np.array("fit" in failed)}


def _row(kind: str, runs: list[Arrays]) -> dict[str, Any]:
    emulator, fit = (np.array([run[part] for run in runs], bool) for part in ("emulator", "fit"))
    return {
        "runs": kind,
        "count": len(runs),
        "flagged": int(np.sum(emulator | fit)),
        "emulator": int(emulator.sum()),
        "fit": int(fit.sum()),
    }


def run(study: Study) -> None:
    """Write `verdicts` after each run of each kind, so that a study that is cut short has its table."""
    runs: dict[str, list[Arrays]] = {kind: [] for kind in _KINDS}
    for number in range(study.pick(1, 10, 100)):
        for kind, done in runs.items():
            done.append(study.part(f"{kind} {number}", partial(_fit, study, kind, number)))
        groups = {kind: runs[kind] for kind in ("good", "misfit")}
        groups |= {
            f"starved, {words} 1 sd off": [x for x in runs["starved"] if (x["off"] > 1) == far]
            for words, far in (("over", True), ("under", False))
        }
        study.table("verdicts", (_row(*group) for group in groups.items()))
