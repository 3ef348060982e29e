"""pyABC: its multicore sampler and a database in memory. Its models take one parameter at a time."""

import logging
from typing import Any

import numpy as np
import pyabc  # pyright: ignore[reportMissingImports]

from . import common


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """A schedule of one tolerance is rejection."""
    logging.getLogger("ABC").setLevel(logging.WARNING)
    names, data = [f"p{k}" for k in range(len(task["bounds"]))], np.array([task["data"]])
    laws = {name: pyabc.RV("uniform", a, b - a) for name, (a, b) in zip(names, task["bounds"], strict=True)}

    def model(theta: Any) -> dict[str, Any]:
        noise = np.random.standard_normal((1, data.shape[1] + len(names) - 1))  # pyABC seeds NumPy in each worker
        return {"s": common.statistics(common.series(noise, *(theta[name] for name in names)), task["scales"])[0]}

    def sample(draws: int) -> tuple[Any, Any, float | None]:
        abc = pyabc.ABCSMC(
            model,
            pyabc.Distribution(**laws),
            lambda x, y: float(np.linalg.norm(x["s"] - y["s"])),
            population_size=draws,
            eps=pyabc.ListEpsilon([factor * task["tolerance"] for factor in setup["schedule"]]),
            sampler=pyabc.MulticoreEvalParallelSampler(n_procs=task["cores"]),
        )
        abc.new("sqlite://", {"s": common.statistics(data, task["scales"])[0]}, meta_info={})
        abc.history.stores_sum_stats = False
        frame, weights = abc.run(max_nr_populations=len(setup["schedule"])).get_distribution()
        return frame[names].to_numpy(), weights, None

    return sample


if __name__ == "__main__":
    common.main(prepare)
