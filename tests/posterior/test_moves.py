"""Each move alone, from exact draws: it must move them, and leave their law as it was."""

from dataclasses import replace

import numpy as np
import pytest
from posterior import targets

from nabc_jax.posterior.moves import DifferentialEvolution, Hamiltonian, Independence, RejectionIndependence
from nabc_jax.posterior.proposal import fit_proposal
from nabc_jax.posterior.target import Target

COUNT = 4000


def bounded_draws(rng):
    first = rng.exponential(size=COUNT)
    return np.column_stack([first, rng.normal(first, 0.5), rng.random(COUNT)])


def funnel_draws(rng):
    first = rng.normal(0, 3, COUNT)
    return np.column_stack([first, rng.normal(0, np.exp(first / 2))])


def discrete_draws(rng):
    count = rng.poisson(4, COUNT)
    return np.column_stack([count + rng.uniform(-0.5, 0.5, COUNT), rng.normal(count, 0.2)])


def with_rough_gradient(known):
    def gradient(positions):
        return np.where(positions > 1.5, np.nan, 0.7 * known.density.gradient(positions))

    return known._replace(density=replace(known.density, gradient=gradient))


def moved(known, draw, build, steps):
    """The draws before and after. They are independent, so the standard errors are exact."""
    rng = np.random.default_rng(0)
    target = Target(known.density)
    population = draw(rng)[:500]
    move = build(target, population, rng)
    first = points = target.evaluate(draw(rng))
    for _ in range(steps):
        points = move(points, rng)
    assert np.abs(known.errors(points.positions)).max() * np.sqrt(COUNT) < 4
    return first.positions, points.positions


def hamiltonian(target, population, rng):
    return Hamiltonian(target, fit_proposal(population, rng))


@pytest.mark.parametrize(
    ("known", "draw"),
    [
        pytest.param(targets.against_bounds(), bounded_draws, id="bounds"),
        pytest.param(with_rough_gradient(targets.against_bounds()), bounded_draws, id="rough gradient"),
        pytest.param(targets.funnel(2), funnel_draws, id="funnel"),
        pytest.param(targets.count_and_level(), discrete_draws, id="discrete"),
    ],
)
def test_hamiltonian_paths_leave_the_target_invariant(known, draw):
    before, after = moved(known, draw, hamiltonian, 12)
    continuous = known.density.continuous(before.shape[1])
    assert np.mean(after[:, continuous] != before[:, continuous]) > 0.95
    np.testing.assert_array_equal(after[:, ~continuous], before[:, ~continuous])


def test_paths_bounce_off_the_box_and_are_not_rejected():
    """The density is flat and the mass is correlated, so only a wrong reflection could change the energy."""
    rng = np.random.default_rng(0)
    target = Target(targets.of_values(lambda x: np.zeros(len(x)), np.zeros_like, lower=np.zeros(2), upper=np.ones(2)))
    mass = fit_proposal(rng.normal(size=(2000, 2)) @ [[0.3, 0.2], [0, 0.2]], rng)
    before = target.evaluate(rng.random((COUNT, 2)))
    after = Hamiltonian(target, mass)(before, rng).positions
    assert np.all(after != before.positions)
    assert abs(np.mean(np.prod(after - 0.5, axis=1))) < 4 / 12 / np.sqrt(COUNT)


@pytest.mark.parametrize(
    "build",
    [
        lambda target, population, rng: DifferentialEvolution(target, population),
        lambda target, population, rng: Independence(target, fit_proposal(0.7 * population, rng)),
        lambda target, population, rng: RejectionIndependence(target, fit_proposal(0.7 * population, rng), rng),
    ],
    ids=["differential evolution", "independence", "rejection"],
)
def test_the_other_moves_leave_the_target_invariant(build):
    """The proposals are too narrow, so that the Metropolis step has work to do."""
    before, after = moved(targets.against_bounds(), bounded_draws, build, 25)
    assert np.mean(after != before) > 0.1


def test_the_tempered_gradient_is_that_of_the_tempered_density():
    rng = np.random.default_rng(0)
    target = Target(targets.funnel(2).density, fit_proposal(funnel_draws(rng)[:500], rng), 0.3)
    positions = rng.normal(size=(20, 2))
    differences = [
        target.log_density(target.evaluate(positions + step)) - target.log_density(target.evaluate(positions - step))
        for step in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(target.gradient(positions), np.transpose(differences) / 2e-6, rtol=1e-4, atol=1e-6)
