"""Huber's contamination model: each row comes from the model, or with a small probability from a broad law."""

import numpy as np
from jaxtyping import Float

from ...numerics.arrays import array_namespace

ByRow = Float[np.ndarray, "#points rows"]

OUTLIER_SHARES = (0.001, 0.005, 0.02, 0.05, 0.12)
"""The shares of outliers, each as likely as any other, that a robust likelihood averages over."""


def _relative_densities(of_model: ByRow, of_outliers: ByRow) -> tuple[ByRow, ByRow]:
    """Each row's density under the two laws, as shares of the greater; by way of one exponential."""
    xp = array_namespace(of_model)
    ratio = xp.exp(-xp.abs(of_model - of_outliers))
    return xp.where(of_model > of_outliers, 1.0, ratio), xp.where(of_model > of_outliers, ratio, 1.0)


def _log_prob_by_share(of_model: ByRow, of_outliers: ByRow) -> Float[np.ndarray, "shares points"]:
    xp = array_namespace(of_model)
    model, outlier = _relative_densities(of_model, of_outliers)
    greater = xp.sum(xp.maximum(of_model, of_outliers), axis=-1, dtype=float)
    mixed = (xp.log(model + share * (outlier - model)) for share in OUTLIER_SHARES)
    return xp.stack([greater + xp.sum(x, axis=-1, dtype=float) for x in mixed])


def contaminated_log_prob(of_model: ByRow, of_outliers: ByRow) -> Float[np.ndarray, " points"]:
    """The log likelihood of a data set, from each row's log density under the model and as an outlier."""
    xp = array_namespace(of_model)
    by_share = _log_prob_by_share(of_model, of_outliers)
    greatest = by_share.max(axis=0)
    return greatest + xp.log(xp.mean(xp.exp(by_share - greatest[None]), axis=0))


def outlier_probabilities(of_model: ByRow, of_outliers: ByRow) -> ByRow:
    """The posterior probability that each row is an outlier. It is 0 for a row that holds no value."""
    by_share = _log_prob_by_share(of_model, of_outliers)
    model, outlier = _relative_densities(of_model, of_outliers)
    weights = np.exp(by_share - np.logaddexp.reduce(by_share, axis=0))
    at_each = [share * outlier / (model + share * (outlier - model)) for share in OUTLIER_SHARES]
    return np.einsum("sp,spr->pr", weights, at_each) * (of_outliers != 0)
