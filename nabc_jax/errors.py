"""The exceptions and the warning that nabc_jax raises on purpose."""

from typing import Any


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause.

    Attributes:
        result: If it arose in the middle of a run, a `Result` with the draws so far; else None.
    """

    result: Any = None


class CalibrationError(InputError):
    """A calibration has no solution, or its root search failed."""


class NabcWarning(UserWarning):
    """A result came back, but something about it needs a look."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM in a batch. `state` may count simulations that finished out of turn, so it cannot resume."""

    def __init__(self, note: str | None = None) -> None:
        super().__init__()
        self.note = note
        self.state: Any = None


class PrecisionError(InputError):
    """The data need float64, and the simulation runs in float32."""


class SimulatorError(RuntimeError):
    """The simulator raised an exception, or its workers broke down.

    Attributes:
        theta: The parameters that it was given, if they are known.
        result: A `Result` with the draws that the run had by then, or None if it had not started.
    """

    result: Any = None

    def __init__(self, message: str, theta: dict | None = None) -> None:
        super().__init__(message)
        self.theta = theta


def describe(error: BaseException) -> str:
    """An exception of a user's code, as one sentence."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0].rstrip('.')}." if lines else f"{type(error).__name__}."
