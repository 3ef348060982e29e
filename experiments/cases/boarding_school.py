"""One outbreak's daily counts, fitted as `Statistics` by `smc`, beside the exact posterior."""

import numpy as np

import nabc_jax as nabc

from .. import outbreak
from ..study import Arrays, Study


def run(study: Study) -> None:
    """Write `posterior`: the average over the keys, and the worst key's errors."""
    problem, exact = outbreak.problem(), outbreak.exact()

    def fit(key: int) -> Arrays:
        result = nabc.smc(key, problem, draws=study.pick(100, 2000, 2000), progress=False)
        found = result.statistics()
        moments = {part: np.array([found[name][part] for name in exact]) for part in ("mean", "sd")}
        return moments | {"simulations": np.array(result.simulations), "warnings": np.array(len(result.warnings))}

    parts = [study.part(f"key {key}", lambda key=key: fit(key)) for key in range(study.pick(1, 1, 2))]
    found, rows = {name: np.array([part[name] for part in parts]) for name in parts[0]}, []
    for means, sds, (name, (mean, sd)) in zip(found["mean"].T, found["sd"].T, exact.items(), strict=True):
        row = {"parameter": name, "exact_mean": mean, "exact_sd": sd, "mean": means.mean(), "sd": sds.mean()}
        row |= {"mean_error_in_sd": np.abs(means - mean).max() / sd, "sd_error": np.abs(sds / sd - 1).max()}
        rows.append(row | {"keys": len(parts)} | {part: found[part].mean() for part in ("simulations", "warnings")})
    study.table("posterior", rows)
