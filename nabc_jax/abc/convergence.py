"""Have the chains mixed? Split R-hat, effective sample size, and chains that stand still."""

from collections.abc import Iterator

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ..problem.targets.target import Target

Arrays = dict[str, np.ndarray]


def convergence(target: Target, theta: Arrays, chains: int) -> tuple[Arrays, Arrays]:
    """R-hat and the effective draws of each parameter that varies: for its mean or its variance, whichever is worse.

    Entries that are constant by construction get 1 and the number of draws, as does a whole number that never changes
    while others do. Chains that never moved get inf and 1.
    """
    r_hat, ess, prior = {}, {}, target.prior
    for name in prior.varying:
        draws = theta[name].astype(float).reshape(chains, len(theta[name]) // chains, *theta[name].shape[1:])
        if draws.shape[1] < 4:
            r_hat[name], ess[name] = np.full(draws.shape[2:], np.inf), np.full(draws.shape[2:], min(draws.size, 1.0))
            continue
        settled = prior.constant[name] | ((name in prior.discrete) & (np.ptp(draws, axis=(0, 1)) == 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            draws = (draws - draws.mean(axis=(0, 1))) / np.ptp(draws, axis=(0, 1))
            size = np.fmin(effective_sample_size(draws), effective_sample_size(draws**2))
            r_hat[name] = np.where(settled, 1.0, np.nan_to_num(split_gelman_rubin(draws), nan=np.inf, posinf=np.inf))
            ess[name] = np.where(settled, len(theta[name]), np.clip(np.nan_to_num(size), 1, len(theta[name])))
    return r_hat, ess


def chain_warnings(r_hat: Arrays, steps: np.ndarray, ess: float) -> Iterator[str]:
    """`steps` holds, for each chain and draw, the step at which the chain reached that point."""
    count = steps.shape[1]
    stays = [np.unique(chain, return_counts=True)[1].max() for chain in steps]
    stuck = [number for number, stay in enumerate(stays) if stay > max(count / 5, min(50, count - 1))]
    if stuck:
        yield (
            f"Chain(s) {', '.join(map(str, stuck))} got stuck, for up to {max(stays):,} of {count:,} draws at one "
            "point: take more draws, or use smc."
        )
    name = max(r_hat, key=lambda name: np.max(r_hat[name]))
    if np.max(r_hat[name]) > 1.1:
        yield f"The chains disagree on {name!r} (R-hat {np.max(r_hat[name]):.2f}): take more draws, or use smc."
    elif ess < 50:
        yield f"The chains hold only {ess:.0f} effective draws: take more draws, or use smc."
