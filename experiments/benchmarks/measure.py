"""What the benchmarks report, and how they time it."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Measurement(NamedTuple):
    """One figure. `met` is None where there is no target."""

    name: str
    value: float
    target: str
    met: bool | None
    detail: str


def seconds(function: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """The least wall time of `repeats` calls, after one call that warms the function up."""
    return best_times([function], repeats)[0]


def best_times(functions: list[Callable[[], Any]], repeats: int = 5) -> list[float]:
    """`best_time` of rivals, which take turns so that a busy spell of the machine hits them alike."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]
