"""The weight of a proposal whose replicated statistics are jointly normal.

It is the estimator of Ghurye and Olkin (1969), which Price et al. (2018) used for synthetic likelihood. Its expectation
is exactly the normal density of the observed statistics, whatever the number of replicates.

With d statistics and r > d + 3 replicates, let M be their matrix of centred sums of squares, g the observed vector less
their mean, and q = r / (r - 1) g' inv(M) g. The weight is 0 if q >= 1, and otherwise

Gamma((r - 1) / 2) / Gamma((r - 1 - d) / 2) * (pi (1 - 1/r))^(-d/2) * |M|^(-1/2) * (1 - q)^((r - d - 3) / 2).

A replicate that fails is left out, and the weight is multiplied by the share that succeeded.
"""

import math
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PyTree

from .protocol import Score

POWERS = {1.0: "", 0.5: "square root", 1 / 3: "cube root", 0.0: "logarithm"}
_EXACT = jax.lax.Precision.HIGHEST


def powered(x: PyTree, power: float, knee: PyTree, xp: ModuleType) -> PyTree:
    """x to this power, with 0 for the logarithm, made smooth and rising on the whole line. `knee` is a small x."""
    if power == 1:
        return x
    return (
        xp.arcsinh(x / knee)
        if power == 0
        else xp.sign(x) * (xp.sqrt(xp.abs(x)) if power == 0.5 else xp.exp(power * xp.log(xp.abs(x) + 1e-37)))
    )


@dataclass(frozen=True)
class Scales:
    """How statistics are made more nearly normal. Arrays have an entry for each that is kept."""

    columns: np.ndarray  # their positions in the joint vector
    powers: np.ndarray
    knees: np.ndarray
    steps: np.ndarray  # between neighbouring values of a discrete statistic; else 0

    def applied(self, values: PyTree, uniform: PyTree, xp: ModuleType) -> PyTree:
        """Along the last axis. A discrete value is first spread over its step by `uniform`, or it may not vary."""
        values = values if len(self.columns) == values.shape[-1] else values[..., self.columns]
        if self.steps.any():
            values = values + xp.broadcast_to(uniform * self.steps[None], values.shape)
        out, knees = values, xp.broadcast_to(self.knees, values.shape)
        for power in set(self.powers.tolist()) - {1.0}:
            out = xp.where(np.broadcast_to(self.powers == power, values.shape), powered(values, power, knees, xp), out)
        return out

    def jitter(self, replicates: int) -> Float[np.ndarray, "replicates d"]:
        """Even steps from 0 to 1 in a random order for each statistic. All proposals may share them."""
        even = np.tile((np.arange(replicates)[:, None] + 0.5) / replicates, len(self.columns))
        return np.random.default_rng(0).permuted(even, axis=0)


@dataclass(frozen=True)
class Weighting:
    """All that turns replicates into a weight. Only `scales` changes its expectation, but for a constant factor."""

    replicates: int
    scales: Scales
    centre: np.ndarray  # the observed statistics on those scales
    whitening: np.ndarray  # a matrix, or a vector if scaling alone keeps float32 accurate
    log_typical: float  # the log of a typical weight near the posterior, which is divided out

    @property
    def program(self) -> tuple[PyTree, ...]:
        """What the compiled score depends on, besides `reference`."""
        return self.replicates, *(x.tobytes() for x in vars(self.scales).values())

    @property
    def reference(self) -> dict[str, PyTree]:
        """What the score takes as an argument."""
        return {"centre": self.centre, "whitening": self.whitening, "log_typical": self.log_typical}

    def score(self, values: Float[Array, "replicates all"], reference: dict[str, PyTree]) -> Score:
        """Failed replicates are left out, and the weight is multiplied by the share that succeeded."""
        sound = jnp.all(jnp.isfinite(values), axis=1, keepdims=True)
        z = self.scales.applied(values, self.scales.jitter(self.replicates), jnp) - reference["centre"][None]
        whitening, count = reference["whitening"], jnp.sum(sound).astype(values.dtype)
        z = jnp.where(
            sound, z * whitening[None] if whitening.ndim == 1 else jnp.matmul(z, whitening, precision=_EXACT), 0
        )
        gap = jnp.sum(z, axis=0) / count
        z = jnp.where(sound, z - gap[None], 0)
        log_weight, q = log_density_estimate(gap, jnp.matmul(z.T, z, precision=_EXACT), count)
        log_kernel = log_weight + jnp.log(count / self.replicates) - reference["log_typical"]
        return {
            "statistic": q * (count - 1) ** 2 / count,
            "distance": jnp.sqrt(q),
            "log_kernel": jnp.minimum(log_kernel, 60.0),
        }


def log_density_estimate(gap: Float[Array, "d"], squares: Float[Array, "d d"], count: Array) -> tuple[Array, Array]:
    """The log weight, and q, which is under 1 where the weight is not 0.

    `gap` is the observed vector less the mean of `count` replicates, and `squares` their centred sums of squares.
    """
    d = len(gap)
    # The corner keeps the bordered matrix positive definite, so one factorisation gives the determinant and the form.
    bordered = jnp.block([[squares, gap[:, None]], [gap[None], jnp.full((1, 1), 2.0)]])
    factor = jax.lax.linalg.cholesky(bordered, symmetrize_input=False)
    q = count / (count - 1) * jnp.sum(factor[d, :d] ** 2)
    constant = gammaln((count - 1) / 2) - gammaln((count - 1 - d) / 2) - d / 2 * jnp.log(math.pi * (1 - 1 / count))
    log_weight = constant - jnp.sum(jnp.log(jnp.diag(factor)[:d])) + (count - d - 3) / 2 * jnp.log1p(-q)
    usable = (q < 1) & (count > d + 3) & jnp.isfinite(log_weight)
    return jnp.where(usable, log_weight, -jnp.inf), jnp.where(jnp.isnan(q), jnp.inf, q)


def best_replicates(d: int, form: float) -> tuple[int, float]:
    """The replicates that give the most effective draws a simulation, and the simulations that a draw then costs.

    `form` is the squared Mahalanobis distance of the observed vector near the posterior, typically d. The log weight
    has a variance of about (form^2 + d) / 2 over the spare replicates, and the optimum is where that is near 1.
    """
    spread = (form**2 + d) / 2
    counts = np.unique(np.round(d + 3 + np.geomspace(1, 20_000, 200)))
    costs = np.log(counts) + spread / (counts - d / 2 - 1)
    return int(counts[np.argmin(costs)]), math.exp(min(costs.min(), 100))
