"""`nabc.learn` on stored trials of a choice and a reaction time, and then `indirect` on each data set."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from . import common


def _columns(trials: np.ndarray) -> dict[str, np.ndarray]:
    return {"choice": trials[..., 1], "rt": trials[..., 0]}


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """Each stored simulation is a data set of one row."""
    with np.load(task["file"]) as saved:
        theta, trials, observed = (saved[name] for name in ("theta", "trials", "observed"))
    prior = {name: dist.Uniform(*ends) for name, ends in task["box"].items()}
    table = nabc.Table(dict(zip(prior, theta.T, strict=True)), _columns(trials[:, None]))
    rows = nabc.Learned("independent")

    def sample(draws: int) -> tuple[Any, Any, float]:
        likelihood = nabc.learn(0, nabc.Problem(prior, table, _columns(trials[:1]), rows), progress=False)
        problems = (nabc.Problem(prior, likelihood, _columns(data)) for data in observed)
        results = (nabc.indirect(1, problem, draws=draws, progress=False) for problem in problems)
        found = [np.column_stack([result.samples[name] for name in prior]) for result in results]
        return np.stack(found), np.ones(draws), draws

    return sample


if __name__ == "__main__":
    common.main(prepare)
