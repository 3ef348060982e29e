"""However a simulation that holds the observed numbers is laid out, it gives the observed statistics or is refused."""

from collections import namedtuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import nabc_jax as nabc
from nabc_jax.data.observed import Reader, as_arrays

COLUMNS = ["y", "x", "z"]
Parts = namedtuple("Parts", COLUMNS)
ROWS = {
    "text": pd.Index(list("dbaec")),
    "whole": pd.Index([3, 1, 2, 7, 5]),
    "floats": pd.Index([50.0, 40.5, 30.0, -1.0, 2.0]),
    "dates": pd.date_range("2020-01-01", periods=5),
    "pairs": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1), ("b", 2), ("c", 1)]),
}


def as_array(frame):
    return xr.DataArray(frame.to_numpy(), {"row": frame.index.to_flat_index().to_numpy(), "column": list(frame)})


# Each takes a labelled DataFrame. With it stands whether it keeps the labels of the rows.
CONTAINERS = {
    "pandas": (lambda frame: frame, True),
    "DataArray": (as_array, True),
    "Dataset": (lambda frame: as_array(frame).to_dataset("column"), True),
    "dict of Series": (dict, True),
    "polars": (lambda frame: pl.DataFrame({name: x.to_numpy() for name, x in frame.items()}), False),
    "dict": (lambda frame: {name: x.to_numpy() for name, x in frame.items()}, False),
    "named tuple": (lambda frame: namedtuple("Own", list(frame))(*frame.to_numpy().T), False),
}
WRAPPERS = [lambda x: x, lambda x: (x, np.arange(3.0)), lambda x: {"inner": x}]


def target_of(observed, simulated, function=None):
    simulate = nabc.HostSimulator(lambda rng, theta: (rng.random(), simulated)[1])
    return nabc.Problem({"a": dist.Normal()}, simulate, observed, nabc.Statistics(function)).target()


def flat(values):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(values)])


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    kinds=st.tuples(*[st.sampled_from(list(CONTAINERS))] * 2),
    labels=st.sampled_from(list(ROWS)),
    rows=st.permutations(range(5)),
    columns=st.permutations(COLUMNS),
    changes=st.sets(st.sampled_from(["transposed", "extra", "function", "same kind"])),
    wrap=st.sampled_from(WRAPPERS),
    shift=st.sampled_from([0.0, -3.5, 2459000.0, 1.7e9]),
    scale=st.sampled_from([1.0, 1e-3, 1e6]),
)
def test_any_layout_gives_the_same_statistics_or_a_refusal(kinds, labels, rows, columns, changes, wrap, shift, scale):
    kinds = kinds[:1] * 2 if "same kind" in changes else kinds
    (ours, labelled), (theirs, kept) = (CONTAINERS[kind] for kind in kinds)
    frame = pd.DataFrame(shift + scale * np.arange(15.0).reshape(5, 3), ROWS[labels], COLUMNS)
    shuffled = frame.iloc[list(rows) if labelled and kept else slice(None)][columns]
    simulated = theirs(shuffled.assign(latent=-1.0) if "extra" in changes else shuffled)
    turned = "transposed" in changes and kinds[1] in ("pandas", "DataArray")
    observed, simulated = wrap(ours(frame)), wrap(simulated.T if turned else simulated)
    function = (lambda data: data) if "function" in changes else None
    reader = Reader(nabc.Statistics(function), observed, traced=False, names_first=True)
    assert set(frame.to_numpy().ravel()) <= set(flat(reader.values))  # no digit is lost
    try:
        found = reader.matched(reader.summary.values(reader.prepared(simulated)))
    except nabc.InputError as error:
        assert "The simulated" in str(error) and "and the observed" in str(error)
        assert kinds[0] != kinds[1] or (kinds[0] == "DataArray" and "extra" in changes)
    else:
        np.testing.assert_array_equal(flat(as_arrays(found)), flat(reader.values))


SERIES = pd.Series([1.0, 20, 300], list("abc"))
FRAME = pd.DataFrame({"x": SERIES, "y": -SERIES})
PLAIN = FRAME.reset_index(drop=True)
GAPPY = pd.DataFrame([[1.0, 2], [np.nan, 4], [5, 6]])
SITES = xr.Dataset({"y": (("site", "time"), [[1.0, 3], [10, 30]])}, {"site": ["a", "b"]})


@pytest.mark.parametrize(
    ("observed", "simulated", "function", "right"),
    [
        (SERIES.set_axis([1, 2, 3]), SERIES.set_axis([1, 2, 3])[::-1], None, [1, 20, 300]),
        (SERIES.set_axis([0.1, 0.2, 0.3]), SERIES.set_axis(0.1 * np.arange(1, 4))[::-1], None, [1, 20, 300]),
        (PLAIN["x"], PLAIN["x"][::-1], None, [300, 20, 1]),  # a count of rows is no label
        (FRAME.iloc[:1], FRAME.iloc[0][::-1], None, [1, -1]),
        (FRAME.reset_index(), FRAME[::-1].reset_index(), None, [1, -1, 20, -20, 300, -300]),
        (GAPPY, GAPPY.fillna(0), lambda d: d.mean(), [3, 4]),
        (SERIES, {"c": 300.0, "a": 1.0, "latent": 7.0, "b": 20.0}, None, [1, 20, 300]),
        (FRAME.iloc[:1], {"x": 1.0, "y": 2.0}, lambda d: d["x"], [1]),
        (SITES, SITES.isel(site=[1, 0]), lambda d: d["y"].mean("time"), [2, 20]),
        (PLAIN, PLAIN.assign(latent=1000.0), lambda d: d.sum(axis=1), [0, 0, 0]),
        (PLAIN, PLAIN[["x"]], lambda d: d["x"].sum(), [321]),
        (PLAIN, PLAIN[:0], len, [0]),
        (PLAIN, {"y": [2.0], "x": [5.0]}, lambda d: [len(d), d["x"].sum()], [1, 5]),
        (PLAIN["x"], np.array([1.0, 3.0]), lambda x: x.var(), [2]),  # pandas' variance, as for the observed
        (pd.Series([0, 0, 1]), pd.Series([1, 1, 1, 0]), lambda x: x.value_counts(), [1, 3]),
        (PLAIN["x"], PLAIN["x"][::-1] + 1, lambda x: x.nlargest(2), [301, 21]),
        (pl.DataFrame({"x": [1.0, None, 3.0]}), {"x": [2.0, 90.0, 4.0]}, lambda d: d["x"].mean(), [3]),
        (Parts(1.0, np.ones(1), 3.0), {"x": 5.0, "y": 4.0, "z": 6.0}, None, [4, 5, 6]),
    ],
)
def test_values_meet_those_with_the_same_label(observed, simulated, function, right):
    assert target_of(observed, simulated, function).measure(simulated).tolist() == right


@pytest.mark.parametrize(
    ("observed", "simulated", "function", "words"),
    [
        (np.ones((3, 2)), np.ones((2, 3)), None, r"shape \(2, 3\).*shape \(3, 2\).*Transpose"),
        (np.ones((3, 2)), np.ones((2, 9)), lambda x: x[:, 0].mean(), "Transpose"),
        (np.ones((3, 2)), np.ones(6), None, r"shape \(6,\).*shape \(3, 2\)"),
        ({"a": np.ones(2), "b": np.ones(3)}, {"a": np.ones(3), "b": np.ones(2)}, None, r"data\['a'\]"),
        (SERIES, SERIES.set_axis(list("bcd")), None, r"rows \['b', 'c', 'd'\].*rows \['a', 'b', 'c'\]"),
        (SITES, SITES.assign_coords(site=["a", "c"]), lambda d: d["y"].mean("time"), r"site \['a', 'c'\]"),
        (PLAIN, PLAIN[["x"]], lambda d: d.sum(axis=1), "lack 'y'"),
    ],
)
def test_what_cannot_be_paired_is_refused_with_both_layouts(observed, simulated, function, words):
    with pytest.raises(nabc.InputError, match=words):
        target_of(observed, simulated, function)


def test_jax_simulations_are_paired_by_the_same_rule():
    def simulate(key, theta):
        return {"x": jax.random.normal(key, (3,)), "latent": theta["a"]}

    problem = nabc.Problem({"a": dist.Normal()}, simulate, PLAIN, nabc.Statistics(lambda d: d["x"].sum()))
    assert problem.target().observed.tolist() == [321]
    with pytest.raises(nabc.InputError, match="Transpose"):
        nabc.Problem({"a": dist.Normal()}, lambda key, theta: jax.random.normal(key, (2, 3)), np.ones((3, 2)))


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x["y"]])
def test_a_tables_labelled_axes_are_paired_too(form):
    rows = xr.concat([SITES, 2 * SITES], "row").isel(site=[1, 0]).transpose("row", "time", "site")
    target = nabc.Problem({"a": dist.Normal()}, nabc.Table({"a": [0.0, 1.0]}, form(rows)), form(SITES)).target()
    found = target.measure_rows(target.simulator.table.data, np.arange(2))
    assert found.tolist() == [[1, 3, 10, 30], [2, 6, 20, 60]]
