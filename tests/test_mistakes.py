"""Mistakes that a newcomer makes: each is named, and none gives a wrong posterior in silence."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import exponential
from scipy.stats import invgamma

import nabc_jax as nabc

WAITS = np.random.default_rng(0).exponential(1.0, 40)
SHARED = np.random.default_rng(2)


def problem(simulate=exponential, observed=WAITS, test=None):
    return nabc.Problem({"scale": dist.Uniform(0.2, 4.0)}, simulate, observed, {"rate": test or nabc.Rate()})


@pytest.mark.parametrize(
    ("simulate", "words"),
    [
        (lambda rng, theta, size: np.sort(rng.exponential(theta["scale"], size)), "first and second halves"),
        (lambda rng, theta, size: rng.exponential(theta["scale"] * np.linspace(0.4, 1.6, size)), "random order"),
        (lambda rng, theta, size: np.random.default_rng(1).exponential(theta["scale"], size), "set no seed"),
        (lambda rng, theta, size: SHARED.exponential(theta["scale"], size), "ignores the generator"),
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
        ({"simulate": lambda theta: theta}, r"must take the arguments \(key, theta\).*it takes \(theta\)"),
        ({"simulate": nabc.HostSimulator(lambda rng, a, b, size: a)}, r"\(rng, theta\).*dict of the parameters"),
        ({"simulate": nabc.HostSimulator(lambda theta, rng: theta)}, "first argument must be the rng"),
        ({"test": nabc.Rate}, r"write Rate\(\)"),
    ],
)
def test_the_error_names_the_cure(arguments, words):
    with pytest.raises(nabc.InputError, match=words):
        problem(**arguments)


@pytest.mark.parametrize("host", [False, True])
def test_parameters_come_in_the_priors_order(host, tmp_path):
    def simulate(random, theta, size):
        scale, (factor, _) = theta.values()
        return scale * factor * (random.exponential(size=size) if host else jax.random.exponential(random, (size,)))

    def factors(earlier):
        assert list(earlier) == ["scale"]
        return dist.Delta(jnp.ones(2), event_dim=1)

    prior = {"scale": dist.Uniform(0.2, 4.0), "factors": factors}
    ordered = nabc.Problem(prior, nabc.HostSimulator(simulate) if host else simulate, WAITS, {"rate": nabc.Rate()})
    exact = invgamma(len(WAITS) - 1, scale=WAITS.sum())
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool if host else None, "checkpoint": tmp_path / "run.npz", "population": 50}
        result = nabc.smc(0, ordered, draws=200, acceptance="smooth", **options)
    assert abs(result.weights @ result.particles["scale"] - exact.mean()) < 5 * exact.std() / np.sqrt(result.ess)


@pytest.mark.parametrize(
    ("rest", "code", "warned"), [(WAITS, 999, True), (WAITS, -99, True), (400 * WAITS, 999, False)]
)
def test_codes_for_missing_values_are_pointed_out(rest, code, warned):
    notes = problem(observed=np.append(rest, [code, code]), test=nabc.Variance()).target().notes
    assert [f"hold {code} 2 times" in note for note in notes] == [True] * warned


def test_a_solver_that_gives_up_inside_compiled_code_is_explained():
    def give_up(scale):
        raise RuntimeError("The maximum number of solver steps was reached.")

    def simulate(key, theta, size):
        scale = jax.pure_callback(
            give_up, jax.ShapeDtypeStruct((), "float32"), theta["scale"], vmap_method="expand_dims"
        )
        return exponential(key, {"scale": scale}, size)

    with pytest.raises(nabc.SimulatorError, match="solver steps was reached. If an ODE solver gave up.*throw=False"):
        # JAX repeats such an error at every later barrier of its thread.
        ThreadPoolExecutor(1).submit(nabc.rejection, 0, problem(simulate), draws=10).result()
