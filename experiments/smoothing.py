"""Exact answers for latent values: Kalman smoothing, smoothing on a grid, and a particle filter.

Each gives the likelihood and the moments of the latent values at many parameters at once. `with_unknown_parameters`
then averages over the posterior by importance sampling, which stays exact if a particle filter only estimates the
likelihood (Tran et al., 2013, "Importance sampling squared").
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

Arrays = dict[str, np.ndarray]


class Given(NamedTuple):
    """What holds given each set of parameters, along the first axis."""

    log_likelihood: np.ndarray
    means: Arrays
    variances: Arrays


def gaussian(mean: np.ndarray, covariance: np.ndarray, noise: np.ndarray, data: np.ndarray) -> Given:
    """A normal `state` that is seen through noise of this sd, as `y`. This is what a Kalman smoother works out."""
    seen = ~np.isnan(data)
    cross = covariance[:, :, seen]
    total = cross[:, seen] + noise[:, None, None] ** 2 * np.eye(seen.sum())
    residuals = data[seen] - mean[:, seen]
    precision = np.linalg.inv(total)
    weighted = np.einsum("mij,mj->mi", precision, residuals)
    means = mean + np.einsum("mij,mj->mi", cross, weighted)
    variances = np.einsum("mii->mi", covariance) - np.sum(cross @ precision * cross, axis=2)
    log_likelihood = -0.5 * (np.sum(residuals * weighted, axis=1) + np.linalg.slogdet(total)[1])
    of_data = np.where(seen, 0.0, variances + noise[:, None] ** 2)
    return Given(log_likelihood, {"state": means, "y": np.where(seen, data, means)}, {"state": variances, "y": of_data})


def forward_backward(levels: np.ndarray, first: np.ndarray, moves: np.ndarray, emissions: np.ndarray) -> Given:
    """A chain `state` on these levels, by (sets, levels). `emissions` are densities, by (rows, sets, levels)."""
    filtered = np.empty(emissions.shape)
    log_likelihood = np.zeros(len(first))
    ahead = first
    for row, emission in enumerate(emissions):
        joint = ahead * emission + 1e-300
        log_likelihood += np.log(joint.sum(axis=1))
        filtered[row] = joint / joint.sum(axis=1, keepdims=True)
        ahead = (filtered[row][:, None] @ moves)[:, 0]
    behind = np.ones(first.shape)
    for row in reversed(range(len(emissions))):
        filtered[row] *= behind / np.sum(filtered[row] * behind, axis=1, keepdims=True)
        behind = (moves @ (behind * emissions[row] + 1e-300)[..., None])[..., 0]
        behind /= behind.max(axis=1, keepdims=True)
    means = np.sum(filtered * levels, axis=2).T
    return Given(log_likelihood, {"state": means}, {"state": np.sum(filtered * levels**2, axis=2).T - means**2})


class StateSpace(NamedTuple):
    """A Markov model, whose functions take arrays that broadcast."""

    first: Callable[[Arrays], Arrays]  # from the parameters to the state before the first row
    step: Callable[[np.random.Generator, Arrays, Arrays], Arrays]  # from those and a state to the next
    law: Callable[[Arrays, Arrays], Any]  # from those and a state to the law of its observation
    draw: Callable[[np.random.Generator, Arrays, Arrays], np.ndarray]  # likewise to a draw from that law

    def run(self, rng: np.random.Generator, theta: Arrays, state: Arrays, rows: int) -> Arrays:
        """The next states and their observations `y`, with the rows last."""
        made = []
        for _ in range(rows):
            state = self.step(rng, theta, state)
            made.append(state | {"y": self.draw(rng, theta, state)})
        return {name: np.stack([row[name] for row in made], axis=-1) for name in made[0]}


def particle_paths(
    rng: np.random.Generator, model: StateSpace, theta: Arrays, data: np.ndarray, particles: int, paths: int
) -> tuple[np.ndarray, Arrays]:
    """A bootstrap filter's log likelihood at each set of parameters, and some of its paths, by (sets, paths, rows)."""
    theta = {name: x[:, None] for name, x in theta.items()}
    sets = len(next(iter(theta.values())))
    state = {name: np.broadcast_to(x, (sets, particles)) for name, x in model.first(theta).items()}
    offsets = np.arange(sets)[:, None]
    log_likelihood = np.zeros(sets)
    history = []
    for value in data:
        state = model.step(rng, theta, state)
        logs = np.zeros((sets, particles)) if np.isnan(value) else np.maximum(model.law(theta, state)(value), -1e4)
        total = np.asarray(logsumexp(logs, axis=1, keepdims=True))
        log_likelihood += total[:, 0] - np.log(particles)
        edges = np.cumsum(np.exp(logs - total), axis=1) + offsets
        points = (np.arange(particles) + rng.random((sets, 1))) / particles + offsets
        parents = np.clip(np.searchsorted(edges.ravel(), points) - offsets * particles, 0, particles - 1)
        state = {name: x[offsets, parents] for name, x in state.items()}
        history.append((state, parents))
    lines = rng.integers(particles, size=(sets, paths))
    rows = []
    for state, parents in reversed(history):
        rows.append({name: x[offsets, lines] for name, x in state.items()})
        lines = parents[offsets, lines]
    return log_likelihood, {name: np.stack([row[name] for row in reversed(rows)], axis=-1) for name in rows[0]}


def _in_chunks(given: Callable[[Arrays], Given], theta: Arrays, chunk: int = 100) -> Given:
    count = len(next(iter(theta.values())))
    parts = [given({name: x[at : at + chunk] for name, x in theta.items()}) for at in range(0, count, chunk)]
    means, variances = ({name: np.concatenate([x[k][name] for x in parts]) for name in parts[0][k]} for k in (1, 2))  # pyright: ignore
    return Given(np.concatenate([part.log_likelihood for part in parts]), means, variances)


def _weights(logs: np.ndarray, least: float) -> np.ndarray:
    """Tempered, if need be, until so many draws are effective."""
    for power in 0.8 ** np.arange(100):
        weights = np.exp(power * (logs - logs.max()))
        if weights.sum() ** 2 >= least * np.sum(weights**2):
            break
    return weights / weights.sum()  # pyright: ignore


def with_unknown_parameters(
    rng: np.random.Generator,
    ranges: dict[str, tuple[float, float]],
    given: Callable[[Arrays], Given],
    draws: int,
    in_logs: bool = False,
) -> Arrays:
    """The posterior "mean NAME" and "sd NAME" of each latent value and parameter, and the `effective` draws.

    The prior is uniform over the `ranges`. Five rounds adapt a t distribution, from which the `draws` come. With
    `in_logs` it is that of the parameters' logarithms, which suits a posterior that fixes their products.
    """
    low, high = np.array(list(ranges.values())).T
    points = rng.uniform(low, high, (draws // 5, len(low)))
    log_proposal = np.zeros(len(points))
    for count in (*[draws // 10] * 4, draws):
        logs = _in_chunks(given, dict(zip(ranges, points.T, strict=True))).log_likelihood - log_proposal
        weights = _weights(logs, min(40, len(points) / 4))
        free = np.log(points) if in_logs else points
        proposal = stats.multivariate_t(weights @ free, 1.3 * np.cov(free.T, aweights=weights), 5, seed=rng)  # pyright: ignore
        free = proposal.rvs(20 * count).reshape(-1, len(low))
        points = np.exp(np.minimum(free, 100)) if in_logs else free
        kept = np.flatnonzero(np.all((points > low) & (points < high), axis=1))[:count]
        points = points[kept]
        log_proposal = proposal.logpdf(free[kept]) - in_logs * free[kept].sum(axis=1)
    theta = dict(zip(ranges, points.T, strict=True))
    found = _in_chunks(given, theta)
    weights = _weights(found.log_likelihood - log_proposal, 0)
    moments = {"effective": 1 / np.sum(weights**2)}
    for name, values in (found.means | theta).items():
        mean = np.tensordot(weights, values, 1)
        variance = np.tensordot(weights, (values - mean) ** 2 + found.variances.get(name, 0.0), 1)
        moments |= {f"mean {name}": mean, f"sd {name}": np.sqrt(np.maximum(variance, 0))}
    return moments
