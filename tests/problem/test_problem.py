import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import WAITS, exponential, plain, rate_problem

import nabc_jax as nabc
from nabc_jax.problem.simulators.sizing import least_size


def test_size_is_the_least_that_gives_every_test_its_values():
    m = nabc.calibrate(nabc.Rate(), 40).m
    assert plain().size == m and type(plain().size) is int
    tests = {"all": nabc.Rate(), "thinned": nabc.Rate(lambda y: y[1::3], m=40)}
    problem = nabc.Problem(plain().prior, exponential, WAITS, tests)
    assert problem.size == 3 * 40 - 1 > m
    assert problem.kl == pytest.approx(nabc.calibrate(nabc.Rate, 40).kl + nabc.calibrate(nabc.Rate, 13, m=40).kl)


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(1, 60), st.integers(1, 9), st.integers(0, 50), st.integers(100, 5000), st.integers(1, 10**5))
def test_size_search_matches_counting(per, step, lost, needed, guess):
    def supply(size):
        return max(per * size // step - lost, 0) / needed

    size, enough = least_size(supply, guess)
    assert enough and supply(size) >= 1 > supply(size - 1)


def test_data_may_be_a_tree_of_lists():
    def simulate(key, theta, size):
        return {"waits": exponential(key, theta, size), "unused": jnp.zeros(3)}

    observed = {"waits": WAITS.tolist(), "unused": [1, 2, 3]}
    problem = rate_problem(simulate=simulate, observed=observed, test=nabc.Rate(lambda data: data["waits"]))
    ours, theirs = (nabc.rejection(0, p, draws=200).samples["scale"] for p in (problem, plain()))
    np.testing.assert_array_equal(ours, theirs)


def changed(position, value):
    data = WAITS.copy()
    data[position] = value
    return data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": changed(4, np.nan)}, "NaN or infinite, the first at position 5"),
        ({"observed": changed(0, np.inf)}, "NaN or infinite"),
        ({"observed": [1.0, None, 2.0]}, "NaN or infinite"),
        ({"observed": np.ma.masked_greater(WAITS, 2)}, "NaN or infinite"),
        ({"observed": changed(2, -1.0)}, "cannot be negative"),
        ({"observed": np.ones(40)}, "constant"),
        ({"observed": WAITS[:1]}, "at least 2"),
        ({"observed": []}, "at least 2"),
        ({"observed": np.array(["a", "b"])}, "real numbers"),
        ({"observed": {"x": WAITS}}, "give it an extractor"),
        ({"observed": WAITS[:3], "test": nabc.Variance()}, "at least 4"),
        ({"test": nabc.Rate(lambda y: y.reshape(-1, 2))}, r"shape \(n,\)"),
        ({"test": nabc.Rate(lambda y: y["x"])}, "extractor failed"),
        ({"test": nabc.Rate(lambda y: np.asarray(y))}, "when JAX traced it"),
        ({"test": nabc.Rate(lambda y: y[:20])}, "too few values, 20"),
        ({"test": len}, "must map names to tests"),
        ({"simulate": lambda key, theta, size: exponential(key, theta, 40)}, "too few values, 40"),
        ({"simulate": lambda key, theta, size: jnp.ones((size, 2))}, "only their lengths may differ"),
        ({"simulate": lambda key, theta, size: np.ones(size) * float(theta["scale"])}, "HostSimulator"),
        ({"simulate": lambda key, theta, size: theta["rate"]}, "KeyError: 'rate'"),
        ({"simulate": lambda key, theta, size: None}, "returned None"),
        ({"simulate": nabc.HostSimulator(lambda rng, theta, size: rng.random(7))}, "too few values, 7"),
        ({"prior": (0, 1)}, "numpyro distribution"),
        ({"prior": dist.Uniform}, "numpyro distribution"),
        ({"prior": dist.Uniform(3.0, 1.0, validate_args=False)}, "lower bound"),
        ({"prior": lambda theta: dist.Exponential(theta["later"])}, "only the parameters before it"),
    ],
)
def test_bad_input_is_named_at_once(change, message):
    with pytest.raises(nabc.InputError, match=message):
        rate_problem(**change)


def offset_problem(extract):
    def simulate(key, theta, size):
        return 1e8 + theta["sd"] * jax.random.normal(key, (size,))

    data = 1e8 + np.random.default_rng(1).normal(size=50)
    return nabc.Problem({"sd": dist.Uniform(0.2, 3.0)}, simulate, data, {"spread": nabc.Variance(extract)})


@pytest.mark.parametrize("extract", [None, jnp.diff])
def test_float32_refuses_data_that_it_would_round_away(extract):
    with pytest.raises(nabc.PrecisionError, match="float64"):
        offset_problem(extract)


def test_float64_serves_those_data_and_the_problem_follows_the_mode():
    with jax.enable_x64(True):
        problem = offset_problem(None)
        draws = nabc.rejection(0, problem, draws=500).samples["sd"]
    assert draws.dtype == np.float64
    assert abs(np.median(draws) - problem.observed.std()) < draws.std()
    with pytest.raises(nabc.PrecisionError):
        nabc.rejection(0, problem)
