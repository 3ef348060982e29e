"""Simulators that take many parameter sets at once."""

import numpy as np
import pandas as pd
import pytest
from problems import SAMPLERS, assert_follows, assert_same_run, rate_acceptance, rate_problem
from scipy import stats

import nabc_jax as nabc
from nabc_jax.host.batched import Batched


def batched(before=lambda theta: None, rows=True):
    def simulate(rng, theta, size):
        before(theta)
        return rng.exponential(theta["scale"][:, None], (len(theta["scale"]), size))

    return rate_problem(simulate=nabc.HostSimulator(simulate, batched=rows))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_posterior_is_right_and_an_interrupted_run_resumes_to_it(sampler, tmp_path):
    sizes, grid = [], np.linspace(0.2, 4, 4000)
    whole = SAMPLERS[sampler](0, batched(lambda theta: sizes.append(len(theta["scale"]))), draws=400)
    assert_follows(whole.samples["scale"], whole.ess, grid, rate_acceptance(grid, "test"))
    assert max(sizes) == 256 and len(sizes) < whole.simulations / 3
    left = [len(sizes) // 2]

    def interrupt(_):
        left[0] -= 1
        if not left[0]:
            raise KeyboardInterrupt

    problem, options = batched(interrupt), {"draws": 400, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(nabc.NabcWarning):
        assert SAMPLERS[sampler](0, problem, **options).stop_reason == "interrupted"
    assert_same_run(SAMPLERS[sampler](0, problem, **options), whole)


def test_workers_give_the_draws_of_one_process():
    problem = batched(rows=50)
    assert_same_run(nabc.rejection(0, problem, draws=100, workers=2), nabc.rejection(0, problem, draws=100))


@pytest.mark.slow
def test_indirect_fits_a_vector_parameter_with_failed_rows():
    def simulate(rng, theta):
        data = theta["mu"] + 0.5 * rng.normal(size=theta["mu"].shape)
        return np.where(rng.random((len(data), 1)) < 0.05, np.nan, data)

    prior, seen = {"mu": stats.norm(np.zeros(2), 2)}, np.array([1.3, -0.7])
    with pytest.warns(nabc.NabcWarning, match="counted as failed"):
        result = nabc.indirect(
            0, nabc.Problem(prior, nabc.HostSimulator(simulate, batched=True), seen), simulations=2000
        )
    np.testing.assert_allclose(result.samples["mu"].mean(axis=0), seen * 4 / 4.25, atol=0.25 * 0.485)
    np.testing.assert_allclose(result.samples["mu"].std(axis=0), 0.485, rtol=0.15)


@pytest.mark.parametrize(
    ("data", "second"),
    [
        (np.array([[1, 2], [3, 4]]), [3, 4]),
        ([np.ones(1), np.ones(3)], [1, 1, 1]),
        ({"a": np.array([1, 2]), "b": np.eye(2)}, {"a": 2, "b": [0, 1]}),
        ((np.array([1, 2]), np.eye(2)), (2, [0, 1])),
        (pd.DataFrame({"a": [1, 2], "b": [3, 4]}), {"a": 2, "b": 4}),
        (np.array([1.0, np.nan]), None),
        (None, None),
    ],
)
def test_each_kind_of_output_is_split_into_its_rows(data, second):
    np.testing.assert_equal(Batched(lambda rng, theta: data, True).many(None, {"a": np.zeros(2)})[1], second)


def test_bad_output_and_errors_name_their_cause():
    transposed = nabc.HostSimulator(
        lambda rng, t, size: rng.exponential(t["scale"], (size, len(t["scale"]))), batched=True
    )
    with pytest.raises(
        nabc.SimulatorError, match=r"along the first axis. It was given 1 and returned the shape \(\d+, 1\)"
    ):
        nabc.rejection(0, rate_problem(simulate=transposed))
    with pytest.raises(nabc.SimulatorError, match=r"scale = \d+ values from .* ZeroDivisionError"):
        nabc.rejection(0, batched(lambda theta: len(theta["scale"]) > 1 and 1 / 0))
    with pytest.raises(nabc.InputError, match="batched must be"):
        nabc.HostSimulator(print, batched="yes")
