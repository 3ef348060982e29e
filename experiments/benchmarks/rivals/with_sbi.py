"""sbi's sequential neural posterior or likelihood estimation, with its default networks and training."""

import contextlib
import io
from typing import Any

import numpy as np
import torch  # pyright: ignore[reportMissingImports]
from sbi import inference, utils  # pyright: ignore[reportMissingImports]
from sbi.inference.posteriors import posterior_parameters  # pyright: ignore[reportMissingImports]

from . import common


def two_moons(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """As in `sbibm.py`, like the next two, for rows of parameters."""
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(x)), rng.normal(0.1, 0.01, len(x))
    shift = np.column_stack([-np.abs(x[:, 0] + x[:, 1]), x[:, 1] - x[:, 0]]) / 2**0.5
    return np.column_stack([radius * np.cos(angle) + 0.25, radius * np.sin(angle)]) + shift


def gaussian_mixture(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Wide or narrow noise."""
    return x + rng.choice([1.0, 0.1], (len(x), 1)) * rng.standard_normal(x.shape)


def slcp(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Four correlated pairs."""
    z, (a, b, c, d, e) = rng.standard_normal((2, len(x), 4)), x.T[..., None]
    first = np.sqrt(c**4 + 1e-6)
    slope = np.tanh(e) * (c * d) ** 2 / first
    pairs = a + first * z[0], b + slope * z[0] + np.sqrt(d**4 + 1e-6 - slope**2) * z[1]
    return np.stack(pairs, axis=2).reshape(len(x), 8)


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """The likelihood's posterior is drawn by 100 vectorised chains, which is several times quicker than the default."""
    torch.manual_seed(0)
    rng, seen, side = np.random.default_rng(0), torch.tensor([task["data"]]), torch.tensor(task["sides"])
    prior, simulate, likelihood = utils.BoxUniform(-side, side), globals()[task["model"]], setup["method"] == "NLE"
    chains = posterior_parameters.MCMCPosteriorParameters(num_chains=100, thin=1, warmup_steps=100)

    def sample(draws: int) -> tuple[Any, Any, float]:
        method, proposal = getattr(inference, setup["method"])(prior, show_progress_bars=False), prior
        for turn in range(setup["rounds"]):
            count = task["simulations"] // setup["rounds"]
            theta = proposal.sample((count,), **({"show_progress_bars": False} if turn else {}))
            data = torch.tensor(simulate(rng, theta.numpy().astype(float)), dtype=torch.float32)
            with contextlib.redirect_stdout(io.StringIO()):
                method.append_simulations(theta, data, **({} if likelihood else {"proposal": proposal})).train()
            proposal = method.build_posterior(posterior_parameters=chains if likelihood else None).set_default_x(seen)
        return proposal.sample((draws,), show_progress_bars=False).numpy(), np.ones(draws), draws

    return sample


if __name__ == "__main__":
    common.main(prepare)
