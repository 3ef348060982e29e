"""Do workers run the simulator that the script set up? One call is made there and here, and compared.

A worker imports the simulator's module afresh, and so misses whatever the script has set in it. Those variables are
sent only if the call shows a difference, since some, such as a scratch folder, are meant to be each process's own.
"""

import random
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from .callers import Caller, caller_for
from .calls import Call, Failure, Status
from .packing import Function, WithVariables, users_modules

DIFFERENT = (
    "The simulator gives other data on a worker than in this process, for the same parameters and generator. A worker "
    "imports its modules afresh, so it misses what the script has set in an installed package or in compiled code. "
    "Make those settings inside the simulator."
)


class Trial(NamedTuple):
    """Stands for `theta` in the call that is compared."""

    theta: dict[str, Any]


class Triable:
    """The simulator, which on a `Trial` also seeds the global generators and tells which modules it has loaded."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, rng: np.random.Generator, theta: Any, *size: int) -> Any:
        if not isinstance(theta, Trial):
            return self.function(rng, theta, *size)
        before = random.getstate(), np.random.get_state()
        random.seed(0)
        np.random.seed(0)
        try:
            return self.function(rng, theta.theta, *size), users_modules()
        except (Exception, SystemExit):
            return None, users_modules()
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])


def _tried(caller: Caller, call: Call) -> tuple[Any, list[str]] | None:
    """The call's data and the user's modules that were loaded; None if it hung or crashed."""
    theta: Any = Trial({name: np.copy(x) if isinstance(x, np.ndarray) else x for name, x in call.theta.items()})
    ((_, outcome),) = caller.run([call._replace(theta=theta)])
    return None if isinstance(outcome, Failure | Status) else outcome


def tried_caller(
    function: Function,
    timeout: float | None,
    start: Callable[[Function], Caller],
    call: Call,
    same: Callable[[Any, Any], bool],
) -> tuple[Caller, bool]:
    """A caller from `start`, and whether its workers pass: `same` holds of their data and the script's for `call`."""
    caller = start(Triable(function))
    try:
        if (first := _tried(caller, call)) is None or (timeout is not None and not first[1]):
            return caller, True
        complete = WithVariables(Triable(function), first[1])
        # With a time limit no call may run in this process, so a worker that has the variables stands for it.
        with closing(caller_for(complete, timeout)) as script:
            wanted = _tried(script, call)
            if wanted is None or same(wanted[0], first[0]):
                return caller, True
            again = _tried(script, call)
        if again is None or not same(wanted[0], again[0]):  # it never repeats itself, so its output proves nothing
            return caller, True
        caller.close()
        caller = start(complete)
        second = _tried(caller, call)
        # A simulator that fails there is left to the run, which tells the cause.
        return caller, second is None or second[0] is None or same(wanted[0], second[0])
    except BaseException:
        caller.close()
        raise
