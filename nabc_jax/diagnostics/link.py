"""The link function from parameters to rho, rebuilt from a run's proposals."""

from collections.abc import Callable, Mapping
from functools import cached_property
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..arguments import one_of, whole_number
from ..errors import InputError
from ..numerics.arrays import AnyArray
from ..results.record import Arrays, labelled_columns
from ..results.result import Result
from ..results.verdict import Verdict
from .bijectivity import check_link
from .diagnosis import require_result
from .region import misses_data, reaches
from .regression import Regression

_STEPS = 12  # of Gauss-Newton
_CLOSE = 0.02  # to a level set, in widths of the power function


def link_function(result: Result) -> "Link":
    """Estimate rho as a function of the parameters, by local quadratic regression over `result.proposals`.

    Args:
        result: A fit, from a sampler or from `load`.
    """
    require_result(result)
    return Link(result)


class Link:
    """An estimated link function: best near the posterior, and an extrapolation away from the proposals.

    `parameters` labels its inputs and `components` its outputs. `equality` is rho where simulation and data
    agree. Methods take `theta` as a dict of arrays that broadcast, by name or by label, or as one array with
    `parameters` along its last axis.

    Args:
        result: The fit whose proposals it is estimated from.
    """

    def __init__(self, result: Result) -> None:
        self._regression = regression = Regression(result)
        self._shapes = {name: draws.shape[1:] for name, draws in result.proposals.items()}
        self._is_log = np.array([part.is_log for part in regression.components])
        self._levels = np.array([part.equality for part in regression.components], float)
        self.parameters = tuple(regression.labels)
        self.components = tuple(part.label for part in regression.components)
        self.equality: np.ndarray = self._rho(self._levels, np)

    def _rho(self, fitted: AnyArray, xp: ModuleType) -> PyTree:
        return xp.where(self._is_log, xp.exp(xp.where(self._is_log, fitted, 0.0)), fitted)

    def _table(self, theta: PyTree) -> np.ndarray:
        try:
            if isinstance(theta, Mapping):
                columns = dict(theta)
                for name in (name for name in theta if self._shapes.get(name)):
                    array, shape = np.asarray(theta[name], float), self._shapes[name]
                    if array.shape[-len(shape) :] != shape:
                        raise ValueError
                    parts = labelled_columns({name: array.reshape(-1, *shape)})
                    columns |= {label: x.reshape(array.shape[: -len(shape)]) for label, x in parts.items()}
                theta = np.stack(np.broadcast_arrays(*(columns[label] for label in self.parameters)), axis=-1)
            table = np.asarray(theta, float)
            if table.shape[-1:] != (len(self.parameters),):
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"theta must give numbers for {', '.join(self.parameters)}, in shapes that agree."
            ) from None
        if not np.all(np.isfinite(table)) or np.any(table[..., self._regression.is_log] <= 0):
            raise InputError("theta must be finite, and positive where every proposal was.")
        return table

    def _each(self, theta: PyTree, function: Callable[[np.ndarray], PyTree], shape: tuple[int, ...]) -> np.ndarray:
        table = self._table(theta)
        return np.reshape([function(row) for row in table.reshape(-1, table.shape[-1])], (*table.shape[:-1], *shape))

    def __call__(self, theta: PyTree) -> np.ndarray:
        """rho, with `components` along the last axis."""
        regression = self._regression
        return self._rho(
            self._each(theta, lambda row: regression.fit(regression.whiten(row)).value, self._levels.shape), np
        )

    @cached_property
    def _derivative(self) -> Callable[..., PyTree]:
        regression = self._regression

        def estimate(theta: PyTree, farthest: PyTree, points: PyTree, rho: PyTree) -> PyTree:
            offsets = (points - regression.whiten(theta, jnp)[None]).T
            radius = regression.radius(jnp.sum(offsets[:, farthest] ** 2), jnp)
            return self._rho(regression.solve(offsets / radius, rho, jnp)[0], jnp)

        return jax.jit(jax.jacfwd(estimate))

    def jacobian(self, theta: PyTree) -> np.ndarray:
        """The derivatives of the estimate, by autodiff: a row for each component and a column for each parameter."""
        regression = self._regression

        def at(row: np.ndarray) -> np.ndarray:
            farthest = regression.farthest(regression.squared_distances(regression.whiten(row)))
            return np.asarray(self._derivative(row, farthest, regression.points, regression.rho))

        with jax.enable_x64(True):
            return self._each(theta, at, (len(self.components), len(self.parameters)))

    def _project(self, which: list[int], count: int, exact: bool) -> Arrays:
        """Move proposals, by Gauss-Newton steps inside their range, to where these components are at equality."""
        regression, count = self._regression, whole_number("count", count)
        widths, ends = regression.widths[which], (regression.theta.min(axis=0), regression.theta.max(axis=0))
        misses = np.sum(((regression.rho - self._levels)[:, which] / widths) ** 2, axis=1)
        starts = np.sort(np.argsort(misses)[: 4 * count])
        found, errors = [], []
        for point in regression.points[starts[:: max(len(starts) // count, 1)][:count]]:
            for _ in range(_STEPS):
                fit = regression.fit(point)
                miss, slope = (fit.value - self._levels)[which] / widths, fit.slope[which] / widths[:, None]
                # The damping keeps a point from sliding along a ridge on slopes that are only noise.
                step = np.linalg.solve(slope.T @ slope + 0.01 * np.eye(len(point)), slope.T @ miss)
                if np.linalg.norm(slope @ step) < _CLOSE / 4:
                    break
                step *= min(1.0, 0.5 * fit.radius / np.linalg.norm(step))
                point = regression.whiten(np.clip(regression.unwhiten(point - step), *ends))
            found.append(regression.unwhiten(point))
            errors.append(np.linalg.norm((regression.fit(point).value - self._levels)[which] / widths))
        errors = np.array(errors)
        keep = errors < _CLOSE if exact else errors**2 < errors.min() ** 2 + 0.1
        return dict(zip(self.parameters, np.array(found)[keep].T, strict=True))

    def level_set(self, component: str, count: int = 200) -> Arrays:
        """Up to `count` points, by parameter, at which one component is at equality. None may be in reach."""
        return self._project([self.components.index(one_of("component", component, self.components))], count, True)

    def intersection(self, count: int = 50) -> Arrays:
        """Up to `count` points at which all level sets meet or, if they do not, come closest.

        The points coincide if the link is one-to-one, and trace the ridge or the separate solutions if not.
        """
        return self._project(list(range(len(self.components))), count, False)

    @cached_property
    def verdict(self) -> Verdict | None:
        """Whether the link is one-to-one near equality (A3), or None if this run cannot tell."""
        return check_link(self._regression, not misses_data(reaches(self._regression)))

    def __repr__(self) -> str:
        return f"<Link from {', '.join(self.parameters)} to {', '.join(self.components)}>"
