"""ELFI's synthetic likelihood: one chain, whose every step simulates its replicates in one vectorised call."""

from functools import partial
from typing import Any

import elfi  # pyright: ignore[reportMissingImports]
import numpy as np
from elfi.methods.bsl import pdf_methods  # pyright: ignore[reportMissingImports]
from elfi.methods.mcmc import eff_sample_size  # pyright: ignore[reportMissingImports]
from scipy.integrate import odeint

from . import common


def normal(task: common.Task, level: Any, spread: Any, batch_size: int = 1, random_state: Any = None) -> np.ndarray:
    """Statistics that are exactly normal."""
    noise = random_state.standard_normal((batch_size, len(task["slopes"]))) @ np.array(task["factor"]).T
    return level[0] * np.array(task["slopes"]) + spread[0] * noise


def outbreak(task: common.Task, *theta: Any, batch_size: int = 1, random_state: Any = None) -> np.ndarray:
    """A batch shares its parameters, so the equations are solved once for it."""
    (beta, gamma, dispersion), people, days = (x[0] for x in theta), task["population"], len(task["data"])

    def slope(y: np.ndarray, _: float) -> tuple[float, float]:
        return -beta * y[0] * y[1] / people, beta * y[0] * y[1] / people - gamma * y[1]

    mean = np.maximum(odeint(slope, [people - 1, 1], np.arange(days + 1), rtol=1e-4)[1:, 1], 1e-9)
    return random_state.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean), (batch_size, days))


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """The chain starts at the posterior's mean, and steps with its covariance, so it needs no warm-up."""
    model, outbreaks = elfi.new_model(), task["model"] == "outbreak"
    priors = [elfi.Prior(*law, model=model, name=f"p{k}") for k, law in enumerate(task["priors"])]
    simulate = partial(outbreak if outbreaks else normal, task)
    simulator = elfi.Simulator(simulate, *priors, observed=np.array([task["data"]]), name="y")
    elfi.Summary((lambda y: np.cbrt(y + 0.5)) if outbreaks else (lambda y: y), simulator, name="s")
    steps = np.array(task["covariance"]) * 2.38**2 / len(priors)

    def sample(draws: int) -> tuple[Any, Any, float]:
        count, likelihood = setup["replicates"], getattr(pdf_methods, f"{setup['likelihood']}_likelihood")()
        method = elfi.BSL(model, count, feature_names=["s"], likelihood=likelihood, batch_size=count, seed=0)
        chain = method.sample(draws, sigma_proposals=steps, params0=np.array(task["start"]), bar=False).samples_array
        centred = (chain - chain.mean(axis=0)).T
        return chain, np.ones(len(chain)), min(eff_sample_size(x) for x in (*centred, *centred**2))

    return sample


if __name__ == "__main__":
    common.main(prepare)
