"""How many independent draws some weighted ones are worth."""

import numpy as np

from ..problem.priors.prior import Prior, Theta


def varying_columns(prior: Prior, theta: Theta) -> np.ndarray:
    """A column for each entry of the parameters that is not constant by construction."""
    parts = [theta[name].reshape(len(theta[name]), -1)[:, ~prior.constant[name].ravel()] for name in prior.varying]
    return np.concatenate(parts, axis=1, dtype=float)


def effective_draws(prior: Prior, theta: Theta, weights: np.ndarray) -> float:
    """The fewest that would estimate as well the mean or the variance of any parameter.

    The usual count, 1 / sum(weights^2), is the most that is claimed. It is too high when the large weights lie in the
    tails, where they sway those estimates most.
    """
    weights, columns = weights / weights.sum(), varying_columns(prior, theta)
    columns = columns - weights @ columns
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    terms = np.concatenate([columns, columns**2 - weights @ columns**2], axis=1) ** 2
    variance, error = weights @ terms, weights**2 @ terms
    return float(np.min(variance[error > 1e-30] / error[error > 1e-30], initial=1 / float(weights @ weights)))
