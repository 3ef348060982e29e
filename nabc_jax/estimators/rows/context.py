"""A row's *context*: all that its law depends on besides the parameters. That is its covariates, place and past."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...numerics.arrays import AnyArray, array_namespace
from ..densities.rows import INPUT_BOUND
from .design import DesignFeatures
from .kinds import KINDS, Features, Past, Tables

_COVARIATE_BOUND = 8.0  # in sds
_RANK_RANGE = 1.7  # ranks are spread evenly to this on each side of 0, which gives them an sd of 1


def _as_tuple(lags: Int[np.ndarray, " lags"] | tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, lags))


class Context(eqx.Module):
    """How the features of each row's context are made."""

    kind: str = eqx.field(static=True)  # a key of `KINDS`
    width: int = eqx.field(static=True)  # of a grid
    lags: tuple[int, ...] = eqx.field(static=True, converter=_as_tuple)  # of a series; 0 marks a spare one
    places: Float[np.ndarray, "rows features"]  # what stands for each row's place; later rows take the last
    stationary: bool = eqx.field(static=True)  # whether that last one truly serves for later rows
    centres: Float[np.ndarray, " covariates"]
    units: Float[np.ndarray, " covariates"]
    knots: Float[np.ndarray, "covariates knots"]  # that lie evenly among each covariate's values
    by_length: bool = eqx.field(static=True)  # whether the number of rows varies, and so is given to each
    design: DesignFeatures | None = None  # if a row depends on other rows' covariates

    @property
    def is_independent(self) -> bool:
        """Whether a row is conditioned on no other."""
        return self.kind == "independent"

    @property
    def is_rowwise(self) -> bool:
        """Whether a row's law is the same wherever the row stands, and whatever the other rows are."""
        return self.is_independent and not self.places.shape[1] and self.design is None

    def __call__(
        self,
        scores: Tables,
        present: Tables,
        covariates: Float[AnyArray, "#sets rows covariates"],
        lengths: Int[AnyArray, " sets"],
    ) -> Features:
        """The features. They have one row alone if all rows have the same."""
        xp = array_namespace(scores, covariates)
        count = scores.shape[1]
        standardized = (covariates - self.centres[None, None]) / self.units[None, None]
        standardized = xp.clip(standardized, -_COVARIATE_BOUND, _COVARIATE_BOUND)
        # A covariate's rank resolves values that crowd together, such as early times.
        ranks = np.linspace(-_RANK_RANGE, _RANK_RANGE, self.knots.shape[-1])
        features = [standardized]
        features += [xp.interp(covariates[..., k], knots, ranks)[..., None] for k, knots in enumerate(self.knots)]
        scores = xp.clip(scores, -INPUT_BOUND, INPUT_BOUND) * present
        features += KINDS[self.kind].features(Past(scores, present, standardized, self.lags, self.width))
        features.append(self.places[None, np.minimum(np.arange(count), len(self.places) - 1)])
        if self.design is not None:
            of_design = self.design(xp.asarray(covariates), lengths)
            features.append(xp.clip(of_design, -_COVARIATE_BOUND, _COVARIATE_BOUND))
        if self.by_length:
            features.append(xp.log1p(xp.maximum(lengths, 0))[:, None, None])
        features = [feature for feature in features if feature.shape[2]]
        shape = len(scores), max((feature.shape[1] for feature in features), default=1)
        features = [xp.broadcast_to(feature, (*shape, feature.shape[2])) for feature in features]
        return xp.concatenate([xp.zeros((*shape, 0)), *features], axis=2, dtype=np.float32 if xp is np else float)
