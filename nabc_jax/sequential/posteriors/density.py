"""The log density of one data set's posterior, in the prior's unconstrained coordinates."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...data.data_sets import DataSets
from ...estimators.interface import LearntLikelihood
from ...estimators.parameters import Shapes, flatten_parameters
from ...numerics.arrays import to_jax
from ...numerics.precision import default_float
from ...numerics.rows import in_chunks, take
from ...posterior.density import Extras, LogDensity, LogValues, Positions
from ...problem.priors.coordinates import Coordinates
from ...problem.targets.joint import JointTarget

_GRADIENT_CHUNK = 32  # points in a compiled call, whose layers are all held for the way back


def _total_log_density(
    coordinates: Coordinates,
    shapes: Shapes,
    positions: Float[Array, "points dimension"],
    likelihood: LearntLikelihood,
    encoded: PyTree,
    power: float,
) -> Float[Array, ""]:
    theta, log_prior = jax.vmap(coordinates.theta_of)(positions)
    return jnp.sum(log_prior + power * likelihood.log_prob(flatten_parameters(shapes, theta), encoded))


def posterior_density(
    target: JointTarget, shapes: Shapes, likelihood: LearntLikelihood, observed: DataSets, power: float
) -> LogDensity:
    """The prior times a power of the likelihood. Its extras are each point's `theta` and `member_log_probs`."""
    coordinates = target.coordinates()
    encoded = likelihood.encode(observed)
    on_device = cache(lambda: to_jax((likelihood, encoded)))

    def evaluate(positions: Positions) -> tuple[LogValues, Extras]:
        theta, log_prior = coordinates.from_free(positions)
        inside = np.flatnonzero(np.isfinite(log_prior))
        weighed = inside if len(inside) else np.zeros(1, int)  # even so, the number of members must be known
        with np.errstate(all="ignore"):
            found = likelihood.member_log_probs(flatten_parameters(shapes, take(theta, weighed)), encoded)
        member_log_probs = np.zeros((len(positions), len(found)))
        member_log_probs[inside] = found.T
        extras = {"theta": theta, "member_log_probs": member_log_probs}
        return log_prior + power * member_log_probs.mean(axis=1), extras

    def gradient(positions: Positions) -> Positions:
        name = f"posterior gradient in {list(shapes)}"
        program = target.program(name, lambda: jax.grad(partial(_total_log_density, coordinates, shapes)))
        arguments = on_device()
        return in_chunks(lambda x: program(x, *arguments, power), positions.astype(default_float()), _GRADIENT_CHUNK)

    return LogDensity(evaluate, gradient, coordinates.discrete, *coordinates.bounds)
