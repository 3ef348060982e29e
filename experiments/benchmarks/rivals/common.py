"""The two tasks in NumPy, vectorised, and the loop that times a tool on one. It imports nothing but NumPy."""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Task = dict[str, Any]
"""`model`, `data`, `bounds` of the uniform priors, the tuned `scales` and `tolerance`, `cores`, and `setups`."""
Sample = Callable[[int], tuple[Any, Any, float | None]]
"""From a number of draws to the draws, their weights, and the tool's own count of effective draws if it has one."""


def coefficient(z: Any) -> Any:
    """The MA(1) coefficient at Fisher's z of the lag-one correlation. The peers sample z, whose prior is uniform."""
    r = np.tanh(z)
    return 2 * r / (1 + np.sqrt(1 - 4 * r * r))


def series(noise: np.ndarray, variance: Any, z: Any = None) -> np.ndarray:
    """Rows of data from rows of standard normal noise: independent values, or with `z` MA(1) series, one shorter."""
    if z is None:
        return noise * np.sqrt(variance).reshape(-1, 1).astype(noise.dtype)
    a = np.reshape(coefficient(z), (-1, 1)).astype(noise.dtype)
    return series(noise[:, 1:] + a * noise[:, :-1], np.reshape(variance, (-1, 1)) / (1 + a * a))


def statistics(y: np.ndarray, scales: Any) -> np.ndarray:
    """The log mean square and, with two scales, the lag-one correlation. The mean is known to be 0."""
    squares = np.einsum("ij,ij->i", y, y)
    columns = [np.log(squares / y.shape[1])]
    if len(scales) == 2:
        columns.append(np.einsum("ij,ij->i", y[:, 1:], y[:, :-1]) / squares)
    return np.column_stack(columns) / np.asarray(scales)


def main(prepare: Callable[[Task, dict[str, Any]], Sample]) -> None:
    """Time each setup of the task file, and save the fastest one's draws beside it.

    A warm task calls what `prepare` returns once beforehand. A tool with no count of its own gets that of its weights.
    """
    path = Path(sys.argv[1])
    task, runs = json.loads(path.read_text()), []
    for setup in task["setups"]:
        sample = prepare(task, setup)
        os.chdir(path.parent)  # sbi writes logs where it runs
        if task["warm"]:
            sample(setup["draws"] // 10)
        for _ in range(task["repeats"]):
            start = time.perf_counter()
            draws, weights, ess = sample(setup["draws"])
            seconds = time.perf_counter() - start
            ess = ess or np.sum(weights) ** 2 / np.dot(weights, weights)
            runs.append((ess / seconds, ess, json.dumps(setup), draws, weights))
    rate, ess, setup, draws, weights = max(runs, key=lambda run: run[0])
    np.savez(path.with_suffix(".npz"), rate=rate, ess=ess, setup=setup, draws=draws, weights=weights)
