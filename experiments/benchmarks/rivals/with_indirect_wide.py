"""`nabc.indirect` at its defaults, on a problem of the suite `wide`."""

from typing import Any

import numpy as np

import nabc_jax as nabc

from ...wide_cases import CASES
from . import common


def prepare(task: common.Task, setup: dict[str, Any]) -> common.Sample:
    """The draws have a column for each of the task's `names`."""

    def sample(draws: int) -> tuple[Any, Any, float]:
        problem = CASES[task["model"]]().problem
        result = nabc.indirect(0, problem, simulations=task["simulations"], draws=draws, progress=False)
        return np.column_stack([result.samples[name] for name in task["names"]]), np.ones(draws), draws

    return sample


if __name__ == "__main__":
    common.main(prepare)
