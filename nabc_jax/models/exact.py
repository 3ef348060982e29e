"""Exact posteriors by numpyro's NUTS, for models whose likelihood is known."""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import cast

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from ..arguments import Key, whole_number
from ..data.observed import as_arrays, require_finite
from ..errors import InputError, NabcWarning
from ..problem.numpyro_prior import entries_of_model, is_model
from ..problem.priors.prior import Entry, Prior, Theta
from ..results.result import Result
from ..simulation import streams
from ..user_types import UserData, UserFunction

_CANDIDATES = 4096


def exact_posterior(
    key: Key,
    prior: Mapping[str, Entry] | UserFunction,
    log_likelihood: Callable[[Theta, PyTree], PyTree],
    observed: UserData,
    *,
    draws: int = 2000,
    chains: int = 4,
) -> Result:
    """`draws` draws from each of `chains` chains, in float64. `prior` is as for `Problem`.

    The result has no tests and no simulations. It warns of divergences, and of chains that disagree.

    Args:
        key: A JAX key, or a whole number.
        prior: As for `Problem`.
        log_likelihood: `log_likelihood(theta, observed)`, in JAX.
        observed: The data.
        draws: The draws from each chain.
        chains: The number of chains.
    """
    draws, chains = whole_number("draws", draws, 4), whole_number("chains", chains)
    observed = as_arrays(observed)
    require_finite(observed)
    seed = streams.seed_of(key)
    with jax.enable_x64(True):
        # JAX remembers the type that it gave a NumPy array, so one that a float32 fit has used must be copied.
        joint = Prior(entries_of_model(prior) if is_model(prior) else deepcopy(cast(Mapping[str, Entry], prior)))
        if joint.discrete or not joint.moving:
            raise InputError("NUTS needs continuous parameters, of which at least one is not fixed.")
        words = jax.numpy.asarray(streams.stream(seed))
        start_key, chain_key = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"))
        best = _most_likely(start_key, joint, lambda theta: log_likelihood(theta, observed))

        def model() -> None:
            theta: Theta = {}
            for position, name in enumerate(joint.entries):
                law = joint.law(name, theta)
                if name not in joint.moving:
                    theta[name] = numpyro.deterministic(f"theta{position}", law.sample(start_key))
                    continue
                # NUTS starts with steps near 1, so a real parameter moves in units of its candidates' spread.
                if law.support is dist.constraints.real:
                    shift = dist.transforms.AffineTransform(best[name][0], best[name][1:].std(axis=0)).inv
                    unit = numpyro.sample(f"unit{position}", dist.TransformedDistribution(law, shift))
                    theta[name] = numpyro.deterministic(f"theta{position}", shift.inv(unit))
                else:
                    theta[name] = numpyro.sample(f"theta{position}", law)
            numpyro.factor("likelihood", log_likelihood(theta, observed))

        starts = {f"theta{position}": best[name][0] for position, name in enumerate(joint.entries)}
        kernel = NUTS(model, target_accept_prob=0.9, init_strategy=numpyro.infer.init_to_value(values=starts))
        sampler = MCMC(
            kernel, num_warmup=1000, num_samples=draws, num_chains=chains, chain_method="vectorized", progress_bar=False
        )
        sampler.run(chain_key, extra_fields=("diverging",))
        found = sampler.get_samples(group_by_chain=True)
        by_chain = {name: np.asarray(found[f"theta{position}"]) for position, name in enumerate(joint.entries)}
        return _result(joint, by_chain, int(np.sum(sampler.get_extra_fields()["diverging"])), seed)


def _most_likely(key: Key, prior: Prior, log_likelihood: Callable[[Theta], PyTree]) -> Theta:
    """The best few of many prior draws, the very best first."""

    def candidate(key: Key) -> tuple[Theta, PyTree]:
        theta = prior.sample(lambda position: jax.random.fold_in(key, position))
        return theta, log_likelihood(theta)

    theta, heights = jax.jit(lambda keys: jax.lax.map(candidate, keys, batch_size=16))(
        jax.random.split(key, _CANDIDATES)
    )
    heights = np.where(np.isfinite(heights), heights, -np.inf)
    if np.isinf(heights).all():
        raise InputError("The log likelihood is not finite at any draw from the prior.")
    return {name: np.asarray(values)[np.argsort(-heights)[:16]] for name, values in theta.items()}


def _result(prior: Prior, by_chain: dict[str, np.ndarray], divergences: int, seed: list[int]) -> Result:
    samples = {name: x.reshape(-1, *x.shape[2:]) for name, x in by_chain.items()}
    r_hat = {name: np.asarray(split_gelman_rubin(by_chain[name])) for name in prior.moving}
    chains, draws = next(iter(by_chain.values())).shape[:2]
    ess = min(float(np.min(effective_sample_size(by_chain[name]))) for name in prior.moving)
    notes = [f"NUTS diverged {divergences} times, so its draws may be biased."] * (divergences > 0)
    if not (worst := max(np.max(value) for value in r_hat.values())) < 1.02:
        notes.append(f"The chains of NUTS disagree (R-hat {worst:.3f}), so do not take them as exact.")
    for note in notes:
        warnings.warn(note, NabcWarning, stacklevel=3)
    ends = {name: prior.bounds(name, samples) for name in samples}
    return Result(
        sampler="nuts",
        acceptance="exact",
        stop_reason="completed",
        calibrated=True,
        samples=samples,
        particles=samples,
        weights=np.full(chains * draws, 1 / (chains * draws)),
        ess=ess,
        simulations=0,
        non_finite=0,
        acceptance_rate=float("nan"),
        tests={},
        proposals={name: x[:0] for name, x in samples.items()},
        bounds={
            name: (np.asarray(low.min(axis=0)), np.asarray(high.max(axis=0))) for name, (low, high) in ends.items()
        },
        warnings=tuple(notes),
        info={"key": seed, "chains": chains, "draws": draws, "r_hat": r_hat, "divergences": divergences},
    )
