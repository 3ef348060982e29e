"""Is `ess` honest? Each sampler runs with many keys on problems of known answer.

The errors of its posterior means and sds, about the exact ones, are set against those of `ess` independent draws.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from .. import known
from ..study import Arrays, Study

SAMPLERS = ("rejection", "smc", "mcmc")
_BOUND = 1.25


def fits(name: str, sampler: str, keys: range, draws: int) -> Arrays:
    """For each key: each entry's mean and sd, the mass above 0, the effective draws and the simulations."""
    rows = []
    for key in keys:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nabc.NabcWarning)
            result = getattr(nabc, sampler)(key, known.problem(name), draws=draws, progress=False)
        x, weights = result.particles["x"].reshape(len(result.weights), -1).astype(float), result.weights
        mean = weights @ x
        rows.append((mean, np.sqrt(weights @ (x - mean) ** 2), weights @ (x > 0), [result.ess], [result.simulations]))
    return dict(
        zip(("mean", "sd", "positive", "ess", "simulations"), map(np.array, zip(*rows, strict=True)), strict=True)
    )


def judged(name: str, found: Arrays) -> dict[str, Any]:
    """Root mean square errors, in units of what `ess` implies; and the cost of a draw that is as good as it claims."""
    (mean, sd, kurtosis), root = known.moments(name), np.sqrt(found["ess"])
    errors = (found["mean"] - mean) / sd * root, (found["sd"] - sd) / sd * root / np.sqrt((kurtosis - 1) / 4)
    of_mean, of_sd = (float(np.sqrt(np.mean(z**2))) for z in errors)
    cost = np.mean(found["simulations"]) / np.mean(found["ess"]) * max(of_mean, of_sd, 1.0) ** 2
    row = {"keys": len(root), "ess": np.mean(found["ess"]), "mean_ratio": of_mean, "sd_ratio": of_sd, "cost": cost}
    return row | ({"minor_mode_kept": int(np.sum(found["positive"] > 0.01))} if name == "unequal modes" else {})


def run(study: Study) -> None:
    """Write `ratios`. A ratio of one entry has a standard error of 0.1 with 50 keys.

    So among 48 of them one may pass the bound by chance. Any that does is measured again on new keys, in `again`.
    """
    rows, draws = [], study.pick(100, 1000, 1000)
    for name in list(known.KNOWN)[: study.pick(1, None, None)]:
        for sampler in SAMPLERS:
            keys = range(1000, 1000 + study.pick(2, 10, 50))
            tens = [keys[start : start + 10] for start in range(0, len(keys), 10)]
            parts = [study.part(f"{name} {sampler} {x[0]}", partial(fits, name, sampler, x, draws)) for x in tens]
            found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            rows.append({"problem": name, "sampler": sampler} | judged(name, found))
    study.table("ratios", rows)
    again, keys = [], range(study.pick(2, 10, 150))
    for name, sampler in ((x["problem"], x["sampler"]) for x in rows if max(x["mean_ratio"], x["sd_ratio"]) > _BOUND):
        found = study.part(f"{name} {sampler} again", partial(fits, name, sampler, keys, draws))
        again.append({"problem": name, "sampler": sampler} | judged(name, found))
    study.table("again", again)
