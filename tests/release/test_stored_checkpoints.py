"""Runs that the release left half finished go on from where they were, to the right posterior."""

import shutil
from itertools import pairwise

import numpy as np
import pytest
from problems import assert_follows
from release import cases
from release.cases import CUTS, FILES, N, stored
from scipy import optimize, stats

import nabc_jax as nabc

HELD = stored("checkpoints")


def mean_between(lower, upper, m, scale):
    """The chance that the mean of m exponential values lies in an interval."""
    return stats.gamma.cdf(upper * m / scale, m) - stats.gamma.cdf(lower * m / scale, m)


def acceptance(cut, rho):
    if cut.acceptance == "smooth":
        return np.exp(-N * (np.log(rho) + 1 / rho - 1))
    if cut.kind == "standard":
        tolerance = optimize.brentq(lambda t: mean_between(1 - t, 1 + t, N, rho).mean() - cases.SHARE, 0.01, 1)
        return mean_between(1 - tolerance, 1 + tolerance, N, rho)
    calibration = nabc.calibrate(nabc.Rate(), N)
    return mean_between(*calibration.critical, calibration.m, rho)


def posteriors(cut):
    """Each parameter's grid and density, by SciPy. The two scales are independent."""
    if cut.kind != "two":
        scale = np.linspace(0.2, 4, 4001)
        return {"scale": (scale, acceptance(cut, scale))}
    scale, share = np.linspace(0.2, 5, 4001), np.linspace(0.001, 1, 4001)
    return {
        "scale": (scale, acceptance(cut, scale) / scale),
        "share": (share, acceptance(cut, share / 0.4) * stats.beta.pdf(share, 2, 5)),
    }


def copied(cut, folder):
    return shutil.copy(FILES / f"{cut.name}.npz", folder)


# No budget is small enough to stop a run inside standard ABC's pilot.
@pytest.mark.parametrize("cut", [cut for cut in CUTS if cut.phase != "tuning"], ids=lambda cut: cut.name)
def test_a_checkpoint_gives_back_what_it_held(cut, tmp_path):
    held, result = HELD[cut.name], cut.run(checkpoint=copied(cut, tmp_path), max_simulations=1)
    assert (result.stop_reason, result.simulations) == ("max_simulations", held["simulations"])
    assert {name: draws.tolist() for name, draws in result.particles.items()} == held["particles"]


@pytest.mark.parametrize("cut", CUTS, ids=lambda cut: cut.name)
def test_a_checkpoint_resumes_to_the_right_posterior(cut, tmp_path):
    cases.problem(cut.kind, cut.host)
    cases.SEEN.clear()
    held, result = HELD[cut.name], cut.run(checkpoint=copied(cut, tmp_path))
    assert result.stop_reason == "completed" and result.calibrated and result.simulations > held["simulations"]
    for name, (grid, density) in posteriors(cut).items():
        assert_follows(result.samples[name], result.ess, grid, density)

    if cut.host:
        # Single float32 values recur by chance, but not two in a row.
        again = set(pairwise(cases.SEEN)) & set(pairwise(held["simulated"]))
        assert cases.SEEN and not again, "finished work was done again"
    if cut.phase in ("last", "chains"):
        chains = cases.OPTIONS[cut.sampler].get("chains", 1)
        for name, draws in held["particles"].items():
            before = np.reshape(draws, (chains, -1))
            np.testing.assert_array_equal(result.particles[name].reshape(chains, -1)[:, : before.shape[1]], before)
    if cut.sampler == "rejection":
        assert result.simulations == held["whole"]["simulations"]
        np.testing.assert_allclose(result.particles["scale"], held["whole"]["scale"], rtol=1e-6)
    else:
        assert result.info["schedule"]["scale"][: len(held["scales"])].tolist() == held["scales"]
