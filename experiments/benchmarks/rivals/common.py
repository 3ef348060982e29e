"""The two tasks in NumPy, vectorised, and the loop that times a tool on one. It imports nothing but NumPy."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Task = dict[str, Any]
"""`model`, `data`, `bounds` of the uniform priors, the tuned `scales` and `tolerance`, `cores`, and `setups`."""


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


def main(prepare: Callable[[Task, dict[str, Any]], Callable[[int], tuple[Any, Any]]]) -> None:
    """Time each setup of the task file, and save the fastest one's draws beside it.

    `prepare` returns a function from a number of draws to (draws, weights). A warm task calls it once beforehand.
    """
    path = Path(sys.argv[1])
    task, runs = json.loads(path.read_text()), []
    for setup in task["setups"]:
        sample = prepare(task, setup)
        if task["warm"]:
            sample(setup["draws"] // 10)
        for _ in range(task["repeats"]):
            start = time.perf_counter()
            draws, weights = map(np.asarray, sample(setup["draws"]))
            seconds = time.perf_counter() - start
            runs.append((weights.sum() ** 2 / (weights @ weights) / seconds, json.dumps(setup), draws, weights))
    rate, setup, draws, weights = max(runs, key=lambda run: run[0])
    np.savez(path.with_suffix(".npz"), rate=rate, setup=setup, draws=draws, weights=weights)
