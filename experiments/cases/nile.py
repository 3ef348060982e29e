"""The tutorial's fit of MA(1) to the Nile's differenced flows, beside the exact posterior."""

from importlib.resources import files

import numpy as np

import nabc_jax as nabc
from nabc_jax.models import exact_posterior, ma1

from ..study import Study


def run(study: Study) -> None:
    """Write `posterior`."""
    x = np.diff(np.loadtxt(str(files("nabc_jax") / "data" / "nile.csv"), delimiter=",", skiprows=1)[:, 1])
    prior, draws = ma1.default_prior(x), study.pick(500, 4000, 40_000)
    results = {
        "ABC*": nabc.rejection(study.key("abc"), nabc.Problem(prior, ma1.simulate, x, ma1.summaries()), draws=draws),
        "Exact, by NUTS": exact_posterior(study.key("exact"), prior, ma1.log_likelihood, x, draws=max(draws // 4, 500)),
    }
    rows = (
        {"method": method, "parameter": name} | row
        for method, result in results.items()
        for name, row in result.statistics().items()
    )
    study.table("posterior", rows)
