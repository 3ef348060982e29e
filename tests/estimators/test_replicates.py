"""Paired replicates tell how much of a posterior's variance is the likelihood's own fault."""

from types import SimpleNamespace

import numpy as np
import pytest

from nabc_jax.checks.accuracy.replicates import excess_variance
from nabc_jax.data.data_sets import DataSets
from nabc_jax.estimators.interface import Simulations


def standard_normal_likelihood():
    """It takes each statistic to be its parameter, plus noise of variance 1."""
    return SimpleNamespace(
        usable=lambda data: data.valid,
        region=SimpleNamespace(contains=lambda parameters: np.ones(len(parameters), bool)),
        encode=lambda data, rng: data.statistics,
        member_log_probs=lambda parameters, seen, which: -0.5 * np.sum((seen[which] - parameters) ** 2, axis=1)[None],
    )


def measured(missed, seed, posterior_sds=1.0, paired=True):
    """Each statistic has this share of its variance from a wiggle in its parameter, which the likelihood misses."""
    rng = np.random.default_rng(seed)
    parameters = rng.normal(size=(600, len(missed)))
    parameters = np.repeat(parameters[:300], 2, axis=0) if paired else parameters
    noise = np.sqrt(1 - missed) * rng.normal(size=parameters.shape)
    statistics = parameters + np.sqrt(2 * missed) * np.sin(20 * parameters) + noise
    held_out = Simulations(parameters, DataSets.of_statistics(statistics))
    draws = posterior_sds * rng.normal(size=(4000, len(missed)))
    return excess_variance(standard_normal_likelihood(), held_out, draws, rng)


@pytest.mark.parametrize("seed", range(5))
def test_the_share_is_a_close_lower_bound(seed):
    missed = np.array([0.0, 0.5, 0.9])
    shortfall = missed - measured(missed, seed)
    # It is lessened by 2.5 standard errors, and chance adds 3. The variance that scales it has one of 0.06.
    assert np.all(shortfall >= -0.02) and np.all(shortfall < 5.5 * (1 - missed**2) / 300**0.5 + 3 * 0.06 * missed)


def test_an_error_counts_for_little_where_the_prior_sets_the_width():
    assert measured(np.array([0.9]), 0, posterior_sds=0.1)[0] == pytest.approx(0.009, rel=0.3)


def test_without_pairs_nothing_is_claimed():
    assert measured(np.array([0.9]), 0, paired=False)[0] == 0
