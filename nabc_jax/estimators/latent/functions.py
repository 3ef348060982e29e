"""Latent values that are functions of the parameters alone, as the solution of a differential equation is.

A network would add a little noise to them. Interpolation between the nearest simulations adds none.
"""

import numpy as np
from jaxtyping import Float

from ..parameters import Parameters
from ..region import region_about
from .paths import LatentSimulations, Paths, Seen

_NODES = 700  # simulations that are interpolated, at most
_TESTED_ONE_IN = 10
_NODES_FOR_A_TERM = 4  # of the quadratic that the interpolation adds to its radial functions
_EXACT = 0.01  # of a column's sd among the nodes, within which it must be predicted


def _of_the_same_design(simulations: LatentSimulations, observed: Seen) -> LatentSimulations:
    rows = int(observed.lengths[0])
    seen = simulations.seen
    if seen.data.shape[1] < rows:
        return simulations.take(np.zeros(0, int))
    is_same = np.isclose(seen.covariates[:, :rows], observed.covariates[:, :rows]).all(axis=(1, 2))
    return simulations.take(np.flatnonzero(is_same & (seen.lengths == rows)))


def _interpolated(
    nodes: Parameters, values: Float[np.ndarray, "nodes rows columns"], points: Parameters
) -> Float[np.ndarray, "points rows columns"]:
    """NaN in each column that the interpolation misses at nodes which it was not given."""
    from scipy.interpolate import RBFInterpolator

    found = np.full((len(points), *values.shape[1:]), np.nan)
    if not values.size:
        return found
    is_positive = np.all(values > 0, axis=0)
    smooth = np.where(is_positive, np.log(np.where(is_positive, values, 1.0)), values)
    is_tested = np.arange(len(nodes)) % _TESTED_ONE_IN == 0
    function = RBFInterpolator(nodes[~is_tested], smooth[~is_tested], kernel="quintic", smoothing=1e-9)
    errors = np.mean((function(nodes[is_tested]) - smooth[is_tested]) ** 2, axis=0)
    varies = np.ptp(values, axis=0) > 0
    shares = np.where(varies, errors / np.where(varies, smooth.var(axis=0), 1.0), 0.0)
    is_function = varies.any(axis=0) & (shares.sum(axis=0) < _EXACT**2 * varies.sum(axis=0))
    if is_function.any():
        at_points = function(points)
        at_points = np.where(is_positive, np.exp(np.minimum(at_points, 700)), at_points)
        found[..., is_function] = np.where(varies, at_points, values[0])[..., is_function]
    return found


def function_values(simulations: LatentSimulations, observed: Seen, parameters: Parameters) -> Paths | None:
    """At these posterior draws for one data set, the latent values that they settle, and NaN for the rest; or None."""
    simulations = _of_the_same_design(simulations, observed)
    distinct = np.unique(simulations.parameters, axis=0, return_index=True)[1]
    dimension = parameters.shape[1]
    if min(len(distinct), _NODES) < _NODES_FOR_A_TERM * (dimension + 1) * (dimension + 2) / 2:
        return None
    region = region_about(parameters, simulations.parameters[distinct], 1)
    nearest = distinct[np.argsort(region.radii(simulations.parameters[distinct]))]
    reach = np.searchsorted(region.radii(simulations.parameters[nearest]), region.radius)
    nearest = nearest[: max(reach, _NODES)]
    nodes, _, paths = simulations.take(nearest[:: -(-len(nearest) // _NODES)])
    nodes, points = region.whiten(nodes), region.whiten(parameters)
    data_columns = observed.data.shape[2]
    try:
        rows = _interpolated(nodes, paths.rows[:, : observed.lengths[0], data_columns:], points)
        singles = _interpolated(nodes, paths.singles[:, None], points)[:, 0]
    except np.linalg.LinAlgError:  # the nodes lie on a surface, as those of a yes-or-no parameter do
        return None
    if np.isnan(rows).all() and np.isnan(singles).all():
        return None
    padding = (0, 0), (0, observed.data.shape[1] - rows.shape[1]), (data_columns, 0)
    return Paths(np.pad(rows, padding, constant_values=np.nan), singles)
