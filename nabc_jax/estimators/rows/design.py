"""What a row's law may need of the other rows' covariates: earlier doses, say, or the total area of a farm's fields."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...data.data_sets import DataSets
from ...numerics.arrays import AnyArray, array_namespace
from .kinds import Features, shifted

_TIME_SCALES = 1 / 12, 1 / 3, 4 / 3  # over which earlier covariates fade, as shares of a data set's span of time
_ROW_NUMBER = -1  # stands for the time where no covariate does


def _fading_sums(values: Features, decay: Features) -> Features:
    """The sum over the earlier rows, each of which shrinks by `decay` at every step. It takes log2(rows) passes."""
    sums = decay * shifted(values, 1)
    lag = 1
    while lag < values.shape[1]:
        sums = sums + decay * shifted(sums, lag)
        decay = decay * shifted(decay, lag)
        lag *= 2
    return sums


class DesignFeatures(eqx.Module):
    """Features of a data set's whole *design*, which is its table of covariates, as each row sees it."""

    time: int = eqx.field(static=True)  # the covariate that is a row's time
    span: float  # of the times, in a typical data set
    centres: Float[np.ndarray, " features"]
    units: Float[np.ndarray, " features"]
    bounds: Float[np.ndarray, "2 features"]  # of the standardised features, among the simulations

    @classmethod
    def fitted_to(cls, data: DataSets) -> "DesignFeatures":
        """Those that suit some simulations. The time is the covariate that never falls and most often rises."""
        designs, first = np.unique(data.design, return_index=True)
        covariates = data.covariates[designs]
        lengths = np.minimum(data.lengths[first], covariates.shape[1])
        steps = np.diff(covariates, axis=1)
        rises = np.where((steps >= 0).all(axis=(0, 1)), (steps > 0).sum(axis=(0, 1)), 0)
        time = int(np.argmax(rises)) if 2 * rises.max() > np.sum(lengths - 1) else _ROW_NUMBER
        span = np.mean(lengths if time == _ROW_NUMBER else np.ptp(covariates[..., time], axis=1))
        plain = cls(time, float(span), np.zeros(1), np.ones(1), np.zeros((2, 0)))
        features = plain(covariates, lengths)[np.arange(covariates.shape[1]) < lengths[:, None]]
        centres = features.mean(axis=0)
        varies = features.std(axis=0) > 1e-6 * np.abs(centres)
        units = np.where(varies, features.std(axis=0), np.maximum(np.abs(centres), 1e-6))
        bounds = (np.stack([features.min(axis=0), features.max(axis=0)]) - centres) / units
        return cls(time, plain.span, centres, units, bounds)

    def __call__(
        self, covariates: Float[np.ndarray, "#sets rows covariates"], lengths: Int[AnyArray, " sets"]
    ) -> Features:
        """The covariates of the row before, their fading sums over all earlier rows, their means, and the size."""
        xp = array_namespace(covariates, lengths, self.centres)
        numbers = np.arange(covariates.shape[1])[None, :, None]
        times = numbers if self.time == _ROW_NUMBER else covariates[..., self.time, None]
        steps = xp.maximum(times - shifted(times, 1), 0) / self.span
        sizes = xp.clip(lengths, 1, covariates.shape[1])[:, None, None]
        features = [
            shifted(covariates, 1),
            *(_fading_sums(covariates, xp.exp(-steps / scale)) for scale in _TIME_SCALES),
            xp.sum(covariates * (numbers < sizes), axis=1, keepdims=True) / sizes,
            xp.log(sizes),
        ]
        shape = max(len(covariates), len(lengths)), covariates.shape[1]
        features = xp.concatenate([xp.broadcast_to(x, (*shape, x.shape[2])) for x in features], axis=2)
        return (features - self.centres[None, None]) / self.units[None, None]
