"""Stored simulations, in the place of a simulator."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy, deepcopy
from typing import Any

import jax
import numpy as np

from ...data.named import columns_of, has_names, kind_of
from ...data.observed import as_arrays
from ...data.pairing import Pairing
from ...errors import InputError
from ..priors.prior import Prior, Theta
from .simulator import Measure, Shapes, Simulator


class Table:
    """Simulations that were run elsewhere, for use as a problem's `simulate`. Fit it with `indirect`.

    The rows need not come from the prior. A row whose data hold NaN counts as a failed simulation.

    Args:
        theta: A dict, or a DataFrame, from each parameter's name to its values, one for each row.
        data: What each row gave, like the observed data but with a leading axis of rows: an array, a dict of arrays
            or a DataFrame, whose names are matched with the observed ones. With groups, each row is of one group, and
            those of fewer values are padded with NaN.
        covariates: If the simulations did not all have the problem's covariates: a dict of arrays like `data`.
    """

    def __init__(self, theta: Mapping[str, Any], data: Any, covariates: Mapping[str, Any] | None = None) -> None:
        theta, data = (columns_of(x) if kind_of(x) == "DataFrame" else x for x in (theta, data))
        if not isinstance(theta, Mapping) or not theta:
            raise InputError("A Table's theta must be a dict from parameter names to arrays.")
        self.theta: Theta = {name: as_arrays(x) for name, x in theta.items()}
        self.data = as_arrays(data)
        self._labelled = deepcopy(data) if has_names(data) else None
        if covariates is not None and not (
            isinstance(covariates, Mapping) and all(np.ndim(x) > 1 for x in covariates.values())
        ):
            raise InputError("A Table's covariates must be a dict of arrays, each by (simulations, rows of data).")
        self.covariates = covariates and {name: np.asarray(x) for name, x in covariates.items()}
        lengths = {len(x) if x.ndim else 0 for x in jax.tree.leaves((self.theta, self.data, self.covariates))}
        if len(lengths) != 1 or not (count := lengths.pop()):
            raise InputError(
                "A Table's parameters and data must all have the same number of rows, along the leading axis."
            )
        for name, x in self.theta.items():
            if not np.isfinite(x).all():
                raise InputError(f"Row {np.argwhere(~np.isfinite(x))[0, 0] + 1} of the table has no value of {name!r}.")
        self._count = count

    def __len__(self) -> int:
        return self._count

    def row(self, number: int) -> Any:
        """The data of one simulation."""
        return jax.tree.map(lambda x: x[number], self.data)

    def __repr__(self) -> str:
        return f"<Table of {len(self):,} simulations at {', '.join(self.theta)}>"


def _in_order(rows: Any, labelled: Any, observed: Any) -> Any:
    """All rows at once, by pairing one row that holds its own positions."""
    if isinstance(rows, dict):
        named = isinstance(observed, Mapping)
        return {name: _in_order(x, labelled[name], observed.get(name) if named else None) for name, x in rows.items()}
    if not kind_of(observed) or kind_of(labelled) not in ("DataArray", "DataFrame") or rows.ndim < 2:
        return rows
    places = np.arange(rows[0].size).reshape(rows.shape[1:])
    if kind_of(labelled) == "DataArray":
        row = labelled[0].copy(data=places)
    else:
        row = dict(zip(columns_of(labelled), places, strict=True))
    order = Pairing(exact=places.size == as_arrays(observed).size)(row, observed)
    return rows.reshape(len(rows), -1)[:, order]


def paired_table(table: Table, observed: Any) -> Table:
    """The table, with any labelled axes of its data in the observed order."""
    if table._labelled is None:
        return table
    paired = copy(table)
    paired.data = _in_order(table.data, table._labelled, observed)
    return paired


def matched(observed: Any, data: dict[str, Any]) -> dict[str, Any]:
    """The observed data as a dict like a table's, matched by name."""
    if kind_of(observed) == "DataFrame":
        observed = {name: x[0] if len(x) == 1 else x for name, x in columns_of(observed).items()}
    if not hasattr(observed, "keys"):
        raise InputError(
            f"The table's data have names, so the observed must too: give a dict of {', '.join(map(repr, data))}."
        )
    if lacking := [name for name in dict(observed) if name not in data]:
        raise InputError(f"The table has no data named {lacking[0]!r}, only {', '.join(map(repr, data))}.")
    return dict(observed)


class Stored(Simulator):
    """A `Table`, which can make no new simulation."""

    traced, source, extracting, sized = False, "table", "on a row of the table", False

    def __init__(self, table: Table) -> None:
        self.table = table

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int | None) -> Any:
        raise InputError("A table cannot simulate.")

    @contextmanager
    def probing(self, prior: Prior, measure: Measure) -> Iterator[Callable[[int | None], Shapes]]:
        for name in prior.varying:
            shape = getattr(self.table.theta.get(name), "shape", None)
            if shape is None or shape[1:] != prior.example[name].shape:
                raise InputError(
                    f"The table needs the parameter {name!r}, of shape {prior.example[name].shape} in each row."
                )
        if unknown := [name for name in self.table.theta if name not in prior.entries]:
            raise InputError(f"The table has the parameter {unknown[0]!r}, and the prior does not.")
        yield lambda _: Shapes(measure(self.table.row(0)), 1, lambda: None)
