"""A learnt likelihood together with the observed data, as a result holds it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError, NabcWarning
from ..estimators.calibration import Correction
from ..estimators.interface import DataSets, LearntLikelihood, Shapes, table_of
from ..estimators.region import LEANING
from ..estimators.rows.likelihood import STRAY_SHARES, RowLikelihood
from ..estimators.statistics.likelihood import StatisticsLikelihood
from ..numerics.precision import default_float, is_traced
from ..numerics.unstable import in_numpyro_model


def in_present_precision(value: Any) -> Any:
    """A record with fresh arrays of floats: JAX cannot use one NumPy array both with x64 and without."""
    if hasattr(value, "__dataclass_fields__"):
        return replace(
            value, **{name: in_present_precision(getattr(value, name)) for name in value.__dataclass_fields__}
        )
    if type(value) is list:
        return [in_present_precision(item) for item in value]
    return jax.tree.map(
        lambda x: x.astype(default_float()) if isinstance(x, np.ndarray) and x.dtype.kind == "f" else x, value
    )


def traced_table(shapes: Shapes, theta: Mapping[str, Any]) -> tuple[Array, tuple[int, ...]]:
    """A user's parameters as a table, and the shape of their leading axes, which broadcast."""
    if not isinstance(theta, Mapping) or not set(shapes) <= set(theta):
        raise InputError(f"theta must be a dict with {', '.join(map(repr, shapes))}.")
    arrays = {name: jnp.asarray(theta[name]) for name in shapes}
    leading = [x.shape[: x.ndim - len(shapes[name])] for name, x in arrays.items()]
    for (name, x), own in zip(arrays.items(), leading, strict=True):
        if x.shape != (*own, *shapes[name]):
            raise InputError(f"{name!r} must have the shape {shapes[name]}, not {x.shape}.")
    batch = jnp.broadcast_shapes(*leading)
    return table_of(
        shapes, {name: jnp.broadcast_to(x, (*batch, *shapes[name])) for name, x in arrays.items()}, jnp
    ), batch


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """The likelihood of the observed data, as `indirect` learnt it near the posterior: of their rows, or of statistics.

    `log_likelihood` and `mean` are pure JAX, for `jit`, `vmap`, `grad` and numpyro models. They know no prior.

    Attributes:
        labels: The names of the statistics.
        observed: Their observed values.
    """

    shapes: Shapes  # of the parameters that varied
    labels: list[str]
    observed: np.ndarray
    statistics: StatisticsLikelihood | None
    rows: RowLikelihood | None = None
    data: dict[str, np.ndarray] | None = None  # the fields of the observed `DataSets`, if rows were kept
    hidden: np.ndarray | None = None  # marks the stray rows that later ones do not look at
    by_rows: bool = False  # which of the two likelihoods is in use
    share: float = 0.0  # of the statistics in the log likelihood, beside the rows
    correction: Correction | None = None

    def __getattr__(self, name: str) -> Any:
        """The parts of the likelihood of statistics, such as `reducer`, stand here too."""
        if name in StatisticsLikelihood.__dataclass_fields__ and (own := vars(self).get("statistics")):
            return getattr(own, name)
        raise AttributeError(f"an Emulator has no attribute {name!r}")

    @property
    def likelihood(self) -> Any:
        """The `LearntLikelihood` in use."""
        found: LearntLikelihood | None = self.rows if self.by_rows else self.statistics
        return found

    @property
    def region(self) -> Any:
        """That of the likelihood in use."""
        return self.likelihood.region

    @property
    def data_sets(self) -> DataSets:
        """The observed data, of a problem with rows."""
        return DataSets(**(self.data or {}))

    @cached_property
    def encoded(self) -> Any:
        """The observed data as the likelihood in use sees them."""
        if self.by_rows:
            return self.likelihood.encoded(self.data_sets, hidden=self.hidden)
        return self.likelihood.of_reduced(self.observed[None])

    def member_logs(self, table: np.ndarray) -> np.ndarray:
        """By member and row of `table`, with no correction."""
        return self.joined(self.likelihood.member_logs(table, self.encoded), table)

    def beside(self, other: "Emulator") -> "Emulator":
        """With the other's statistics beside its rows."""
        return replace(self, statistics=other.statistics, labels=other.labels, observed=other.observed)

    def blended(self, of_rows: Any, of_statistics: Any) -> Any:
        """Their log likelihoods in their shares. Both have members first, and the rows' are kept apart."""
        return (
            (1 - self.share) * of_rows + self.share * of_statistics.mean(axis=0, keepdims=True)
            if self.share
            else of_rows
        )

    def joined(self, logs: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Those of the likelihood in use, with any share of the statistics'."""
        own = self.statistics
        return (
            self.blended(logs, own.member_logs(table, own.of_reduced(self.observed[None])))
            if own and self.share
            else logs
        )

    def row_logs(self, table: np.ndarray) -> np.ndarray:
        """By (draws, rows of all the data sets end to end), each row's log likelihood.

        `table` goes to the sets in turn.
        """
        lengths, likelihood = self.data_sets.lengths, self.likelihood
        which = np.arange(len(table)) % len(lengths)
        logs = likelihood.row_logs(table, self.encoded, which)
        if likelihood.robust:  # each row alone, at the usual share of strays
            share = np.median(STRAY_SHARES)
            logs = np.logaddexp(logs + np.log1p(-share), self.encoded.rows.broad[which] + np.log(share))
        return logs.reshape(-1, len(lengths), logs.shape[1])[:, np.arange(logs.shape[1]) < lengths[:, None]]

    def storable(self) -> "Emulator":
        """What a file can hold of it."""
        return replace(self, statistics=self.statistics and self.statistics.storable())

    def _table(self, theta: Mapping[str, Any]) -> tuple[Array, tuple[int, ...]]:
        table, batch = traced_table(self.shapes, theta)
        # numpyro tries a model at draws from its prior before it starts, which says nothing of its posterior.
        if not is_traced(table) and not in_numpyro_model() and not self.region.holds(np.asarray(table, float)).all():
            message = (
                "These parameters lie outside the region in which the emulator was trained, so it is not to be trusted."
            )
            warnings.warn(message, NabcWarning, stacklevel=3)
        return table, batch

    def log_likelihood(self, theta: Mapping[str, Any]) -> Array:
        """The log density of the observed rows or statistics, times the chance that a simulation succeeds.

        Outside the region of its simulations it keeps the value at the edge, less a penalty that grows steeply.
        It warns of that if it is called there directly; after sampling, ask `covers`.

        Args:
            theta: The parameters by name. Leading axes broadcast, and give as many values.
        """
        if self.by_rows and len(self.data_sets.lengths) > 1:
            raise InputError(
                "With groups there is no one likelihood. Use nabc.learn, and its distribution for each group."
            )
        table, batch = self._table(theta)
        logs = in_present_precision(self.likelihood).traced_log(table, in_present_precision(self.encoded))
        if self.statistics and self.share:
            seen = in_present_precision(self.statistics.of_reduced(self.observed[None]))
            logs = self.blended(logs[None], in_present_precision(self.statistics).traced_log(table, seen)[None])[0]
        return (logs if self.correction is None else in_present_precision(self.correction)(logs, table)).reshape(batch)

    def mean(self, theta: Mapping[str, Any]) -> Array:
        """The mean of each statistic in simulations that succeed, along the last axis, in the order of `labels`.

        Args:
            theta: The parameters by name. Leading axes broadcast.
        """
        if self.statistics is None:
            raise InputError("This fit learnt the law of the rows, and of no statistics. nabc.predict gives data sets.")
        (table, batch), own = self._table(theta), in_present_precision(self.statistics)
        return (own.members[0].mean_terms(own.region.placed(table, jnp)[0], jnp) @ own.mean_coefficients).reshape(
            *batch, -1
        )

    def edge_share(self, table: np.ndarray) -> float:
        """The share of these rows that lie at the region's edge or beyond."""
        return self.region.edge_share(table)

    def covers(self, draws: Mapping[str, Any]) -> bool:
        """Whether a posterior made with this emulator, as under another prior, keeps to its region. If not, it warns.

        Args:
            draws: The parameters by name, with equally weighted draws along the leading axes.
        """
        if (share := self.edge_share(np.asarray(traced_table(self.shapes, draws)[0], float))) > LEANING:
            message = (
                f"{share:.0%} of these draws lie at the edge of the region in which the emulator was trained, or "
                "beyond it, so they are not the posterior. Run indirect again under this prior."
            )
            warnings.warn(message, NabcWarning, stacklevel=2)
        return share <= LEANING

    def __repr__(self) -> str:
        what = "the rows" if self.by_rows else f"{len(self.labels)} statistic(s)"
        return f"<Emulator of {what} given {', '.join(self.shapes)}>"
