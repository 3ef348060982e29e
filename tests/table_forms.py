"""One made-up study, in the many forms in which a user may hold it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import xarray as xr

LIBRARIES = ("pandas", "indexed pandas", "polars", "xarray", "dict", "dict of series")


class Form(NamedTuple):
    """The arguments of a problem, and the place in the study of each row that they hold."""

    observed: object
    covariates: object
    groups: object
    rows: np.ndarray


def study(rng, weeks=8):
    """Two sites, week by week."""
    day = np.datetime64("2024-01-07") + np.timedelta64(7, "D") * np.repeat(np.arange(weeks), 2)
    count = len(day)
    return {
        "day": day.astype("datetime64[us]"),
        "site": np.tile(["north", "south"], weeks),
        "arm": np.resize(["drug", "placebo", "placebo"], count),
        "wet": np.resize([True, True, False, True, False], count),
        "wait": rng.integers(1, 48, count).astype("timedelta64[h]").astype("timedelta64[us]"),
        "level": np.round(rng.normal(np.tile([-3.0, 3.0], weeks)), 3),
    }


def _retyped(rng, name, values):
    """A pandas column of the same values, in one of the types that could hold them."""
    column = pd.Series(values, name=name)
    if name == "day":
        types = [column, column.astype("datetime64[ns]"), column.dt.date, column.dt.to_period("D")]
        types.append(column.dt.tz_localize("UTC"))
    elif name == "wait":
        types = [column, column.astype("timedelta64[s]"), column.astype(object)]
    elif name == "wet":
        types = [column, column.astype("boolean"), column.astype(int), column.astype(object)]
    elif name == "level":
        types = [column, column.astype("Float64"), column.astype(object)]
    else:
        types = [column, column.astype(object), column.astype("category"), column.astype("string")]
    return types[rng.integers(len(types))]


def shuffled_rows(rng, columns):
    """Each site's rows in any order, at that site's places."""
    rows = np.arange(len(columns["site"]))
    for site in (0, 1):
        rows[site::2] = rng.permutation(rows[site::2])
    return rows


def form_of(rng, columns, library):
    """The study in one library, with random types and its rows in a random order."""
    rows = shuffled_rows(rng, columns)
    plain = {name: values[rows] for name, values in columns.items()}
    known = ["day", "arm", "wet", "wait"]
    if library == "dict":
        return Form(plain["level"], {name: plain[name] for name in known}, list(plain["site"]), rows)
    if library == "polars":
        frame = pl.DataFrame(plain)
        frame = frame.with_columns(pl.col("day").cast(pl.Date), pl.col("arm").cast(pl.Categorical))
        return Form(frame["level"], frame[known], frame["site"], rows)
    if library == "xarray":
        data = xr.Dataset({name: ("visit", values) for name, values in plain.items()}, {"visit": 100 + rows})
        other = data.isel(visit=rng.permutation(len(rows)))
        return Form(data["level"], other[known], other["site"], rows)
    frame = pd.DataFrame({name: _retyped(rng, name, values) for name, values in plain.items()})
    if library == "pandas":
        return Form(frame["level"], frame[known], frame["site"], rows)
    frame = frame.set_index(["site", "day"], drop=False).rename_axis(["place", "date"])
    other = frame.iloc[rng.permutation(len(rows))]
    covariates = other[known] if library == "indexed pandas" else {name: other[name] for name in known}
    return Form(frame["level"], covariates, other["site"], rows)
