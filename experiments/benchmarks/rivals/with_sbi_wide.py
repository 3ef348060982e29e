"""sbi's sequential neural posterior estimation, with its default networks and training, on a problem of `wide`."""

import contextlib
import io
import sys
from importlib import import_module
from typing import Any

import numpy as np
import torch  # pyright: ignore[reportMissingImports]
from sbi import inference  # pyright: ignore[reportMissingImports]
from scipy.special import ndtr

from . import common


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """It works on the priors' normal scores, where none of its mass can leak; and on data tamed by arcsinh."""
    sys.path += task["path"]  # the problems are written with our package, which this environment lacks
    problem = import_module("experiments.wide_cases").CASES[task["model"]]().problem
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    size = len(problem.prior)
    prior = torch.distributions.MultivariateNormal(torch.zeros(size), torch.eye(size))

    def parameters(scores: Any) -> dict[str, np.ndarray]:
        levels = np.clip(ndtr(scores.numpy().astype(float)), 1e-12, 1 - 1e-12)
        return {name: law.ppf(x) for (name, law), x in zip(problem.prior.items(), levels.T, strict=True)}

    def tamed(data: Any) -> Any:
        return torch.tensor(np.arcsinh(data), dtype=torch.float32)

    def sample(draws: int) -> tuple[Any, Any, float]:
        method = inference.NPE(prior, show_progress_bars=False)
        proposal = prior
        count = task["simulations"] // setup["rounds"]
        for turn in range(setup["rounds"]):
            scores = proposal.sample((count,), **({"show_progress_bars": False} if turn else {}))
            theta = parameters(scores)
            data = [problem.simulate(rng, {name: x[k] for name, x in theta.items()}) for k in range(count)]
            with contextlib.redirect_stdout(io.StringIO()):
                method.append_simulations(scores, tamed(data), proposal=proposal).train()
            proposal = method.build_posterior().set_default_x(tamed(problem.observed)[None])
        theta = parameters(proposal.sample((draws,), show_progress_bars=False))
        return np.column_stack([theta[name] for name in task["names"]]), np.ones(draws), draws

    return sample


if __name__ == "__main__":
    common.main(prepare)
