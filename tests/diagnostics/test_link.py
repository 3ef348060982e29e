import re
from dataclasses import replace

import numpy as np
import pytest
from numpy_runs import SQUARE, box, curved, run_of
from scipy import optimize

import nabc_jax as nabc
from nabc_jax.diagnostics import link_function

NOISE = 0.1  # the sd of one estimate of rho
ERROR = 5 * NOISE * np.sqrt(4 / 150)  # a local quadratic fit has about 4 times the variance of its 150 points' mean


def exact(link, theta):
    return np.stack(list(link(theta).values()), axis=-1)


@pytest.fixture(scope="module")
def link():
    return link_function(run_of(SQUARE, curved))


def test_the_estimate_follows_the_true_link(link):
    theta = {"a": np.linspace(-0.5, 0.5, 5)[:, None], "b": np.linspace(-0.5, 0.5, 4)}
    assert (link.parameters, link.components) == (("a", "b"), ("first", "second"))
    np.testing.assert_allclose(link(theta), exact(curved, theta), atol=ERROR)
    np.testing.assert_array_equal(link([0.5, -0.5]), link(theta)[-1, 0])
    assert link.verdict.passed


def test_the_jacobian_is_the_slope_of_the_estimate_and_near_the_true_one(link):
    at, steps = np.array([0.1, 0.3]), 1e-6 * np.eye(2)
    np.testing.assert_allclose(link.jacobian(at), (link(at + steps) - link(at - steps)).T / 2e-6, atol=1e-5)
    np.testing.assert_allclose(link.jacobian(at), [[1, 0.18], [-0.5, np.cos(0.3)]], atol=ERROR / 0.2)


def test_level_sets_lie_on_the_true_ones_and_meet_at_the_root(link):
    points = link.level_set("first", 40)
    assert len(points["a"]) > 30 and np.ptp(points["b"]) > 1.5
    np.testing.assert_allclose(curved(points)["first"], 0, atol=ERROR)
    root = optimize.root(lambda x: exact(curved, {"a": x[0], "b": x[1]}), [0, 0]).x
    for found, value in zip(link.intersection(10).values(), root, strict=True):
        np.testing.assert_allclose(found, value, atol=ERROR)


def test_six_tests_of_a_vector_of_three():
    matrix, root = (
        np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, -1], [1, 0, 1]]),
        np.array([0.1, 0, -0.1]),
    )

    def prior(rng, count):
        return {"x": rng.uniform(-0.5, 0.5, (count, 3)), "fixed": np.ones(count)}

    result = run_of(prior, lambda theta: dict(zip("uvwxyz", matrix @ (theta["x"] - root).T, strict=True)))
    link = link_function(result)
    assert link.parameters == ("x[0]", "x[1]", "x[2]") and link.verdict.passed
    np.testing.assert_allclose(link({"x": [root, root + 0.1]}), [np.zeros(6), 0.1 * matrix.sum(axis=1)], atol=ERROR)
    np.testing.assert_allclose([x.mean() for x in link.intersection(5).values()], root, atol=ERROR)


def test_a_ridge_is_named_and_traced():
    link = link_function(run_of(SQUARE, lambda t: {"u": t["a"] + 2 * t["b"], "v": np.tanh(t["a"] + 2 * t["b"])}))
    slope = re.search(r"'a' by \+1 and 'b' by (\S+)\.$", link.verdict.message)
    assert not link.verdict.passed and float(slope[1]) == pytest.approx(-0.5, abs=0.05)
    points = link.intersection(20)
    assert np.ptp(points["a"]) > 1
    np.testing.assert_allclose(points["a"] + 2 * points["b"], 0, atol=ERROR)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda t: {"u": t["b"]}, "do not identify a change in 'a'"),
        (lambda t: {"u": t["a"], "v": 0.01 * t["b"]}, "do not identify a change in 'b'"),
        (
            lambda t: {"u": 3 * t["a"] ** 2 - 1, "v": t["b"]},
            "separate solutions match the data equally. They differ in 'a'.",
        ),
    ],
)
def test_faults_of_the_link(function, words):
    verdict = link_function(run_of(SQUARE, function)).verdict
    assert not verdict.passed and words in verdict.message


def test_discrete_and_constrained_parameters_add_no_direction():
    def prior(rng, count):
        return {"k": rng.integers(0, 2, count), "p": rng.dirichlet([1, 1], count)}

    link = link_function(run_of(prior, lambda t: {"u": 2 * t["p"][:, 0] - 1 + 0.1 * t["k"]}))
    assert link.verdict.passed
    np.testing.assert_allclose(link({"k": [0, 1], "p": [0.5, 0.5]}), [[0], [0.1]], atol=ERROR)


def test_sparse_proposals_give_no_verdict_and_an_unreached_level_no_points():
    assert link_function(run_of(box(a=(-500, 500)), lambda t: {"u": t["a"]}, proposals=400_000)).verdict is None
    assert not len(link_function(run_of(box(a=(1, 2)), lambda t: {"u": t["a"]})).level_set("u", 5)["a"])


def test_bad_input_is_refused(link):
    for theta in ({"a": 0.0}, [1, 2, 3], {"a": [1, 2], "b": [1, 2, 3]}, [np.nan, 0], "ab"):
        with pytest.raises(nabc.InputError, match="theta must"):
            link(theta)
    with pytest.raises(nabc.InputError, match="component must be one of first, second"):
        link.level_set("third")
    with pytest.raises(nabc.InputError, match="too few"):
        link_function(run_of(SQUARE, curved, proposals=30))
    with pytest.raises(nabc.InputError, match="no varying proposals"):
        link_function(replace(run_of(SQUARE, curved), tests={}))
