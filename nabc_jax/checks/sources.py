"""The checks `range` and `table`: do simulations that were made beforehand reach as far as this problem needs?"""

import numpy as np
from jaxtyping import Float

from ..estimators.region import LEANING
from ..problem.simulators.likelihood import Likelihood
from ..problem.targets.rows import RowTarget
from ..results.verdict import Verdict, listed
from .fitted import Findings, Fitted

_LEARN_AGAIN = "Run nabc.learn again, on a problem that covers this one, or fit this one with its simulator."
_PRIOR_BEYOND = 0.01  # the share of a prior that may lie beyond the simulations, besides what their number explains
_POSTERIOR_BEYOND = 0.03  # likewise of a posterior, beyond a table's parameters
_SLACK = 0.05  # of a covariate's range, by which a value may lie beyond it


def covariates_beyond(
    bounds: Float[np.ndarray, "2 covariates"], labels: list[str], values: Float[np.ndarray, "... covariates"]
) -> list[str]:
    """A phrase for each covariate that lies beyond the bounds of those that were trained on."""
    if not bounds.shape[1]:
        return []
    low, high = bounds + _SLACK * np.ptp(bounds, axis=0) * np.array([[-1], [1]])
    values = values.reshape(-1, len(low))
    beyond = np.flatnonzero(np.any((values < low - 1e-9) | (values > high + 1e-9), axis=0))
    return [f"the covariate {labels[k]!r} goes beyond {bounds[0, k]:.4g} to {bounds[1, k]:.4g}" for k in beyond]


def _parameters_beyond(fit: Fitted, likelihood: Likelihood) -> list[str]:
    """A likelihood that was learnt over a prior must cover the new prior, and a local one the new posterior."""
    if likelihood.is_local:
        share = likelihood.parts.base.region.edge_share(fit.parameters)
        return [f"{share:.0%} of the posterior lies at the edge of its region, or beyond"] if share > LEANING else []
    prior = fit.prior_draws()
    shares = np.mean((prior < likelihood.bounds[0]) | (prior > likelihood.bounds[1]), axis=0)
    return [
        f"{share:.0%} of the prior of {label!r} lies beyond its simulations"
        for label, share in zip(fit.parameter_labels, shares, strict=True)
        if share > _PRIOR_BEYOND + 10 / likelihood.simulations
    ]


def check_range(fit: Fitted) -> Findings:
    """Whether a `Likelihood` was trained for these parameters, covariates and lengths."""
    likelihood = fit.pretrained
    if likelihood is None:
        return Findings()
    faults = _parameters_beyond(fit, likelihood)
    if likelihood.rows and likelihood.layout and isinstance(fit.target, RowTarget):
        labels = likelihood.layout.coding.labels
        if likelihood.layout.kind == "statistics":
            labels = ["log of the group's size", *labels, *(f"sd of {label}" for label in labels)]
        faults += covariates_beyond(likelihood.covariate_bounds, labels, fit.observed.covariates)
        if not likelihood.rows.model.context.stationary and fit.observed.lengths.max() > likelihood.longest:
            faults.append(f"its rows change with their place, and it saw only the first {likelihood.longest:,}")
    if faults:
        message = f"The likelihood was not trained for this problem: {listed(faults, 3)}."
        return Findings([Verdict("range", False, message, _LEARN_AGAIN)])
    what = "posterior" if likelihood.is_local else "prior"
    return Findings(
        [Verdict("range", True, f"The {what} and any covariates lie within what the likelihood was trained on.")]
    )


def check_table(fit: Fitted) -> Findings:
    """Whether a `Table` has simulations on every side of the observed statistics and of the posterior."""
    if not fit.is_stored:
        return Findings()
    parameters, data = fit.simulations()
    faults = []
    if fit.parts.rows is None and not fit.is_robust:
        observed = fit.target.observed
        beyond = (observed < np.nanmin(data.statistics, axis=0)) | (observed > np.nanmax(data.statistics, axis=0))
        labels = [fit.target.labels[k] for k in np.flatnonzero(beyond)]
        faults += [f"every row gives a higher or every row a lower {label!r} than the observed" for label in labels]
    region = fit.parts.base.region
    stored = region.whiten(parameters[region.contains(parameters)])
    draws = region.whiten(fit.parameters)
    share = np.mean(np.any((draws < stored.min(axis=0)) | (draws > stored.max(axis=0)), axis=1))
    if share > _POSTERIOR_BEYOND + 4 * stored.shape[1] / len(stored):
        faults.append(f"{share:.0%} of the posterior lies beyond its rows' parameters")
    if faults:
        message = f"The table does not surround the data: {listed(faults, 2)}."
        return Findings([Verdict("table", False, message, fit.more_simulations)])
    message = f"The table surrounds the data, with {len(stored):,} rows in the emulator's region."
    return Findings([Verdict("table", True, message)])
