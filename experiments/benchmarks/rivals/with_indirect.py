"""`nabc.indirect` at its defaults, on a task of the public benchmark."""

from typing import Any

import numpy as np

import nabc_jax as nabc

from ... import sbibm
from . import common


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """Making the problem is timed too."""

    def sample(draws: int) -> tuple[Any, Any, float]:
        problem = sbibm.problem(task["model"], task["observation"])
        result = nabc.indirect(0, problem, simulations=task["simulations"], draws=draws, progress=False)
        return result.samples["x"], np.ones(draws), draws

    return sample


if __name__ == "__main__":
    common.main(prepare)
