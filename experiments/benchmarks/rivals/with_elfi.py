"""ELFI: vectorised operations, large batches, and its multiprocessing client."""

from functools import partial
from typing import Any

import elfi  # pyright: ignore[reportMissingImports]
import numpy as np
from elfi.clients.multiprocessing import Client  # pyright: ignore[reportMissingImports]

from . import common


def simulate(*theta: Any, n: int, fast: bool, batch_size: int = 1, random_state: Any = None) -> np.ndarray:
    """From the `RandomState` that ELFI passes or, beyond its manual's advice, from float32 draws seeded by that."""
    shape = batch_size, n + len(theta) - 1
    if fast:
        rng = np.random.Generator(np.random.SFC64(random_state.randint(2**31, size=4)))
        return common.series(rng.standard_normal(shape, np.float32), *theta)
    return common.series(random_state.standard_normal(shape), *theta)


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """Build the model's graph."""
    if not isinstance(elfi.get_client(), Client):
        elfi.set_client(Client(num_processes=task["cores"]))
    model, data = elfi.new_model(), np.array([task["data"]])
    priors = [elfi.Prior("uniform", a, b - a, model=model, name=f"p{k}") for k, (a, b) in enumerate(task["bounds"])]
    simulator = elfi.Simulator(partial(simulate, n=data.shape[1], fast=setup["fast"]), *priors, observed=data, name="y")
    summary = elfi.Summary(partial(common.statistics, scales=task["scales"]), simulator, name="s")
    distance = elfi.Distance("euclidean", summary, name="d")

    def sample(draws: int) -> tuple[Any, Any, float | None]:
        options = {"batch_size": setup["batch"], "seed": 0}
        if setup["sampler"] == "rejection":
            found = elfi.Rejection(distance, **options).sample(draws, threshold=task["tolerance"], bar=False)
            return found.samples_array, np.ones(draws), None
        thresholds = [factor * task["tolerance"] for factor in setup["schedule"]]
        found = elfi.SMC(distance, **options).sample(draws, thresholds=thresholds, bar=False)
        return found.samples_array, found.weights, None

    return sample


if __name__ == "__main__":
    common.main(prepare)
