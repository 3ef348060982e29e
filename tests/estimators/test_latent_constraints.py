"""The identities and inequalities that are read off simulations are those that the simulator keeps, and no others."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nabc_jax.estimators.latent.column import Scale
from nabc_jax.estimators.latent.constraints import find_constraints
from nabc_jax.estimators.latent.counts import find_counts
from nabc_jax.estimators.latent.functions import function_values
from nabc_jax.estimators.latent.paths import LatentSimulations, Paths, Seen
from nabc_jax.estimators.rows.columns import fit_score_map

COUNT = 4000


def interval(terms, values):
    terms = np.column_stack(terms).astype(float)
    constraints = find_constraints(terms, values.astype(float), 0, np.arange(terms.shape[1]), np.random.default_rng(0))
    return lambda *new: np.ravel(constraints.interval(np.array([new], float)))


def test_the_flows_of_an_outbreak():
    rng = np.random.default_rng(0)
    susceptible, infected = rng.integers(60, size=COUNT), rng.poisson(2, COUNT)
    infections = rng.binomial(susceptible, -np.expm1(-infected / 30))
    cases = rng.binomial(infections, 0.5)
    of_susceptible = interval([susceptible, infected, cases], susceptible - infections)
    assert of_susceptible(50, 3, 4)[1] == 46 and of_susceptible(50, 3, 4)[0] <= 20
    assert of_susceptible(50, 0, 0).tolist() == [50, 50]
    assert np.greater(*of_susceptible(50, 0, 1))  # a case with no one to cause it is a dead end
    assert of_susceptible(50, 3, np.nan)[1] == 50  # a bound on a missing value does not apply
    later = infected + infections - rng.binomial(infected, 0.4)
    assert interval([susceptible, infected, susceptible - infections], later)(50, 5, 47).tolist() == [3, 8]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.sampled_from([np.float32, np.float64]), st.sampled_from([1e-3, 1.0, 1e5]))
def test_any_linear_identity_is_found_and_slight_noise_is_not_taken_for_one(seed, dtype, size):
    rng = np.random.default_rng(seed)
    terms = (size * rng.normal(size=(4, 500))).astype(dtype)
    weights = (rng.normal(size=4) * [1, 1, 1, 0]).astype(dtype)
    values = weights @ terms + dtype(size)
    new = size * rng.normal(size=4)
    np.testing.assert_allclose(interval(terms, values)(*new), weights @ new + size, atol=1e-4 * size)
    lower, upper = interval(terms, values + (0.01 * size * rng.normal(size=500)).astype(dtype))(*new)
    assert upper - lower > 0.1 * size


def test_a_large_level_does_not_hide_a_small_step():
    rng = np.random.default_rng(0)
    before = rng.normal(0, 1e6, COUNT)
    assert np.isinf(interval([before], before + rng.normal(size=COUNT))(5.0)).all()


def test_positive_values_shares_and_capacities():
    rng = np.random.default_rng(0)
    other = rng.normal(size=COUNT)
    assert interval([other], rng.lognormal(size=COUNT))(0.0).tolist() == [0, np.inf]
    assert interval([other], rng.beta(5, 5, COUNT))(0.0).tolist() == [0, 1]
    assert interval([other], np.minimum(rng.poisson(9, COUNT), 12))(0.0)[1] == 12
    assert interval([other], rng.poisson(9, COUNT))(0.0)[1] > 100


@pytest.mark.parametrize(("step", "width"), [(0.0, 0.0), (0.0, 0.7), (1.0, 0.0)])
def test_every_score_of_a_cell_stands_for_its_value(step, width):
    rng = np.random.default_rng(0)
    values = rng.poisson(6, 2000) - 2.0 if step else np.r_[rng.gamma(2, size=1999) - 1, 0.0]
    scale = Scale(np.zeros(0), 0.0, fit_score_map(values, step), step, 0.0, width)
    lower, upper = scale.cell(values)
    np.testing.assert_allclose(scale.distances(lower + rng.uniform(0.01, 0.99) * (upper - lower)), values, atol=2e-3)


def test_a_function_of_the_parameters_is_interpolated_and_a_noisy_column_is_not():
    rng = np.random.default_rng(0)
    times = np.arange(8.0)
    parameters, posterior = rng.normal(1, 0.2, (600, 2)), rng.normal(1, 0.1, (300, 2))

    def curve(x):
        return 100 / (1 + 50 * x[:, 1:] ** 2 * np.exp(-x[:, :1] * times))

    rows = np.stack([np.zeros((600, 8)), curve(parameters), rng.normal(curve(parameters), 1)], axis=2)
    seen = Seen(rows[..., :1], np.zeros((600, 8, 0)), np.full(600, 8))
    simulations = LatentSimulations(parameters, seen, Paths(rows, np.zeros((600, 0))))
    found = function_values(simulations, seen.take([0]), posterior).rows
    np.testing.assert_allclose(found[..., 1], curve(posterior), rtol=1e-3)
    assert np.isnan(found[..., [0, 2]]).all()


def test_a_value_that_is_seen_only_where_it_is_positive():
    values = np.random.default_rng(0).normal(size=COUNT)
    seen = np.maximum(values, 0)
    of_value = interval([seen == 0, seen], values)
    assert of_value(0, 1.5).tolist() == [1.5, 1.5] and of_value(1, 0).tolist() == [-np.inf, 0]
    of_value = interval([values <= 0, values > 0], values)
    assert of_value(0, 1).tolist() == [0, np.inf] and of_value(1, 0).tolist() == [-np.inf, 0]


def test_a_count_that_is_made_from_a_parameter_is_found_and_no_other():
    rng = np.random.default_rng(0)
    parameters = rng.uniform(0.05, 0.5, (1500, 2))
    first_rows = np.column_stack([rng.poisson(300 * parameters[:, 0]), np.floor(763 * parameters[:, 1])])
    first_rows[:, 1] -= rng.poisson(1.5, 1500)
    np.testing.assert_array_equal(find_counts(parameters, first_rows)(parameters), np.floor(763 * parameters[:, 1:]))
