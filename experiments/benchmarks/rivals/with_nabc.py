"""nabc_jax, with its default calibration and a device for each core."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax.models import ma1

from . import common


def _normal(key: Any, theta: dict[str, Any], size: int) -> Any:
    return theta["sigma2"] ** 0.5 * jax.random.normal(key, (size,))


def problem_of(task: common.Task) -> nabc.Problem:
    """Like the peers, it knows that the mean is 0."""
    data, variance = np.array(task["data"]), {"variance": nabc.Variance(mean=0.0)}
    if task["model"] == "normal":
        return nabc.Problem({"sigma2": dist.Uniform(*task["bounds"][0])}, _normal, data, variance)
    return nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, data, ma1.summaries() | variance)


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """The draws come back in the peers' coordinates."""
    problem, sampler = problem_of(task), getattr(nabc, setup["sampler"])

    def sample(draws: int) -> tuple[Any, Any, float | None]:
        result = sampler(0, problem, draws=draws, acceptance=setup["acceptance"], progress=False)
        sigma2, a = result.particles["sigma2"], result.particles.get("a")
        columns = [sigma2] if a is None else [(1 + a * a) * sigma2, np.arctanh(a / (1 + a * a))]
        return np.column_stack(columns), result.weights, result.ess

    return sample


if __name__ == "__main__":
    common.main(prepare)
