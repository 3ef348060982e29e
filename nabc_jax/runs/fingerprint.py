"""Tell one problem from another by what it does, since its code cannot be compared.

Renaming a function or mending a crash keeps a checkpoint usable. Changing the data, the prior, a test or the
simulator's output does not.
"""

from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..host import Failure
from ..problem.observed import as_arrays
from ..problem.target import Target

_PROBES = 3


def _ends(leaves: Any) -> np.ndarray:
    """A few numbers that stand for long arrays."""
    flat = [np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(leaves)]
    return np.concatenate([part for x in flat for part in (x[:32], x[-32:], [np.abs(x).sum()])])


def _simulated(target: Target, draws: dict[str, Any]) -> list[np.ndarray | None]:
    """The summary values and the distances of a few fixed simulations; None for one that failed."""

    def outcome(data: Any) -> Any:
        values = target.values(data)
        return values, [score["distance"] for score in target.score(values, target.references)["scores"].values()]

    def run(key: Any, theta: dict[str, Any]) -> Any:
        try:  # stored fingerprints were taken with the parameters sorted by name
            return outcome(target.simulate(key, dict(theta), target.size))
        except Exception:
            return outcome(target.data(key, theta, target.size))

    if not target.host:
        if "probe" not in target.compiled:
            target.compiled["probe"] = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), _PROBES), draws)
        values = jax.tree.map(np.asarray, target.compiled["probe"])
        return [_ends(jax.tree.map(lambda x, row=row: x[row], values)) for row in range(_PROBES)]
    out: list[np.ndarray | None] = []
    for number in range(_PROBES):
        (data,) = target.probe(number, target.size)
        try:
            with jax.enable_x64(True):
                out.append(None if isinstance(data, Failure) else _ends(outcome(as_arrays(data))))
        except InputError:
            out.append(None)
    return out


def _prior_draws(target: Target) -> dict[str, Any]:
    def draw(key: Any) -> dict[str, Any]:
        return target.prior.sample(lambda position: jax.random.fold_in(key, position))

    if "probe draws" not in target.compiled:
        target.compiled["probe draws"] = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(1), 32))
    return jax.tree.map(np.asarray, target.compiled["probe draws"])


def _simulator(target: Target) -> list[np.ndarray | None]:
    return _simulated(target, {name: x[:_PROBES] for name, x in _prior_draws(target).items()})


def fingerprint(target: Target) -> dict[str, Any]:
    """Text that must match, and numbers that must be close, under the name that an error would give them."""
    prior, rules = target.prior, target.rules.values()
    calibrations = [(c.m, c.tau, c.critical) for rule in rules if (c := rule.calibration) is not None]
    settings = [(rule.count, rule.pilot, rule.reference) for rule in rules]
    text = {
        "parameters or their precision": [
            f"{n} {prior.example[n].dtype} {prior.example[n].shape}" for n in prior.entries
        ],
        "tests": [f"{name} {summary.kind}" for name, summary in target.summaries.items()],
        "simulator": [f"host {target.host}"],
    }
    numbers = {
        "observed data": [leaf for rule in rules for leaf in jax.tree.leaves(rule.observed)],
        "prior": list(_prior_draws(target).values()),
        "tests' settings": [np.asarray(x, float) for x in jax.tree.leaves((calibrations, settings, target.size))],
    }
    return {"text": text, "numbers": numbers, "simulator": _simulator(target)}


def _close(old: list[Any], new: list[Any], tolerance: float) -> bool:
    def agree(a: np.ndarray, b: np.ndarray) -> bool:
        a, b = np.asarray(a, float), np.asarray(b, float)
        finite = a[np.isfinite(a)]
        slack = tolerance * np.median(np.abs(finite)) if finite.size else 0.0
        return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=slack, equal_nan=True)

    return len(old) == len(new) and all(a is None or b is None or agree(a, b) for a, b in zip(old, new, strict=True))


def difference(target: Target, old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """What differs between two fingerprints, if anything. `new` is that of `target`."""
    for name, text in new["text"].items():
        if old["text"][name] != text:
            return name
    # Other hardware, or another release of JAX, may round differently.
    for name, arrays in new["numbers"].items():
        if not _close(old["numbers"][name], arrays, 1e-12 if name == "observed data" else 1e-5):
            return name
    # An external program with a clock for a seed never repeats itself, so its output proves nothing.
    if not _close(old["simulator"], new["simulator"], 1e-4) and _close(new["simulator"], _simulator(target), 1e-4):
        return "simulator"
    return None
