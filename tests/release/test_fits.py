"""The demo and the commands give the release's draws for the same seed, and print its JSON keys."""

import numpy as np
import pytest
from release import cases, cases_2, cases_3, records

import nabc_jax as nabc

FITS = cases.stored("fits")


def assert_same_draws(result, wanted):
    """Other processors round differently, which may tip a rare proposal over the edge of a test.

    That shifts all later draws by one place. So the first are compared one by one, and the rest by their mean and sd,
    to a thousandth of an sd. Draws from another seed would miss by 7 to 16 times as much.
    """
    for name, draws in wanted["particles"].items():
        np.testing.assert_allclose(result.particles[name][: len(draws)], draws, rtol=1e-5, atol=1e-6)
        np.testing.assert_array_equal(result.samples[name][: len(draws)], result.particles[name][wanted["order"]])
        found, old = result.statistics()[name], wanted["statistics"][name]
        assert (found["mean"], found["sd"]) == pytest.approx((old["mean"], old["sd"]), abs=1e-3 * old["sd"])
    assert result.simulations == pytest.approx(wanted["simulations"], rel=2e-3)


def test_the_demo_gives_the_same_draws(tmp_path):
    assert_same_draws(cases.demo_fit(tmp_path), FITS["demo"])


@pytest.mark.parametrize("name", cases.COMMANDS)
def test_a_command_prints_the_same_keys_and_gives_the_same_draws(name, tmp_path):
    keys = {
        *FITS[f"keys {name}"],
        *cases_2.stored("keys")[f"earlier {name}"],
        *cases_3.stored("keys")[f"format 1 {name}"],
    }
    assert keys - records.json_keys(cases.command(name, tmp_path)) == set()
    if name in FITS:
        assert_same_draws(nabc.load(tmp_path / f"{name}.nc"), FITS[name])
