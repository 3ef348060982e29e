"""Each density integrates to 1, its draws follow it, and its gradient is right."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nabc_jax.estimators.densities import rows, vectors
from nabc_jax.estimators.densities.mixture import Mixture
from nabc_jax.estimators.training.optimizers import adamw, soap
from nabc_jax.estimators.training.trainer import TrainingSettings, train

GRID = np.linspace(-40, 40, 16_001)


def jolted(weights, rng, size):
    return jax.tree.map(lambda x: x + np.float32(rng.normal(0, size, x.shape)), weights)


def mixture(seed, count):
    rng = np.random.default_rng(seed)
    return Mixture(*(np.repeat(rng.normal(0, sd, (8, 1)), count, axis=1) for sd in (1.0, 2.0, 0.7)))


def assert_draws_follow(draws, density):
    cdf = np.cumsum(density) - density / 2
    assert stats.kstest(np.asarray(draws), lambda x: np.interp(x, GRID, cdf / density.sum())).pvalue > 1e-3


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_mixture_is_a_law_whose_cells_and_tails_are_its_integrals(seed):
    edges = np.array([-40, -3, -0.5, -0.499, 0.4, 6, 40])
    with jax.enable_x64(True):
        density = np.exp(mixture(seed, len(GRID)).log_density(GRID))
        masses = np.exp(mixture(seed, 6).log_mass(edges[:-1], np.diff(edges)))
        below, above = np.asarray(mixture(seed, 7).tails(edges, edges))
        draws = np.asarray(mixture(seed, 5000).sample(jax.random.key(seed)))
    cdf = np.interp(edges, GRID, (np.cumsum(density) - density / 2) * (GRID[1] - GRID[0]))
    np.testing.assert_allclose([below, 1 - above], [cdf, cdf], atol=1e-4)
    np.testing.assert_allclose(masses, np.diff(cdf), rtol=2e-2, atol=1e-6)
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    assert_draws_follow(draws, density)


@pytest.mark.parametrize("width", [None, 1e-3, 0.05, 1.0, 45.0])
def test_a_mixtures_written_out_derivatives_are_its_differences(width):
    x, rng = np.linspace(-12, 9, 15), np.random.default_rng(0)

    def logs(parts):
        law = Mixture(*parts)
        return law.log_density(x) if width is None else law.log_mass(x, np.full(15, width))

    with jax.enable_x64(True):
        parts, step = np.array(mixture(1, 15)), rng.normal(size=(3, 8, 15))
        differences = (logs(parts + 1e-6 * step) - logs(parts - 1e-6 * step)) / 2e-6
        gradient = jax.grad(lambda parts: logs(parts).sum())(parts)
        np.testing.assert_allclose(np.sum(gradient * step, axis=(0, 1)), differences, rtol=1e-2, atol=1e-2)


def vector_density(flexible, d):
    rng = np.random.default_rng(d)
    weights = jolted(vectors.initial_weights(rng, 2, d, flexible), rng, 0.04)
    weights["skews"] += 0.6
    fixed = {"used": np.ones((1, d)), "mixing": np.triu(0.5 + 0.5 * np.eye(d)), "odds": np.float32(3)}
    return vectors.VectorNetwork(weights, jax.tree.map(np.float32, fixed))


@pytest.mark.slow
@pytest.mark.parametrize("flexible", [False, True])
def test_the_density_of_statistics(flexible):
    density, condition, axis = vector_density(flexible, 2), jnp.array([0.3, -1.0]), GRID[::20]
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)

    def log_prob(value, given):
        return density.log_densities(value[None], given[None])[0][0]

    mass = np.exp(jax.jit(jax.vmap(log_prob, (0, None)))(points, condition)).reshape(len(axis), -1)
    assert mass.sum() * (axis[1] - axis[0]) ** 2 == pytest.approx(1, abs=2e-3)
    draws = jax.jit(jax.vmap(density.sample, (0, None)))(jax.random.split(jax.random.key(0), 4000), condition)
    for entry in range(2):
        assert_draws_follow(draws[:, entry], np.interp(GRID, axis, mass.sum(axis=1 - entry)))
    at = jax.jit(lambda given: log_prob(jnp.array([0.5, -0.7]), given))
    differences = [(at(condition + x) - at(condition - x)) / 0.02 for x in 0.01 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(at)(condition), differences, atol=2e-3)


def row_density(discrete, context, location_scale=False):
    rng, inputs = np.random.default_rng(0), [3 + context + 2 * k for k in range(len(discrete))]
    fixed = [{"whitening": np.eye(n), "regression": rng.normal(0, 0.2, n), "log_scale": np.array(-0.2)} for n in inputs]
    weights = jolted(rows.initial_weights(rng, inputs, True, location_scale), rng, 0.05)
    return rows.RowNetwork(weights, jax.tree.map(np.float32, fixed), discrete)


@pytest.mark.parametrize("location_scale", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_density_of_rows(location_scale):
    density = row_density((False,), 2, location_scale)
    point, context = np.float32([0.3, -1.0]), np.float32([[1, 0], [0, 2], [-1, 1]])
    values = np.tile(np.float32(GRID)[:, None, None], (1, 3, 1))
    cells = rows.Cells(values, values, 0 * values, 1 + 0 * values)
    each = np.exp(jax.jit(rows.RowNetwork.row_log_probs)(density, cells, np.tile(point, (len(GRID), 1)), context[None]))
    np.testing.assert_allclose(each.sum(axis=0) * (GRID[1] - GRID[0]), 1, atol=1e-3)
    one = rows.Cells(*(x[8100:8101] for x in cells))
    sample = jax.jit(lambda key, points: density.sample_column(key, one, points, context[None], 0))
    draws = sample(jax.random.key(0), np.tile(point, (4000, 1)))
    for row in range(3):
        assert_draws_follow(draws[:, row], each[:, row])
    at = jax.jit(lambda given: density.row_log_probs(one, given[None], context[None]).sum())
    assert at(point) == pytest.approx(np.log(each[8100]).sum(), abs=1e-4)
    differences = [(at(point + x) - at(point - x)) / 0.02 for x in 0.01 * np.eye(2, dtype=np.float32)]
    np.testing.assert_allclose(jax.grad(at)(point), differences, atol=2e-3)


def test_a_row_remembers_the_past_and_never_sees_the_future():
    density, rng = row_density((False,), 2), np.random.default_rng(1)
    values, context = np.float32(rng.normal(size=(2, 9, 1)))[[0, 0]], np.float32(rng.normal(size=(1, 9, 2)))[[0, 0]]
    context[1, 4] += 1
    logs = jax.jit(rows.RowNetwork.row_log_probs)(
        density, rows.Cells(values, values, 0 * values, 1 + 0 * values), np.zeros((2, 2), np.float32), context
    )
    assert np.allclose(logs[0, :4], logs[1, :4], atol=1e-6) and np.all(np.abs(logs[0, 4:] - logs[1, 4:]) > 1e-5)


class Line(eqx.Module):
    weights: dict

    def log_probs(self, values, conditions):
        return jax.scipy.stats.norm.logpdf(values, self.weights["slope"] * conditions, jnp.exp(self.weights["log_sd"]))


@pytest.mark.parametrize("optimizer", [adamw, soap])
def test_the_trainer_finds_the_maximum_likelihood(optimizer):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=6000))
    y = np.float32(0.7 * x + 0.5 * rng.normal(size=6000))
    settings = TrainingSettings(optimizer(0.02, 0.0), steps=2000, batch_size=128, chunk=512, least_gain=0.0)
    line = Line({"slope": np.zeros((), np.float32), "log_sd": np.zeros((), np.float32)})
    found = train(line, (y[:4000], x[:4000]), (y[4000:], x[4000:]), settings, rng).weights
    assert found["slope"] == pytest.approx(0.7, abs=4 * 0.5 / 4000**0.5)
    assert found["log_sd"] == pytest.approx(np.log(0.5), abs=4 / 8000**0.5)
