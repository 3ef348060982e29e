"""The sampler of groups, on exact likelihoods, against quadrature."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

import nabc_jax as nabc
from experiments.group_cases import SCHOOLS, schools_posterior
from nabc_jax.posterior.groups.chains import GroupChains
from nabc_jax.problem.groups import Groups
from nabc_jax.problem.priors.hierarchy import Pooled
from nabc_jax.simulation.backend import prior_sample

pytestmark = pytest.mark.slow


def walks(prior, count, log_likelihood, seed):
    """Each parameter by (chains, sweeps, groups)."""
    groups = Groups(prior, range(count), count)
    starts = prior_sample(nabc.Problem(groups.prior.entries, lambda key, theta: 0.0, 0.0).target(), 512)
    shapes, rng = dict.fromkeys(groups.seen, ()), np.random.default_rng(seed)
    chains = GroupChains(Pooled(groups), shapes, lambda *given: log_likelihood(*given)[None], count, rng)
    chains.start_among(starts, 32).warmed(48, 1.0, 0.02).warmed(48, 1.0)
    kept = [(chains.sweep(), chains.state.point.theta)[1] for _ in range(300)]
    return {name: np.stack([theta[name] for theta in kept], axis=1) for name in prior}


def assert_mean(walk, exact):
    size = min(effective_sample_size(walk.astype(float)), walk.size)
    assert size > 300 and abs(walk.mean() - exact) < 4 * walk.std() / np.sqrt(size)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_funnel_in_the_centred_form_is_sampled_down_its_neck(seed):
    prior = {"mu": dist.Normal(0.0, 5.0), "tau": dist.HalfCauchy(5.0)}
    prior["effect"] = nabc.PerGroup(lambda theta: dist.Normal(theta["mu"], theta["tau"]))
    found = walks(prior, 8, lambda table, g: stats.norm.logpdf(SCHOOLS[0][g], table[:, 0], SCHOOLS[1][g]), seed)
    (mu, tau, mass), drawn = schools_posterior(), found["tau"][..., 0]
    assert_mean(found["mu"][..., 0], mass.sum(axis=1) @ mu)
    assert_mean(np.log(drawn), mass.sum(axis=0) @ np.log(tau))
    assert_mean(drawn < 0.24, mass.sum(axis=0) @ (tau < 0.24))


def test_skewed_groups_with_a_shared_parameter_in_their_likelihood():
    """Counts at rate * exposure, and one measurement of the exposure for each; the rates are gamma about the
    population.
    """
    counts, measured = np.array([0, 1, 0, 7, 3, 22, 2, 5]), np.random.default_rng(0).normal(1.5, 0.5, 8)
    prior = {"scale": stats.lognorm(1.0), "exposure": stats.uniform(0.5, 2.5)}
    prior["rate"] = nabc.PerGroup(lambda theta: dist.Gamma(2.0, 1 / theta["scale"]))

    def logs(table, g):
        return stats.poisson.logpmf(counts[g], table[:, 0] * table[:, 1]) + stats.norm.logpdf(
            measured[g], table[:, 0], 0.5
        )

    found, (scale, exposure) = (
        walks(prior, 8, logs, 0),
        np.meshgrid(np.linspace(0.01, 12, 1500), np.linspace(0.5, 3, 300)),
    )
    each = stats.nbinom.logpmf(counts, 2, 1 / (1 + scale * exposure)[..., None]) + stats.norm.logpdf(
        measured, exposure[..., None], 0.5
    )
    mass = special.softmax(each.sum(axis=2) + stats.lognorm(1.0).logpdf(scale))
    assert_mean(found["scale"][..., 0], np.sum(mass * scale))
    assert_mean(found["exposure"][..., 0], np.sum(mass * exposure))
    for group in (0, 5):
        assert_mean(found["rate"][..., group], np.sum(mass * (2 + counts[group]) / (1 / scale + exposure)))
