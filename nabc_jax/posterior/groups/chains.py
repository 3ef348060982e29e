"""Sample many groups at once, by Metropolis steps on a few dozen chains.

Given the shared parameters the groups are independent, so one pass over the data moves them all. A quadratic for each
group's likelihood gives a normal law close to its posterior. Proposals come from that law; and when the shared
parameters move, each group keeps its place within it. That is the centred form where the data are strong and the
non-centred form where they are weak, so a funnel needs no rewriting. The steps are exact whatever the quadratics are.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...estimators.interface import Shapes, table_of
from ...host.groups import GROUP
from ...numerics.rows import length, take
from ...problem.priors.hierarchy import Hierarchy, Point
from ...problem.priors.prior import Theta
from .quadratics import Quadratics, fitted_quadratics

Logs = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a table of parameters and the group of each row, to the log likelihoods by (members, rows)."""

_FREEDOM = 6.0  # of the t laws that propose afresh
_REFIT = 4  # sweeps of the warm-up between fits of the proposals
_ARCHIVE = 320  # the latest points of each group, to which its quadratic is fitted
_CENTRED_STEPS = 2  # of the population's parameters in a sweep, which cost no likelihood
_LOST = 6.0  # in log density beyond the dimension, by which a chain lags before the warm-up restarts it from another
_RECENT = 8  # sweeps whose states show how that law misses
_STARTS = 128  # simulations' parameters that are tried on every group


class State(NamedTuple):
    """Of all the chains."""

    shared: np.ndarray
    own: np.ndarray
    point: Point
    table: np.ndarray  # by (chains, groups, entries)
    logs: np.ndarray  # by (chains, groups, members)


def _where(marks: np.ndarray, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda a, b: np.where(marks.reshape(*marks.shape, *[1] * (a.ndim - marks.ndim)), a, b), new, old
    )


def _log_t(z: np.ndarray) -> np.ndarray:
    return -0.5 * (_FREEDOM + z.shape[-1]) * np.log1p(np.sum(z * z, axis=-1) / _FREEDOM)


class GroupChains:
    """They sample the prior times `power` of the likelihood."""

    def __init__(self, hierarchy: Hierarchy, shapes: Shapes, logs: Logs, groups: int, rng: np.random.Generator) -> None:
        self.hierarchy, self.shapes, self.logs, self.groups, self.rng, self.power = (
            hierarchy,
            shapes,
            logs,
            groups,
            rng,
            1.0,
        )

    def start_at(self, theta: Theta) -> "GroupChains":
        """From where other chains ended: parameters that go to the groups in turn."""
        shared, own = self.hierarchy.free(theta, self.rng)
        return self._started(shared[:: self.groups], own.reshape(-1, self.groups, own.shape[1]))

    def start_among(self, candidates: Theta, chains: int) -> "GroupChains":
        """Each group at those of some simulations' parameters that suit it best."""
        candidates = take(candidates, self.rng.permutation(length(candidates))[: max(_STARTS, chains)])
        (shared, own), table = self.hierarchy.free(candidates, self.rng), table_of(self.shapes, candidates)
        logs = self.logs(np.repeat(table, self.groups, axis=0), np.tile(np.arange(self.groups), len(table)))
        logs = logs.mean(axis=0).reshape(len(table), -1)
        return self._started(
            shared[:chains], own[np.argsort(-logs, axis=0)[np.arange(chains) % max(len(table) // 8, 1)]]
        )

    def _started(self, shared: np.ndarray, own: np.ndarray) -> "GroupChains":
        self.state, self._step = self._state(shared, own), 1.0
        self.quadratics = Quadratics.flat(self.groups, own.shape[2] + len(self.hierarchy.seen))
        self._archive: deque[tuple[np.ndarray, ...]] = deque(maxlen=max(_ARCHIVE // len(own), 4))
        self._history, self._recent = [shared], deque[State](maxlen=_RECENT)
        self._own_law = np.zeros(own.shape[1:]), np.tile(np.eye(own.shape[2]), (self.groups, 1, 1))
        self._refit_shared()
        return self

    def _state(self, shared: np.ndarray, own: np.ndarray, old: State | None = None) -> State:
        """The likelihood is evaluated only where the simulator's parameters differ from the `old` ones."""
        point = self.hierarchy.at(shared, own)
        table = table_of(self.shapes, point.theta).reshape(*own.shape[:2], -1)
        wanted = np.isfinite(table).all(axis=2)
        wanted &= old is None or (
            (table != old.table).any(axis=2) & np.isfinite(point.log_own + point.log_shared[:, None])
        )
        found = self.logs(table[wanted], np.nonzero(wanted)[1]).T if wanted.any() else None
        logs = old.logs.copy() if old else np.full((*wanted.shape, 1 if found is None else found.shape[1]), -1e30)
        if found is not None:
            logs[wanted] = found
        return State(shared, own, point, table, logs)

    def _heights(self, state: State) -> np.ndarray:
        return state.point.log_own + self.power * state.logs.mean(axis=2)

    def _totals(self, state: State) -> np.ndarray:
        return state.point.log_shared + self._heights(state).sum(axis=1)

    def _normal(self, shared: np.ndarray, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """By (chains, groups), the mean of the law close to a group's posterior, and its precision's
        Cholesky factor.
        """
        (centre, gradient, curvature), q = self.quadratics, point.centre.shape[1]
        precisions = np.clip(np.nan_to_num(point.spread, nan=1.0), 1e-15, 1e15)[:, None] ** -2.0
        moved = shared[:, None, self.hierarchy.seen] - centre[:, q:]
        pull = self.power * (gradient[:, :q] - np.einsum("gij,kgj->kgi", curvature[:, :q, q:], moved))
        pull += precisions * (np.nan_to_num(point.centre)[:, None] - centre[:, :q])
        precision = self.power * curvature[:, :q, :q] * (1 + 1e-9 * np.eye(q)) + precisions[..., None] * np.eye(q)
        return centre[:, :q] + np.linalg.solve(precision, pull[..., None])[..., 0], np.linalg.cholesky(precision)

    def _places(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """That law at a state, and each group's standardised place within it."""
        mean, factor = self._normal(state.shared, state.point)
        return mean, factor, np.einsum("kgij,kgi->kgj", factor, state.own - mean)

    def _proposed(self, z: np.ndarray, afresh: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        """From standardised places: a draw from a t law, or else a step of random length; and the log of Hastings'
        ratio.
        """
        rng, shape = self.rng, (*z.shape[:-1], 1)
        fresh, noise = rng.random(shape) < afresh, rng.standard_normal(z.shape)
        lengths = step * 2.4 / np.sqrt(max(z.shape[-1], 1)) * np.exp(-2.5 * rng.random(shape) ** 2)
        new = np.where(fresh, noise * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, shape)), z + lengths * noise)
        return new, fresh[..., 0] * (_log_t(z) - _log_t(new))

    def _accepted(self, log_ratio: np.ndarray) -> np.ndarray:
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)

    def _noted(self, state: State) -> State:
        seen = np.broadcast_to(
            state.shared[:, None, self.hierarchy.seen], (*state.own.shape[:2], len(self.hierarchy.seen))
        )
        heights = self._heights(state) + np.where(np.isfinite(state.point.log_shared), 0.0, -np.inf)[:, None]
        self._archive.append((np.concatenate([state.own, seen], axis=2), state.logs.mean(axis=2), heights))
        return state

    def _move_groups(self, afresh: float) -> None:
        old, (mean, factor, z) = self.state, self._places(self.state)
        centre, root = self._own_law
        z, ratio = self._proposed(np.einsum("gij,kgj->kgi", np.linalg.inv(root), z - centre), afresh, 1.0)
        z = centre + np.einsum("gij,kgj->kgi", root, z)
        new = self._noted(
            self._state(old.shared, mean + np.linalg.solve(np.swapaxes(factor, 2, 3), z[..., None])[..., 0], old)
        )
        moved = self._accepted(self._heights(new) - self._heights(old) + ratio)
        own, theta, log_own, table, logs = _where(
            moved, *((x.own, x.point.theta, x.point.log_own, x.table, x.logs) for x in (new, old))
        )
        self.state = State(old.shared, own, old.point._replace(theta=theta, log_own=log_own), table, logs)

    def _move_all(self, afresh: float) -> float:
        """Gives the share of the steps that were accepted."""
        old, (_, factor, z), (centre, root) = self.state, self._places(self.state), self._shared_law
        place, ratio = self._proposed(np.linalg.solve(root, (old.shared - centre).T).T, afresh, self._step)
        shared = centre + place @ root.T
        mean, new_factor = self._normal(shared, self.hierarchy.at(shared, old.own))
        new = self._noted(
            self._state(shared, mean + np.linalg.solve(np.swapaxes(new_factor, 2, 3), z[..., None])[..., 0], old)
        )
        jacobian = np.log(np.diagonal(factor, 0, 2, 3) / np.diagonal(new_factor, 0, 2, 3)).sum(axis=(1, 2))
        self.state = _where(moved := self._accepted(self._totals(new) - self._totals(old) + jacobian + ratio), new, old)
        return float(moved[ratio == 0].mean()) if np.any(ratio == 0) else 0.3

    def _move_population(self) -> None:
        old, hidden = self.state, self.hierarchy.hidden
        steps = self._proposed(np.zeros((len(old.shared), len(hidden))), 0.0, 0.7)[0]
        shared = old.shared.copy()
        shared[:, hidden] += steps * np.linalg.norm(self._shared_law[1], axis=1)[hidden]
        new = self._state(shared, old.own, old)
        self.state = _where(self._accepted(self._totals(new) - self._totals(old)), new, old)

    def sweep(self, afresh: float = 0.75) -> float:
        """One move of each kind, with this share of the proposals drawn afresh. Gives what `_move_all` does."""
        with np.errstate(invalid="ignore", over="ignore"):
            if self.state.own.shape[2]:
                self._move_groups(afresh)
            for _ in range(_CENTRED_STEPS * bool(len(self.hierarchy.hidden))):
                self._move_population()
            return self._move_all(0.8 * afresh) if self.state.shared.shape[1] else 0.3

    def _refit_shared(self) -> None:
        recent = np.concatenate(self._history[len(self._history) // 2 :])
        centred = recent - recent.mean(axis=0)
        covariance = centred.T @ centred / len(recent)
        self._shared_law = (
            recent.mean(axis=0),
            np.linalg.cholesky(covariance + np.diag(0.02 * np.diag(covariance) + 1e-20)),
        )

    def _refit_own(self) -> None:
        """Where the chains truly lie within each normal law. It misses a posterior that bends, or leans on a bound."""
        z = np.concatenate([self._places(state)[2] for state in self._recent])
        centre = np.median(z, axis=0)
        z = np.clip(np.nan_to_num(z - centre), -30, 30)
        covariance = 0.8 * np.einsum("kgi,kgj->gij", z, z) / len(z) + 0.3 * np.eye(z.shape[2])  # and a little wider
        self._own_law = np.nan_to_num(centre), np.linalg.cholesky(covariance)

    def _restart_the_lost(self) -> None:
        state, heights = self.state, np.nan_to_num(self._heights(self.state), nan=-np.inf)
        logs, (chains, groups, q) = state.logs.mean(axis=2), state.own.shape
        lost = self.power * logs < self.power * np.quantile(logs, 0.75, axis=0) - _LOST - q
        donors = np.argsort(-logs, axis=0)[self.rng.integers(max(chains // 2, 1), size=lost.shape), np.arange(groups)]
        own, totals = (
            np.where(lost[..., None], state.own[donors, np.arange(groups)], state.own),
            np.maximum(state.point.log_shared + heights.sum(axis=1), -1e30),
        )
        high, middle = np.quantile(totals, [0.84, 0.5])
        picks = np.where(
            totals < middle - 5 * (high - middle) - _LOST,
            self.rng.choice(np.flatnonzero(totals >= middle), chains),
            np.arange(chains),
        )
        self.state = self._state(state.shared[picks], own[picks], jax.tree.map(lambda x: x[picks], state))

    def warmed(self, sweeps: int, power: float, first_power: float | None = None) -> "GroupChains":
        """Tune the proposals. The power rises from `first_power` over the first half, and lost chains
        restart until near the end.
        """
        for sweep in range(1, sweeps + 1):
            self.power = power * ((first_power or power) / power) ** max(1 - 2 * sweep / sweeps, 0)
            self._step = float(np.clip(self._step * np.exp(self.sweep(0.5) - 0.3), 0.02, 1.5))
            self._history.append(self.state.shared)
            self._recent.append(self.state)
            if sweep % _REFIT == 0 or sweep == sweeps:
                self.quadratics = fitted_quadratics(
                    *(np.swapaxes(np.concatenate(x), 0, 1) for x in zip(*self._archive, strict=True))
                )
                self._refit_shared()
                if 4 * sweep <= 3 * sweeps:
                    self._restart_the_lost()
                if 2 * sweep > sweeps and self.state.own.shape[2]:
                    self._refit_own()
        return self

    @property
    def theta(self) -> Theta:
        """The present parameters, which go to the groups in turn."""
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.state.point.theta.items()}

    def widened(self, count: int, power: float, shared_spread: np.ndarray) -> Theta:
        """Parameters about the groups' own, spread as if each group alone had been seen, at this power of its
        likelihood.

        `shared_spread` is that of the shared coordinates under the prior.
        """
        state, seen, q, parts = self.state, self.hierarchy.seen, self.state.own.shape[2], []
        spreads = np.r_[np.median(state.point.spread, axis=0), shared_spread[seen]]
        precision = power * self.quadratics.curvature + np.diag(spreads**-2.0)
        roots = np.linalg.inv(np.swapaxes(np.linalg.cholesky(precision * (1 + 1e-9 * np.eye(len(spreads)))), 1, 2))
        for shrinking in 0.8 ** np.arange(30):  # of the steps, while draws fall outside the prior
            for _ in range(-(-count // 1024)):
                chain, group = (self.rng.integers(n, size=1024) for n in state.own.shape[:2])
                steps = shrinking * (roots[group] @ self.rng.standard_normal((1024, len(spreads), 1)))[..., 0]
                shared = state.shared[chain]
                shared[:, seen] += steps[:, q:]
                point = self.hierarchy.at(shared, (state.own[chain, group] + steps[:, :q])[:, None])
                inside = np.isfinite(point.log_shared + point.log_own[:, 0])
                parts.append(({name: x[inside, 0] for name, x in point.theta.items()}, group[inside]))
            if sum(len(group) for _, group in parts) >= count:
                break
        theta, group = jax.tree.map(lambda *x: np.resize(np.concatenate(x), (count, *x[0].shape[1:])), *parts)
        return theta | {GROUP: group.astype(theta[GROUP].dtype)}
