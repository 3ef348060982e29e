"""Tell one problem from another by what it does, since its code cannot be compared.

Renaming a function or mending a crash keeps a checkpoint usable. Changing the data, the prior, a test or the
simulator's output does not.
"""

from typing import Any

import jax
import numpy as np

from ..problem.targets.target import Target
from ..simulation import Backend

_PROBES = 3
UNKNOWN = "unknown"
"""All else is the same, and the simulators cannot be compared."""


def _ends(leaves: Any) -> np.ndarray:
    """A few numbers that stand for long arrays."""
    flat = [np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(leaves)]
    return np.concatenate([part for x in flat for part in (x[:32], x[-32:], [np.abs(x).sum()])])


def _prior_draws(target: Target) -> dict[str, Any]:
    def draw(key: Any) -> dict[str, Any]:
        return target.prior.sample(lambda position: jax.random.fold_in(key, position))

    draws = target.program("probe draws", lambda: jax.vmap(draw))(jax.random.split(jax.random.key(1), 32))
    return jax.tree.map(np.asarray, draws)


def _simulator(backend: Backend) -> list[np.ndarray | None]:
    probes = backend.probe({name: x[:_PROBES] for name, x in _prior_draws(backend.target).items()})
    return [None if probe is None else _ends(probe) for probe in probes]


def fingerprint(backend: Backend) -> dict[str, Any]:
    """Text that must match, and numbers that must be close, under the name that an error would give them."""
    target = backend.target
    prior, rules = target.prior, target.rules.values()
    calibrations = [(c.m, c.tau, c.critical) for rule in rules if (c := rule.calibration) is not None]
    settings = [(rule.count, rule.pilot, rule.reference) for rule in rules]
    text = {
        "parameters or their precision": [
            f"{n} {prior.example[n].dtype} {prior.example[n].shape}" for n in prior.entries
        ],
        "tests": [f"{name} {kind}" for name, kind in target.kinds.items()],
        "simulator": [f"host {not target.simulator.traced}"],
    }
    numbers = {
        "observed data": [leaf for rule in rules for leaf in jax.tree.leaves(rule.observed)],
        "prior": list(_prior_draws(target).values()),
        "tests' settings": [np.asarray(x, float) for x in jax.tree.leaves((calibrations, settings, target.size))],
    }
    return {"text": text, "numbers": numbers, "simulator": _simulator(backend)}


def _close(old: list[Any], new: list[Any], tolerance: float) -> bool:
    def agree(a: np.ndarray, b: np.ndarray) -> bool:
        a, b = np.asarray(a, float), np.asarray(b, float)
        finite = a[np.isfinite(a)]
        slack = tolerance * np.median(np.abs(finite)) if finite.size else 0.0
        return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=slack, equal_nan=True)

    return len(old) == len(new) and all(a is None or b is None or agree(a, b) for a, b in zip(old, new, strict=True))


def difference(backend: Backend, old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """What differs between two fingerprints, if anything, or `UNKNOWN`. `new` is that of the backend's problem."""
    for name, text in new["text"].items():
        if old["text"][name] != text:
            return name
    # Other hardware, or another release of JAX, may round differently.
    for name, arrays in new["numbers"].items():
        if not _close(old["numbers"][name], arrays, 1e-12 if name == "observed data" else 1e-5):
            return name
    if _close(old["simulator"], new["simulator"], 1e-4):
        return None
    # A simulator that draws from np.random, or has a clock for a seed, never repeats itself.
    return "simulator" if _close(new["simulator"], _simulator(backend), 1e-4) else UNKNOWN
