"""Independent normal values, with mean `mu` and variance `sigma2`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PyTree

from ..equivalence.mean import Mean
from ..equivalence.variance import Variance
from ..user_types import UserData
from .model import Model, Range, rounded_outwards, variance_range


def simulate(key: Array, theta: dict[str, PyTree], size: int) -> Float[Array, "size"]:
    """`size` values."""
    return theta["mu"] + jnp.sqrt(theta["sigma2"]) * jax.random.normal(key, (size,))


def log_likelihood(theta: dict[str, PyTree], observed: UserData) -> Array:
    """The exact log likelihood."""
    return jnp.sum(dist.Normal(theta["mu"], jnp.sqrt(theta["sigma2"])).log_prob(observed))


def default_prior(observed: np.ndarray) -> dict[str, dist.Distribution]:
    """Flat over 10 standard errors each way, of the mean and of log(variance)."""
    lower, upper = variance_range(observed)
    mean, reach = float(np.mean(observed)), 10 * math.sqrt(math.sqrt(lower) * math.sqrt(upper) / len(observed))
    return {
        "mu": dist.Uniform(*rounded_outwards(mean - reach, mean + reach)),
        "sigma2": dist.Uniform(*rounded_outwards(lower, upper)),
    }


MODEL = Model(
    name="normal",
    parameters={"mu": Range(), "sigma2": Range(lower=0)},
    simulate=simulate,
    prior=default_prior,
    summaries=lambda observed: {"mean": Mean(), "variance": Variance()},
    likelihood=log_likelihood,
)
