"""Leave-one-out: how well a model predicts each row, or each group, from all the others. Nothing is fitted again."""

import warnings

import numpy as np
from jaxtyping import Float

from ..arguments import one_of
from ..errors import InputError, NabcWarning
from .record import ResultRecord
from .verdict import listed

_LEAST_EFFECTIVE = 10  # draws, with fewer of which a term is hardly known, and too high as a rule


def _by_row(result: ResultRecord) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Each row's term and its effective draws, by truncated importance sampling (Ionides, 2008)."""
    if (log_likelihood := result.log_likelihood) is None:
        raise InputError(
            'Leaving out a row needs the law of the rows. Fit with nabc.Learned("independent") or "series".'
        )
    least = log_likelihood.min(axis=0)
    weights = np.exp(least - log_likelihood)
    cut = np.minimum(weights, np.sqrt(len(weights)) * weights.mean(axis=0))
    with np.errstate(divide="ignore"):
        terms = np.logaddexp.reduce(np.log(cut / cut.sum(axis=0)) + log_likelihood, axis=0)
    return terms, weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)


def leave_one_out(result: ResultRecord, by: str) -> Float[np.ndarray, " terms"]:
    """The log density of each row or group, given the rest of the data. It warns of any that are poorly known."""
    if one_of("by", by, ("row", "group")) == "row":
        terms, effective = _by_row(result)
        labels = range(len(terms))
    elif "left_out" in result.info:
        terms, effective = (result.info["left_out"][part] for part in ("log_densities", "effective_draws"))
        labels = result.info["groups"]["labels"]
    else:
        raise InputError("Leaving out a group needs a fit with groups that has its log evidence.")
    if len(poor := np.flatnonzero(effective < _LEAST_EFFECTIVE)):
        warnings.warn(
            f"The fit rests so much on the {by}(s) {listed(repr(labels[k]) for k in poor)} that their terms of "
            "leave-one-out are poorly known, and probably too high.",
            NabcWarning,
            stacklevel=3,
        )
    return np.array(terms, float)
