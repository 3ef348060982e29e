"""Independent exponential waiting times, whose mean is `scale`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PyTree

from ..equivalence.rate import Rate
from ..user_types import UserData
from .model import Model, Range, rounded_outwards


def simulate(key: Array, theta: dict[str, PyTree], size: int) -> Float[Array, "size"]:
    """`size` waiting times."""
    return theta["scale"] * jax.random.exponential(key, (size,))


def log_likelihood(theta: dict[str, PyTree], observed: UserData) -> Array:
    """The exact log likelihood."""
    return -len(observed) * jnp.log(theta["scale"]) - jnp.sum(observed) / theta["scale"]


def default_prior(observed: np.ndarray) -> dict[str, dist.Distribution]:
    """Flat over 15 standard errors of log(mean) each way, or a factor of 100 if that is less.

    A fixed factor would make acceptance fall as the data grow, and change nothing else.
    """
    count = max(len(observed), 1)
    mean = float(np.sum(np.abs(observed) / count)) or 1.0  # unfit data are for the test to refuse
    factor = min(math.exp(15 / math.sqrt(count)), 100)
    return {"scale": dist.Uniform(*rounded_outwards(mean / factor, mean * factor))}


MODEL = Model(
    name="exponential",
    parameters={"scale": Range(lower=0)},
    simulate=simulate,
    prior=default_prior,
    summaries=lambda observed: {"rate": Rate()},
    likelihood=log_likelihood,
)
