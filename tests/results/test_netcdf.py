import pickle
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr
from made_up import assert_same, result_of

import nabc_jax as nabc
from nabc_jax.results.result import load

FIXTURE = Path(__file__).with_name("format_1.nc")


def open_in_arviz(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next version on import
        import arviz
    return arviz.from_netcdf(path)


def test_any_names_and_types_come_back_and_open_in_arviz(tmp_path):
    names = ["a/b", "a_b", "<script>", "draw", "chain", "σ²", ".", " ", "v_dim_0", "nul\0", "x" * 300]
    particles = {name: np.arange(12, dtype=np.float32) + i for i, name in enumerate(names)}
    particles |= {"v": np.arange(72.0).reshape(12, 2, 3), "flag": np.arange(12) > 3}
    info = {"chains": 3, "r_hat": {"v": np.ones((2, 3))}, "z": [None, float("inf"), (np.complex64(1j), 2**70)]}
    calibration = nabc.calibrate(nabc.Variance(mean=0.0), 30)
    result = result_of(particles, info=info, warnings=("é",), calibration=calibration)
    standard = replace(result.tests["rate"], calibration=None, observed={"a": np.array(2.0), "b": [np.ones(0)]})
    result = replace(result, tests=result.tests | {"own/1": standard})
    result.save(tmp_path / "r.nc")
    assert_same(load(tmp_path / "r.nc"), result)

    data = open_in_arviz(tmp_path / "r.nc")
    variables = {x.attrs.get("long_name", name): x for name, x in data.posterior.data_vars.items()}
    assert len(variables) == len(particles)
    for name in set(particles) - {"nul\0"}:
        assert variables[name].dims[:2] == ("chain", "draw")
        np.testing.assert_array_equal(variables[name][1], particles[name][4:8])
    np.testing.assert_array_equal(data.posterior["a_b"].values.ravel(), particles["a_b"])
    np.testing.assert_array_equal(data.observed_data["rate"], np.arange(1, 31))


def test_no_draws(tmp_path):
    result = result_of({"x": np.zeros(0), "v": np.zeros((0, 2))})
    result.save(tmp_path / "r.nc")
    assert_same(load(tmp_path / "r.nc"), result)
    assert open_in_arviz(tmp_path / "r.nc").posterior["v"].shape == (1, 0, 2)


@dataclass(frozen=True)
class RateLaw(nabc.Law):
    """A user's law, which happens to share its name with one of the package's."""

    def log_power(self, rho, critical, design):
        shift = jnp.abs(rho) * jnp.sqrt(design.m)
        upper, lower = log_ndtr(critical[1] - shift), log_ndtr(critical[0] - shift)
        return upper + jnp.log1p(-jnp.exp(lower - upper))

    def log_likelihood(self, rho, design):
        return -design.n * rho**2 / 2


def test_a_users_law_comes_back_as_its_curves(tmp_path):
    calibration = nabc.Calibration(RateLaw(), 30, 55, 1.0, 0.01, 0.9, (-0.5, 0.5), (-1.6, 1.6), 0.002, True)
    result_of({"x": np.ones(3)}, calibration=calibration).save(tmp_path / "r.nc")
    load(tmp_path / "r.nc").save(tmp_path / "again.nc")
    back, rho = load(tmp_path / "again.nc").tests["rate"].calibration, np.linspace(-1, 1, 77)
    assert not isinstance(back.law, RateLaw)
    assert (back.tau, back.m, back.law.equality, back.law.one_sided) == ((-0.5, 0.5), 55, 0, False)
    np.testing.assert_allclose(back.power(rho), calibration.power(rho), rtol=1e-3)
    np.testing.assert_allclose(back.likelihood(rho), np.exp(-15 * rho**2), rtol=1e-3)
    assert back.power(100.0) == 0


def test_format_1_always_loads():
    """The file is a fit to the coal-mine intervals. Never write it again."""
    result = load(FIXTURE)
    test = result.tests["rate"]
    assert (result.sampler, result.samples["scale"].shape) == ("rejection", (20,))
    assert (test.observed[:2].tolist(), test.calibration.m) == ([157, 123], 226)
    assert test.calibration.power(np.array([1, *test.calibration.tau])) == pytest.approx([0.9, 0.01, 0.01])


def test_bad_files_are_refused_plainly(tmp_path):
    path, whole = tmp_path / "r.nc", FIXTURE.read_bytes()

    def refused(cause):
        with pytest.raises(nabc.InputError, match=cause):
            load(path)

    refused("no such file")
    for length in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        refused("truncated")
    path.write_bytes(pickle.dumps({}))
    refused("not a result")
    h5py.File(path, "w").close()
    refused("not a result")
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["nabc_jax/arrays"][9] ^= 1
    refused("damaged")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    refused("upgrade")
