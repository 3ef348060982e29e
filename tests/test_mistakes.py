"""Mistakes that a newcomer makes: each is named, and none gives a wrong posterior in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import exponential

import nabc_jax as nabc

WAITS = np.random.default_rng(0).exponential(1.0, 40)


def problem(simulate=exponential, observed=WAITS, test=None):
    return nabc.Problem({"scale": dist.Uniform(0.2, 4.0)}, simulate, observed, {"rate": test or nabc.Rate()})


@pytest.mark.parametrize(
    ("simulate", "words"),
    [
        (lambda rng, theta, size: np.sort(rng.exponential(theta["scale"], size)), "first and second halves"),
        (lambda rng, theta, size: rng.exponential(theta["scale"] * np.linspace(0.4, 1.6, size)), "random order"),
        (lambda rng, theta, size: np.random.default_rng(1).exponential(theta["scale"], size), "set no seed"),
    ],
)
def test_ordered_or_seeded_simulations_are_warned_of(simulate, words):
    with pytest.warns(nabc.NabcWarning) as seen:
        nabc.rejection(0, problem(nabc.HostSimulator(simulate)), draws=60)
    assert any(words in str(warning.message) for warning in seen)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"simulate": lambda key, theta, size: theta["sigma"]}, "parameters are 'scale'"),
        ({"simulate": lambda key, theta, size: jax.random.normal(key, (size,)) if theta["scale"] else 0}, "jnp.where"),
        ({"observed": np.append(WAITS, 0), "test": nabc.Variance(jnp.log)}, "the extractor made them"),
        ({"test": nabc.Rate}, r"write Rate\(\)"),
    ],
)
def test_the_error_names_the_cure(arguments, words):
    with pytest.raises(nabc.InputError, match=words):
        problem(**arguments)
