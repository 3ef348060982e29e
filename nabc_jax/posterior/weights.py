"""Importance weights, given as their logarithms. A weight of zero is -inf, and at least one must be positive."""

import numpy as np
from jaxtyping import Float

_SMALLEST_STEP = 1e-300  # as a share of the remaining inverse temperature: about the least that float64 holds
_BISECTIONS = 16  # on a log scale from there, which find the step to 1%


def normalize_weights(log_weights: Float[np.ndarray, " particles"]) -> Float[np.ndarray, " particles"]:
    """Turn log weights into weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_sample_size(log_weights: Float[np.ndarray, " particles"]) -> float:
    """Kish's effective sample size of particles with these log weights."""
    return float(1 / np.sum(normalize_weights(log_weights) ** 2))


def log_mean_weight(log_weights: Float[np.ndarray, " particles"]) -> float:
    """The logarithm of the mean weight, which is -inf if all the weights are zero."""
    largest = float(log_weights.max())
    return largest + float(np.log(np.mean(np.exp(log_weights - largest)))) if np.isfinite(largest) else largest


def next_temperature(log_likelihood: Float[np.ndarray, " particles"], remaining: float, target_ess: float) -> float:
    """Choose the next step of adaptive tempering (Jasra et al., 2011).

    Returns the largest increase of the inverse temperature, up to `remaining`, after which the effective sample size is
    still `target_ess` times the number of particles. Particles of zero likelihood are lost at any step, however small,
    so they do not count.
    """
    finite = log_likelihood[np.isfinite(log_likelihood)]

    def is_allowed(step: float) -> bool:
        return effective_sample_size(step * finite) >= target_ess * len(finite)

    if is_allowed(remaining):
        return remaining
    low = np.log(_SMALLEST_STEP)
    high = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if is_allowed(remaining * np.exp(middle)):
            low = middle
        else:
            high = middle
    return float(remaining * np.exp(low))
