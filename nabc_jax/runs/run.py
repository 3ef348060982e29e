"""What all samplers share around their loops: arguments, the budget, Ctrl-C, checkpoints and progress."""

from collections.abc import Callable, Iterator
from os import PathLike
from typing import Any, NoReturn

from ..checks import whole_number
from ..errors import InputError
from ..problem.problem import Problem
from ..simulation import streams
from ..simulation.backend import Runner
from ..simulation.device import device_runner, natural_block
from ..simulation.host import HostRunner
from .checkpoint import Checkpoint
from .progress import Progress

State = dict[str, Any]
Path = str | PathLike[str]

_MOST_VALUES = 3 * 10**9  # simulated under the default budget: under a minute for a plain simulator on a laptop
_BUDGETS = {"rejection": 5 * 10**7, "smc": 10**7, "mcmc": 10**7, "host": 2 * 10**5}


class _Stop(Exception):
    """Ends a run early. Its argument is the stop reason."""


class Run:
    """One call of a sampler. `settings` are its own arguments that decide the draws; a checkpoint must share them."""

    def __init__(
        self,
        sampler: str,
        key: Any,
        problem: Problem,
        settings: dict[str, int],
        *,
        acceptance: str,
        max_simulations: int | None,
        executor: Any,
        batch_size: int | None,
        progress: bool | None,
    ) -> None:
        self.seed = streams.seed_of(key)
        if not isinstance(problem, Problem):
            raise InputError(f"The second argument must be a nabc.Problem, not a {type(problem).__name__}.")
        self.sampler, self.target = sampler, problem.target(acceptance)
        self.settings = {name: whole_number(name, value, int(name != "warmup")) for name, value in settings.items()}
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
        self.budget = self._budget(max_simulations)
        self.progress = Progress(progress)
        self.runner = self._runner(executor)
        prior = self.target.prior
        if sampler != "rejection" and prior.discrete:
            raise InputError(f"{sampler} cannot move the discrete parameter {prior.discrete[0]!r}: use rejection.")
        if sampler != "rejection" and not prior.dimension:
            raise InputError(f"Every parameter is fixed, so {sampler} has nothing to move: use rejection.")

    def _budget(self, given: int | None) -> int:
        pilot = max(rule.pilot for rule in self.target.rules.values())
        if given is None:
            usual = _BUDGETS["host" if self.target.host else self.sampler]
            draws = self.settings["draws"] * self.settings.get("chains", 1) * self.settings.get("thin", 1)
            return max(min(usual, _MOST_VALUES // self.target.footprint), 200 * draws) + pilot
        budget = whole_number("max_simulations", given)
        if budget <= pilot:
            raise InputError(f"max_simulations must exceed the {pilot:,} simulations of standard ABC's pilot.")
        return budget

    def _runner(self, executor: Any) -> Runner:
        if self.target.host:
            return HostRunner(self.target, executor, self.batch_size)
        if executor is not None:
            raise InputError("executor is for a HostSimulator; a JAX simulator is sharded over jax.devices().")
        if self.sampler == "rejection":
            return device_runner(self.target, self.batch_size or natural_block(self.target), 2**15)
        # These samplers send parameters to the devices, always a whole batch of them.
        capacity = 2**16 // max(self.target.prior.dimension, 4)
        return device_runner(self.target, self.batch_size or natural_block(self.target, fill_lanes=True), capacity)

    def references(self, state: State) -> dict[str, Any]:
        """What each test compares simulations with."""
        return self.target.references | state["tuned"]

    def allowance(self, state: State, needed: int = 1) -> int:
        """The simulations left in the budget. Ends the run if there are fewer than `needed`."""
        left = self.budget - state["simulations"]
        if left < needed:
            self.stop("max_simulations")
        return left

    def stop(self, reason: str) -> NoReturn:
        """End the run at the last state that it yielded."""
        raise _Stop(reason)

    def drive(self, phases: list[Callable[[State], Iterator[State]]], path: Path | None) -> tuple[State, str]:
        """Run the phases in turn, from the checkpoint if there is one. Returns the last state and the stop reason.

        A phase yields whole states, and must yield nothing if the state that it is given is already past it.
        """
        identity = {"sampler": self.sampler, "key": self.seed} | self.settings
        checkpoint = None if path is None else Checkpoint(path, self.target, identity)
        state = checkpoint.read() if checkpoint else None
        state = state or {"simulations": 0, "non_finite": 0, "tuned": {}, "stage": None}
        try:
            with self.progress:
                for phase in phases:
                    for state in phase(state):  # noqa: B020
                        if checkpoint:
                            checkpoint.write_if_due(state)
        except _Stop as stop:
            return state, stop.args[0]
        except KeyboardInterrupt:
            return state, "interrupted"
        finally:
            if checkpoint:
                checkpoint.write(state)
        return state, "completed"
