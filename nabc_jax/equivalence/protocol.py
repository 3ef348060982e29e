"""The base of every calibrated test."""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arguments import whole_number
from ..errors import InputError
from ..summaries.protocol import Rule, Score, Summary
from ..user_types import UserFunction
from .calibration import Calibration, calibrate_law, require_levels
from .law import Law


class EquivalenceTest(Summary, ABC):
    """The base of every test. A subclass gives `law`, `reference` and `statistic`.

    `extract` takes a data set to its summary values; the default takes the data as they are. `m` fixes the
    number of simulated values, which calibration otherwise chooses.

    Args:
        extract: Takes a data set to its summary values. By default they are the data themselves.
        m: The number of simulated values. By default calibration chooses it.
        alpha: The test's level: its power at the tolerances.
        peak_power: The power where simulation and data agree.
    """

    law: Law
    value_shape: ClassVar[tuple[int | None, ...]] = ()
    """The shape of one summary value, with None for any length."""
    uses_sd_ratio: ClassVar[bool] = False

    def __init__(
        self,
        extract: UserFunction | None = None,
        *,
        m: int | None = None,
        alpha: float = 0.01,
        peak_power: float = 0.9,
    ) -> None:
        super().__init__(extract)
        require_levels(alpha, peak_power)
        self.m = None if m is None else whole_number("m", m)
        self.alpha, self.peak_power = alpha, peak_power

    @abstractmethod
    def reference(self, observed: np.ndarray) -> PyTree:
        """The pytree that `statistic` needs of the observed values. Raises `InputError` if they are unfit."""

    @abstractmethod
    def statistic(self, simulated: Array, reference: PyTree) -> Array:
        """T, from exactly m simulated values. Traced."""

    def joint_reference(self, observed: PyTree) -> PyTree:
        self.require_values(observed)
        return self.reference(observed)

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return xp.asarray(self.statistic(values, reference))

    def estimate(self, statistic: Array, calibration: Calibration) -> Array:
        """An estimate of rho from T, for rebuilding the link function."""
        return statistic

    def distance(self, statistic: Array, critical: tuple[float, float]) -> Array:
        """How far T lies from the middle of the critical region, in half-widths."""
        return jnp.abs(statistic - (critical[0] + critical[1]) / 2) / ((critical[1] - critical[0]) / 2)

    def log_kernel(self, statistic: Array, calibration: Calibration) -> Array:
        """The log of the smooth weight of T, at most 0. Optional."""
        raise InputError(f"The {self.kind} test defines no log_kernel, so it has no smooth acceptance.")

    def smooth_minimum(self, n: int) -> int:
        """The least m for which the smooth rule exists."""
        return n + 1

    def law_for(self, dim: int | None) -> Law:
        """The law for values with `dim` components."""
        if dim is not None:
            raise InputError(f"dim does not apply to the {self.kind} test.")
        return self.law

    def require_values(self, observed: PyTree) -> Law:
        """Check the shape and the number of the observed values, and give their law."""
        if not isinstance(observed, np.ndarray):
            raise InputError(f"{self.kind} needs one array, not a {type(observed).__name__}: give it an extractor.")
        shape, wanted = observed.shape, (None, *self.value_shape)
        if len(shape) != len(wanted) or any(w not in (None, s) for w, s in zip(wanted, shape, strict=True)):
            text = ", ".join(["n", *(str(w or "p") for w in wanted[1:])]) + "," * (len(wanted) == 1)
            raise InputError(f"{self.kind} needs summary values of shape ({text}), and these have shape {shape}.")
        n = shape[0]
        law = self.law_for(shape[1] if self.value_shape == (None,) else None)
        if n < law.minimum:
            raise InputError(f"{self.kind} needs at least {law.minimum} values of this shape, and there are {n}.")
        return law

    def calibrated_for(self, observed: PyTree, smooth: bool) -> Calibration:
        """Check the observed values, and calibrate."""
        law, n = self.require_values(observed), len(observed)
        self.reference(observed)  # bad data should not wait for a calibration
        least = self.smooth_minimum(n) if smooth else 0
        if self.m is not None and self.m < least:
            raise InputError(f"m = {self.m} is too small for smooth acceptance: with n = {n} it needs m >= {least}.")
        calibration = calibrate_law(law, n, self.m, self.alpha, self.peak_power)
        return calibration if calibration.m >= least else calibrate_law(law, n, least, self.alpha, self.peak_power)

    def bind(self, observed: PyTree, smooth: bool) -> Rule:
        calibration = self.calibrated_for(observed, smooth)

        def score(simulated: Array, reference: PyTree) -> Score:
            statistic = self.statistic(simulated, reference)
            out = {
                "statistic": statistic,
                "distance": self.distance(statistic, calibration.critical),
                "rho": self.estimate(statistic, calibration),
            }
            return out | {"log_kernel": self.log_kernel(statistic, calibration)} if smooth else out

        return Rule(observed, calibration.m, self.reference(observed), score, calibration)


def require_variation(observed: np.ndarray) -> None:
    """Refuse values, or a column of them, that are all the same up to rounding."""
    if np.any(np.ptp(observed, axis=0) <= 8 * np.finfo(float).eps * np.max(np.abs(observed), axis=0)):
        raise InputError("the values are constant, and the test needs them to vary.")
