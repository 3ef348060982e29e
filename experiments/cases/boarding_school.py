"""One outbreak's daily counts, fitted as `Statistics` by `smc`, beside the exact posterior."""

import nabc_jax as nabc

from .. import outbreak
from ..study import Study


def run(study: Study) -> None:
    """Write `posterior`."""
    draws, checkpoint, rows = study.pick(100, 2000, 2000), study.folder / "run.npz", []
    result = nabc.smc(study.key("fit"), outbreak.problem(), draws=draws, checkpoint=checkpoint, progress=False)
    for name, (mean, sd) in outbreak.exact().items():
        found = result.statistics()[name]
        row = {"parameter": name, "exact_mean": mean, "exact_sd": sd, "mean": found["mean"], "sd": found["sd"]}
        row |= {"mean_error_in_sd": abs(found["mean"] - mean) / sd, "sd_error": abs(found["sd"] / sd - 1)}
        rows.append(row | {"simulations": result.simulations, "warnings": len(result.warnings)})
    study.table("posterior", rows)
