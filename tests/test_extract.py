import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nabc_jax as nabc
from nabc_jax.extract import chain, even, lagged_pairs, odd, thin


def test_odd_and_even_count_from_one():
    values = np.arange(1, 8)
    assert nabc.extract.odd(values).tolist() == [1, 3, 5, 7] and even(values).tolist() == [2, 4, 6]


@settings(deadline=None, derandomize=True, database=None)
@given(size=st.integers(0, 20), lag=st.integers(1, 6), step=st.integers(1, 5), start=st.integers(0, 6))
def test_extractors_pick_the_stated_positions(size, lag, step, start):
    values = np.arange(size)
    assert thin(step, start)(values).tolist() == list(range(start, size, step))
    pairs = lagged_pairs(lag, step, start)(values)
    assert pairs.shape[1] == 2 and pairs.tolist() == [[t, t + lag] for t in range(start, size - lag, step)]


def test_a_chain_is_the_same_on_numpy_and_traced_arrays_and_can_be_pickled():
    extractor, values = pickle.loads(pickle.dumps(chain(even, lagged_pairs(1, 2), odd))), np.arange(12.0)
    assert isinstance(extractor(values), np.ndarray)
    assert extractor(values).tolist() == jax.jit(extractor)(values).tolist() == [[1, 3], [9, 11]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: thin(0), "step must be"),
        (lambda: thin(2, -1), "start must be"),
        (lambda: lagged_pairs(1.5), "lag must be"),
        (lambda: lagged_pairs()(np.ones((5, 2))), "one series"),
        (lambda: odd({"x": np.ones(5)}), "not a dict"),
        (lambda: chain(odd, 2), "joins functions"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(nabc.InputError, match=message):
        call()
