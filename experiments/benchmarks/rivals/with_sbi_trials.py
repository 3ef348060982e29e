"""sbi's mixed neural likelihood estimation (MNLE), on stored trials of a choice and a reaction time."""

import contextlib
import io
from typing import Any

import numpy as np
import torch  # pyright: ignore[reportMissingImports]
from sbi import inference, neural_nets, utils  # pyright: ignore[reportMissingImports]
from sbi.inference.posteriors import posterior_parameters  # pyright: ignore[reportMissingImports]

from . import common


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """Times are taken in logarithms, as sbi advises. A few chains with a cheap start beat its default by far."""
    torch.manual_seed(0)
    with np.load(task["file"]) as saved:
        theta, trials, observed = (torch.tensor(saved[name]) for name in ("theta", "trials", "observed"))
    prior = utils.BoxUniform(*torch.tensor(list(task["box"].values())).T)
    chains = posterior_parameters.MCMCPosteriorParameters(
        num_chains=10, thin=1, warmup_steps=50, init_strategy_parameters={"num_candidate_samples": 200}
    )

    def sample(draws: int) -> tuple[Any, Any, float]:
        method = inference.MNLE(prior, neural_nets.MixedConfig(log_transform_x=True), show_progress_bars=False)
        with contextlib.redirect_stdout(io.StringIO()):
            method.append_simulations(theta, trials).train()
        posterior = method.build_posterior(posterior_parameters=chains)
        found = [posterior.sample((draws,), x=data, show_progress_bars=False).numpy() for data in observed]
        return np.stack(found), np.ones(draws), draws

    return sample


if __name__ == "__main__":
    common.main(prepare)
