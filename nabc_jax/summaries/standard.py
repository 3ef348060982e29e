"""Standard ABC, the baseline: a statistic, a distance and a tolerance that the user chooses."""

import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arguments import one_of, whole_number
from ..errors import InputError, describe
from ..numerics.arguments import require
from ..numerics.broadcast import same_rank
from ..user_types import UserFunction
from .protocol import Rule, Score, Summary


def _masked(values: PyTree, gaps: PyTree) -> PyTree:
    return jax.tree.map(lambda x, gap: jnp.where(gap, jnp.nan, x) if gap.any() else x, values, gaps)


class StandardABC(Summary):
    """Accept a simulation, as long as the data, whose `statistic` is near the observed one. Nothing is calibrated.

    `statistic(values)` gives a number or an array, and `distance(simulated, observed)` takes two of those to
    one or more discrepancies; by default it subtracts them. Both are traced by JAX. With `combine="intersection"`
    every discrepancy must lie within `tolerance`, a number or one for each. With "mahalanobis" their Mahalanobis
    length must, under their covariance over `pilot` simulations from the prior. In place of a tolerance, give the
    `acceptance_rate` wanted under the prior; the pilot then sets it, and scales the discrepancies alike.
    Values that are missing (NaN) in the observed data are made so in the simulations too.

    Args:
        statistic: Takes the summary values to a number or an array.
        tolerance: The largest discrepancy to accept.
        acceptance_rate: The share of the prior's simulations to accept, in the place of a tolerance.
        combine: "intersection" or "mahalanobis".
        distance: Takes a simulated and the observed statistic to their discrepancies.
        extract: Takes a data set to its summary values. By default they are the data themselves.
        pilot: The number of simulations from the prior that set the scales.
    """

    allows_missing = True

    def __init__(
        self,
        statistic: Callable[[PyTree], PyTree],
        *,
        tolerance: PyTree = None,
        acceptance_rate: float | None = None,
        combine: str = "intersection",
        distance: Callable[[PyTree, PyTree], PyTree] | None = None,
        extract: UserFunction | None = None,
        pilot: int | None = None,
    ) -> None:
        super().__init__(extract)
        if not callable(statistic) or not (distance is None or callable(distance)):
            raise InputError("The statistic and the distance of StandardABC must be functions.")
        if (tolerance is None) == (acceptance_rate is None):
            raise InputError("StandardABC needs either a tolerance or an acceptance_rate, and not both.")
        if acceptance_rate is None:
            require("tolerance", tolerance, lambda x: x >= 0, "zero or more")
        else:
            require("acceptance_rate", acceptance_rate, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        self.statistic, self.distance = statistic, distance or jnp.subtract
        self.tolerance, self.acceptance_rate = tolerance, acceptance_rate
        self.combine = one_of("combine", combine, ("intersection", "mahalanobis"))
        # 400 simulations within the tolerance fix the acceptance rate to about 5% of itself.
        usual = max(2000, math.ceil(400 / (acceptance_rate or 1)))
        self.pilot = usual if pilot is None else whole_number("pilot", pilot, math.ceil(2 / (acceptance_rate or 0.1)))

    def _statistic(self, values: PyTree) -> Array:
        return jnp.asarray(self.statistic(values), float)

    def joint_reference(self, observed: PyTree) -> PyTree:
        return jax.tree.map(np.isnan, observed)

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return xp.asarray(self._statistic(_masked(values, reference)))

    def _discrepancies(self, statistic: Array, observed: Array) -> Array:
        return jnp.ravel(jnp.asarray(self.distance(statistic, observed), float))

    def bind(self, observed: PyTree, smooth: bool) -> Rule:
        """The rule is a plain threshold under smooth acceptance too."""
        with jax.enable_x64(True):
            try:
                seen = np.asarray(jax.jit(self._statistic)(observed))
                count = jax.eval_shape(self._discrepancies, seen, seen).size
            except Exception as error:
                raise InputError(f"JAX cannot trace the statistic or the distance: {describe(error)}") from error
        if not np.all(np.isfinite(seen)):
            raise InputError("the statistic of the observed data is NaN or infinite; jnp.nanmean allows for gaps.")
        gaps = jax.tree.map(np.isnan, observed)

        def score(simulated: PyTree, reference: PyTree) -> Score:
            return self._score(_masked(simulated, gaps), reference)

        tolerance = np.asarray(1.0 if self.tolerance is None else self.tolerance, float).ravel()
        if tolerance.size != 1 and (tolerance.size != count or self.combine == "mahalanobis"):
            raise InputError(f"{tolerance.size} tolerances do not fit the {self.combine} of {count} discrepancies.")
        reference = {"observed": seen, "tolerance": tolerance, "acceptance_rate": self.acceptance_rate}
        reference["scaling"] = np.eye(count) if self.combine == "mahalanobis" else np.ones(count)
        if self.acceptance_rate is None and self.combine == "intersection":
            return Rule(observed, 0, reference, score)
        return Rule(observed, 0, reference, score, pilot=self.pilot, tune=lambda d: self._tuned(reference, d))

    def _lengths(self, discrepancies: PyTree, scaling: PyTree) -> PyTree:
        """What the tolerance bounds, along the last axis. Serves NumPy and JAX alike."""
        if self.combine == "intersection":
            return abs(discrepancies * scaling)
        rows, scaling = same_rank(discrepancies[..., None, :], scaling)
        return ((rows * scaling).sum(-1) ** 2).sum(-1, keepdims=True) ** 0.5

    def _score(self, simulated: PyTree, reference: PyTree) -> Score:
        statistic = self._statistic(simulated)
        discrepancies = self._discrepancies(statistic, reference["observed"])
        lengths = self._lengths(discrepancies, reference["scaling"])
        ratios = jnp.where(lengths == 0, 0.0, lengths / reference["tolerance"])
        # A division may round a ratio of exactly 1 upwards, and whole-number statistics often have that ratio.
        ratios = jnp.where(lengths <= reference["tolerance"], jnp.minimum(ratios, 1.0), ratios)
        return {"statistic": statistic, "distance": jnp.max(ratios), "rho": discrepancies}

    def _tuned(self, reference: dict[str, PyTree], discrepancies: np.ndarray) -> dict[str, PyTree]:
        sound = discrepancies[np.isfinite(discrepancies).all(axis=1)]
        if len(sound) < 2 or not np.all(np.ptp(sound, axis=0)):
            raise InputError("A statistic of StandardABC is the same, or not finite, in every pilot simulation.")
        if self.combine == "mahalanobis":
            correlation = np.atleast_2d(np.corrcoef(sound.T))
            if np.linalg.eigvalsh(correlation)[0] < 1e-9:
                raise InputError("The statistics of StandardABC are collinear, so their covariance is singular.")
            scaling = np.linalg.inv(np.linalg.cholesky(correlation)) / sound.std(axis=0)
        else:
            deviation = np.median(np.abs(sound - np.median(sound, axis=0)), axis=0)
            scaling = 1 / np.where(deviation > 0, deviation, sound.std(axis=0))
        if self.acceptance_rate is None:
            return reference | {"scaling": scaling}
        worst = self._lengths(sound, scaling).max(axis=1)
        tolerance = np.quantile(worst, [self.acceptance_rate], method="inverted_cdf") * (1 + 1e-6)
        return reference | {"scaling": scaling, "tolerance": tolerance}
