"""Long data: the simulations that a fit holds are bounded, and a sample of the rows leads its rounds."""

import numpy as np
import numpyro.distributions as dist
import pytest

import nabc_jax as nabc
from nabc_jax.inference import choices
from nabc_jax.sequential.learners.base import LearnerOptions
from nabc_jax.sequential.loop import Indirect
from nabc_jax.sequential.sources import memory
from nabc_jax.sequential.sources.simulator import SimulatorSource
from nabc_jax.sequential.state import LoopState


def test_only_earlier_simulations_are_forgotten():
    state = LoopState(batches=[{"index": np.array(index)} for index in ([0, 2], [1, 4, 3], [5])])
    assert memory.forgetting_before(state, 3).records()["index"].tolist() == [3, 4, 5]


@pytest.mark.parametrize("rows", [2000, 10_000])
def test_the_bound_is_one_of_bytes(rows):
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["mean"], 1, rows))
    target = choices.target_for(nabc.Problem({"mean": dist.Normal()}, simulate, np.zeros(rows)))
    assert 1.8e8 < memory.most_kept(target) * target.measure(np.zeros(rows)).nbytes <= 2e8


def test_the_samplers_evaluations_fall_as_the_rows_grow():
    def most_evaluations(rows):
        simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["mean"], 1, rows))
        problem = nabc.Problem({"mean": dist.Normal()}, simulate, np.zeros(rows), nabc.Learned("independent"))
        target = choices.target_for(problem)
        stages = choices.stages_of(SimulatorSource(target, 1000), choices.learner_for(target, LearnerOptions()))
        return stages.posterior._most_evaluations(target.sets)

    assert [most_evaluations(rows) for rows in (100, 1000, 10_000)] == [2_000_000, 250_000, 50_000]


@pytest.mark.slow
def test_a_fit_that_may_hold_few_simulations_meets_the_exact_posterior_and_says_so(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_BYTES", 1)
    held = []
    finish = Indirect.finish
    monkeypatch.setattr(Indirect, "finish", lambda *given: held.append(memory.count_kept(given[2])) or finish(*given))
    observed = np.random.default_rng(0).normal(3.0, 1.0, 900)
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["mean"], 1, 900))
    result = nabc.indirect(0, nabc.Problem({"mean": dist.Normal(0.0, 1000.0)}, simulate, observed))
    assert held[-1] <= 1120 < result.simulations < 10_000
    assert "at most 1,120 simulations in memory" in " ".join(result.summary().split())
    draws = result.samples["mean"]
    assert abs(draws.mean() - observed.mean()) < 0.3 / 30 and draws.std() == pytest.approx(1 / 30, rel=0.12)
