"""The exceptions and the warning that nabc_jax raises on purpose."""


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause."""


class CalibrationError(InputError):
    """A calibration has no solution, or its root search failed."""


class NabcWarning(UserWarning):
    """A result came back, but something about it needs a look."""


class PrecisionError(InputError):
    """The data need float64, and the simulation runs in float32."""


class SimulatorError(RuntimeError):
    """A host simulator raised an exception. `theta` holds the parameters that it was given."""

    def __init__(self, message: str, theta: dict | None = None) -> None:
        super().__init__(message)
        self.theta = theta


def describe(error: BaseException) -> str:
    """An exception of a user's code, as one sentence."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0].rstrip('.')}." if lines else f"{type(error).__name__}."
