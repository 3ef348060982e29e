"""pandas and xarray data are matched by name."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import nabc_jax as nabc
from nabc_jax.simulation import backend_for

RNG = np.random.default_rng(1)
COLUMNS = {"height": RNG.normal(3, 1, 20), "weight": RNG.normal(50, 1, 20)}
FRAME = pd.DataFrame({"site": "a", "day": pd.date_range("2020-01-01", periods=20)} | COLUMNS)
DATASET = xr.Dataset({name: ("row", x) for name, x in COLUMNS.items()})
ARRAY = DATASET.to_dataarray("measure").T


def swapped(rng, size):
    return {"weight": rng.normal(50, 1, size), "extra": np.zeros(size), "height": rng.normal(3, 1, size)}


def as_dataset(rng, size):
    return xr.Dataset({name: ("row", x) for name, x in swapped(rng, size).items()})


def simulated_means(simulate, observed, test):
    problem = nabc.Problem({"x": dist.Normal()}, simulate, observed, {"test": test})
    batch = backend_for(problem.target()).simulate(np.zeros(2, np.uint32), np.arange(2)).whole()
    return batch.values["test"][0].mean(axis=(0, 1))


@pytest.mark.parametrize(
    ("observed", "make"),
    [
        (FRAME, lambda rng, size: pd.DataFrame(swapped(rng, size))),
        (FRAME, swapped),
        (FRAME, lambda rng, size: rng.normal([3, 50], 1, (size, 2))),
        (ARRAY, lambda rng, size: as_dataset(rng, size)[["weight", "height"]].to_dataarray("measure")),
    ],
)
def test_columns_do_not_swap(observed, make):
    simulate = nabc.HostSimulator(lambda rng, theta, size: make(rng, size))
    np.testing.assert_allclose(simulated_means(simulate, observed, nabc.MultivariateMean()), [3, 50], atol=1)


@pytest.mark.parametrize(
    ("observed", "make", "extract"),
    [
        (FRAME, lambda rng, size: pd.DataFrame(swapped(rng, size)), lambda d: d["weight"]),
        (FRAME, swapped, lambda d: d.weight),
        (FRAME, lambda rng, size: pd.DataFrame(swapped(rng, size)), lambda d: d[:, 1]),
        (DATASET, as_dataset, lambda d: d["weight"]),
        (dict(FRAME), swapped, lambda d: d["weight"]),
    ],
)
def test_an_extractor_may_use_names_or_positions(observed, make, extract):
    simulate = nabc.HostSimulator(lambda rng, theta, size: make(rng, size))
    assert simulated_means(simulate, observed, nabc.Variance(extract)) == pytest.approx(50, abs=1)


@pytest.mark.parametrize("extract", [lambda d: d["weight"], lambda d: d[:, 1]])
def test_a_jax_simulator_gives_a_dict_for_a_frame(extract):
    def simulate(key, theta, size):
        return {"weight": 50 + jax.random.normal(key, (size,)), "height": jax.random.normal(key, (size,))}

    assert simulated_means(simulate, FRAME, nabc.Variance(extract)) == pytest.approx(50, abs=1)


def test_a_missing_column_is_named():
    simulate = nabc.HostSimulator(lambda rng, theta, size: pd.DataFrame(swapped(rng, size)).drop(columns="height"))
    with pytest.raises(nabc.InputError, match="lack 'height'"):
        simulated_means(simulate, FRAME, nabc.MultivariateMean())
