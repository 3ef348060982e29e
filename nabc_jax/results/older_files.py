"""Emulators as result files of formats 2 and 3 hold them: with the parts of their likelihood among their own fields."""

import numpy as np
from jaxtyping import PyTree

from ..estimators.older_formats import with_present_names

_OF_THE_EMULATOR = ("shapes", "labels", "observed")


def _of_the_rows(result: dict[str, PyTree], data: dict[str, np.ndarray]) -> dict[str, PyTree]:
    """What a likelihood knows of its rows, from the result's record of the observed ones."""
    record = result["info"].get("rows")
    covariates = data["covariates"].reshape(-1, data["covariates"].shape[2] or 1) if data["covariates"].size else None
    layout = record and {name: record[name] for name in ("kind", "width", "columns")}
    return {
        "layout": layout and layout | {"declared": True, "coding": record["covariates"]},
        "length": max(float(data["lengths"].mean()), 1.0),
        "shortest": int(data["lengths"].min()),
        "longest": int(data["lengths"].max()),
        "covariate_bounds": np.zeros((2, 0))
        if covariates is None
        else np.stack([covariates.min(0), covariates.max(0)]),
    }


def emulator_of_older_format(result: dict[str, PyTree]) -> dict[str, PyTree]:
    """The tree of an emulator as it is now, from the tree of an older result."""
    old = result["emulator"]
    if "statistics" not in old:  # in format 2 it was always of statistics, and held their likelihood's fields too
        statistics = {name: x for name, x in old.items() if name not in _OF_THE_EMULATOR}
        old = {name: old[name] for name in _OF_THE_EMULATOR} | {"statistics": statistics}
    info = result["info"]
    parameters = sum(int(np.prod(shape)) for shape in old["shapes"].values())
    likelihood = {
        "shapes": old["shapes"],
        "simulations": result["simulations"],
        "length": 1.0,
        "error": max(info.get("error", {}).get("mean", {}).values(), default=0.0),
        "bounds": np.tile([[-np.inf], [np.inf]], parameters),
        "labels": info.get("statistics", {}).get("labels", old["labels"]),
        "statistics": with_present_names(old["statistics"]),
        "rows": with_present_names(old.get("rows")),
        "share": old.get("share", 0.0),
        "correction": old.get("correction"),
        "is_local": True,
    }
    if likelihood["rows"] is not None:
        likelihood |= _of_the_rows(result, old["data"])
    return {"likelihood": likelihood} | {name: old.get(name) for name in ("labels", "observed", "data", "hidden")}
