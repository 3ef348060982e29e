"""The checks `range` and `table`: do simulations that were made beforehand reach as far as this problem needs?"""

import numpy as np
from jaxtyping import Float

from ..data.columns import value_text
from ..data.layout import FixedDesign, Layout
from ..estimators.region import LEANING
from ..problem.simulators.likelihood import Likelihood
from ..problem.targets.rows import RowTarget
from ..results.verdict import Verdict, listed
from .fitted import Findings, Fitted

Design = Float[np.ndarray, "rows covariates"]

_LEARN_AGAIN = "Run nabc.learn again, on a problem that covers this one, or fit this one with its simulator."
_PRIOR_BEYOND = 0.01  # the share of a prior that may lie beyond the simulations, besides what their number explains
_POSTERIOR_BEYOND = 0.03  # likewise of a posterior, beyond a table's parameters
_SLACK = 0.05  # of a covariate's range, by which a value may lie beyond it


def _covariate_faults(likelihood: Likelihood, layout: Layout, values: Design) -> list[str]:
    """A phrase for each covariate that lies beyond those that were trained on, or far from them all in between."""
    coding = layout.coding
    labels = coding.labels
    kinds = coding.column_kinds
    origins = coding.uncentred(np.zeros(len(labels)))
    if layout.kind == "statistics":
        kinds = ["number", *kinds, *["number"] * len(labels)]
        origins = np.r_[0.0, origins, np.zeros(len(labels))]
        labels = ["log of the group's size", *labels, *(f"sd of {label}" for label in labels)]
    bounds = likelihood.covariate_bounds
    if not bounds.shape[1]:
        return []
    slack = _SLACK * np.ptp(bounds, axis=0) + 1e-9

    def text(column: int, value: float) -> str:
        return value_text(kinds[column], value + origins[column])

    is_beyond = np.any((values < bounds[0] - slack) | (values > bounds[1] + slack), axis=0)
    faults = [
        f"the covariate {labels[k]!r} goes beyond {text(k, bounds[0, k])} to {text(k, bounds[1, k])}"
        for k in np.flatnonzero(is_beyond).tolist()
    ]
    for k, low, high in likelihood.covariate_gaps:
        if np.any((values[:, k] > low + slack[k]) & (values[:, k] < high - slack[k])):
            faults.append(f"it saw no value of the covariate {labels[k]!r} between {text(k, low)} and {text(k, high)}")
    return faults


def design_faults(likelihood: Likelihood, designs: list[Design]) -> list[str]:
    """A phrase for each way in which data sets with these covariates, and so many rows, go past a law of rows."""
    if likelihood.rows is None or likelihood.layout is None:
        return []
    context = likelihood.rows.model.context
    faults = _covariate_faults(likelihood, likelihood.layout, np.concatenate(designs))
    if not context.stationary and max(map(len, designs)) > likelihood.longest:
        faults.append(f"its rows change with their place, and it saw only the first {likelihood.longest:,}")
    if context.design is not None:
        features = np.concatenate([context.design(x[None], np.array([len(x)]))[0] for x in designs])
        low, high = context.design.bounds
        slack = _SLACK * (high - low) + 1e-3
        if np.any((features < low - slack) | (features > high + slack)):
            faults.append("a row depends on other rows' covariates, and it saw no data set with covariates like these")
    return faults


def _fixed_design_faults(likelihood: Likelihood, design: FixedDesign) -> list[str]:
    """A likelihood of statistics knows no covariates and no size, so it holds for those of its simulations alone."""
    learnt = likelihood.design
    if likelihood.rows is not None or learnt is None:
        return []
    if learnt.rows and design.rows != learnt.rows:
        return [f"its statistics are of data with {learnt.rows:,} rows, and these have {design.rows:,}"]
    changed = [name for name, digest in learnt.covariates.items() if design.covariates.get(name, digest) != digest]
    return [f"its statistics are of data with other values of the covariate {name or 'array'!r}" for name in changed]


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
    faults += _fixed_design_faults(likelihood, fit.design)
    if isinstance(fit.target, RowTarget):
        observed = fit.observed
        faults += design_faults(
            likelihood, [x[:count] for x, count in zip(observed.covariates, observed.lengths, strict=True)]
        )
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
