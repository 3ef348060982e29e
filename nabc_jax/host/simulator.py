"""The wrapper that marks a simulator as plain Python."""

import numbers
from collections.abc import Callable
from typing import Any

from ..errors import InputError


class HostSimulator:
    """Wraps a simulator in plain Python, NumPy or another program, for use as a problem's `simulate`.

    Args:
        fn: `fn(rng, theta)` gives data like the observed, and `fn(rng, theta, size)` as many values as it is asked
            for. `rng` is a NumPy generator of that call's own. `theta` holds Python numbers, and arrays for vector
            parameters. Return NaN or None for a simulation that failed.
        timeout: The seconds that one call may take. With a limit, every call runs in a worker process, and one that
            overruns or crashes counts as failed. `math.inf` gives that protection from crashes with no limit.
        batched: Whether `fn` takes many parameter sets at once. Each value of `theta` is then an array with a row for
            each set, and `fn` returns their data along the first axis, or as a list. It gets up to 256 sets in a
            call, or as many as a number here says. A row of NaN is a simulation that failed.
    """

    def __init__(self, fn: Callable[..., Any], timeout: float | None = None, *, batched: bool | int = False) -> None:
        if not callable(fn):
            raise InputError(f"HostSimulator needs a function fn(rng, theta) or fn(rng, theta, size), not {fn!r}.")
        numeric = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
        if timeout is not None and not (numeric and timeout > 0):
            raise InputError(f"timeout must be a number of seconds above 0, not {timeout!r}.")
        if not isinstance(batched, numbers.Integral) or batched < 0:
            raise InputError(f"batched must be True, False or the most parameter sets in a call, not {batched!r}.")
        self.fn, self.timeout, self.batched = fn, timeout, batched

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.fn(*args, **named)
