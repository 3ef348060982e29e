"""A learnt likelihood together with the observed data, as a result holds it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..data.data_sets import DataSets
from ..errors import InputError, NabcWarning
from ..estimators.parameters import Parameters, Shapes, broadcast_parameters
from ..estimators.rows.contamination import OUTLIER_SHARES
from ..estimators.rows.likelihood import RowLikelihood
from ..estimators.statistics.likelihood import StatisticsLikelihood
from ..numerics.arrays import to_jax
from ..numerics.precision import is_traced
from ..numerics.unstable import in_numpyro_model
from ..problem.simulators.likelihood import Likelihood

_DRAWS_AT_ONCE = 250  # whose rows' log likelihoods are worked out together
_FIELDS_OF_THE_LIKELIHOOD = ("statistics", "share", "correction")


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """The likelihood of the observed data, as `indirect` learnt it near the posterior: of their rows, or of statistics.

    `log_likelihood` and `mean` are pure JAX, for `jit`, `vmap`, `grad` and numpyro models. They know no prior.

    Attributes:
        likelihood: The same, as a function of the data too.
        labels: The names of the statistics.
        observed: Their observed values.
    """

    likelihood: Likelihood
    labels: list[str]
    observed: Float[np.ndarray, " statistics"]
    data: dict[str, np.ndarray] | None = None  # the fields of the observed `DataSets`, if rows were kept
    hidden: Bool[np.ndarray, "sets rows"] | None = None  # marks the outliers on which later rows are not conditioned

    def __getattr__(self, name: str) -> PyTree:
        """The parts of the likelihood, such as `correction` and `reducer`, stand here too."""
        likelihood = vars(self).get("likelihood")
        if likelihood is not None and name in (*_FIELDS_OF_THE_LIKELIHOOD, "region"):
            return likelihood.parts.base.region if name == "region" else getattr(likelihood, name)
        if likelihood is not None and likelihood.statistics and name in StatisticsLikelihood.__dataclass_fields__:
            return getattr(likelihood.statistics, name)
        raise AttributeError(f"an Emulator has no attribute {name!r}")

    @property
    def shapes(self) -> Shapes:
        """The shapes of the parameters that varied."""
        return self.likelihood.shapes

    @property
    def rows(self) -> RowLikelihood | None:
        """The likelihood of the rows, if it was learnt."""
        return self.likelihood.rows

    @property
    def by_rows(self) -> bool:
        """Whether the law of the rows was learnt."""
        return self.likelihood.rows is not None

    @property
    def data_sets(self) -> DataSets:
        """The observed data, of a problem with rows."""
        return DataSets(**(self.data or {}))._replace(masked=self.hidden)

    def row_log_probs(self, parameters: Parameters) -> Float[np.ndarray, "draws rows"]:
        """Each row's log likelihood, with all the data sets end to end. The parameters go to the sets in turn."""
        assert self.rows is not None
        data = self.data_sets
        encoded = self.rows.encode(data)
        sets = len(data.lengths)
        parts = []
        for block in np.split(parameters, range(_DRAWS_AT_ONCE * sets, len(parameters), _DRAWS_AT_ONCE * sets)):
            which = np.arange(len(block)) % sets
            log_probs = self.rows.row_log_probs(block, encoded, which)
            if self.rows.robust:  # each row alone, at the usual share of outliers
                share = np.median(OUTLIER_SHARES)
                as_outliers = encoded.rows.outlier_log_probs[which]
                log_probs = np.logaddexp(log_probs + np.log1p(-share), as_outliers + np.log(share))
            parts.append(log_probs.reshape(-1, *data.inside.shape)[:, data.inside])
        return np.concatenate(parts)

    def storable(self) -> "Emulator":
        """What a file can hold of the emulator."""
        return replace(self, likelihood=self.likelihood.storable())

    def _parameters(self, theta: Mapping[str, ArrayLike]) -> tuple[PyTree, tuple[int, ...]]:
        parameters, batch = broadcast_parameters(self.shapes, theta)
        # numpyro tries a model at draws from its prior before it starts, which says nothing of its posterior.
        is_asked_directly = not is_traced(parameters) and not in_numpyro_model()
        if is_asked_directly and not self.likelihood.parts.base.region.contains(np.asarray(parameters, float)).all():
            message = (
                "These parameters lie outside the region in which the emulator was trained, so it is not to be trusted."
            )
            warnings.warn(message, NabcWarning, stacklevel=3)
        return parameters, batch

    def log_likelihood(self, theta: Mapping[str, ArrayLike]) -> Array:
        """The log density of the observed rows or statistics, times the chance that a simulation succeeds.

        Outside the region of its simulations it keeps the value at the edge, less a penalty that grows steeply.
        It warns of that if it is called there directly; after sampling, ask `covers`.

        Args:
            theta: The parameters by name. Leading axes broadcast, and give as many values.
        """
        if self.by_rows and len(self.data_sets.lengths) > 1:
            raise InputError("With groups there is no one likelihood. Use result.likelihood.log_prob for each group.")
        parameters, batch = self._parameters(theta)
        parts = self.likelihood.parts
        likelihood = parts.assemble()
        if parts.rows is None and parts.statistics is not None:
            encoded: PyTree = parts.statistics.encode_statistics(self.observed[None])
        else:
            encoded = likelihood.encode(self.data_sets)
        return jnp.reshape(to_jax(likelihood).log_prob(parameters, to_jax(encoded)), batch)

    def mean(self, theta: Mapping[str, ArrayLike]) -> Array:
        """The mean of each statistic in simulations that succeed, along the last axis, in the order of `labels`.

        Args:
            theta: The parameters by name. Leading axes broadcast.
        """
        if self.likelihood.statistics is None:
            raise InputError("This fit learnt the law of the rows, and of no statistics. nabc.predict gives data sets.")
        parameters, batch = self._parameters(theta)
        return jnp.reshape(to_jax(self.likelihood.statistics).mean(parameters), (*batch, -1))

    def covers(self, draws: Mapping[str, ArrayLike]) -> bool:
        """Whether a posterior made with this emulator, as under another prior, keeps to its region. If not, it warns.

        Args:
            draws: The parameters by name, with equally weighted draws along the leading axes.
        """
        return self.likelihood.covers(draws)

    def __repr__(self) -> str:
        what = "the rows" if self.by_rows else f"{len(self.labels)} statistic(s)"
        return f"<Emulator of {what} given {', '.join(self.shapes)}>"
