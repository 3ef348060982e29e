"""Log densities whose integrals and moments are known exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from nabc_jax.posterior.density import LogDensity


class Known(NamedTuple):
    """`statistics` turns positions into columns with the exact `means` and `sds`. Every density integrates to 1."""

    density: LogDensity
    starts: Callable
    statistics: Callable
    means: np.ndarray
    sds: np.ndarray

    def errors(self, positions):
        """Of the statistics' means, in their exact sds."""
        return (self.statistics(positions).mean(axis=0) - self.means) / self.sds


def log_normal(x, mean=0.0, sd=1.0):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def of_values(function, gradient=None, **others):
    return LogDensity(lambda x: (function(x), None), gradient, **others)


def from_standard(density, starts, standardize, dimension):
    """A law that `standardize` takes to independent standard normals: their means, squares and lower tails."""
    tail = stats.norm.cdf(-2)

    def statistics(x):
        z = standardize(x)
        return np.column_stack([z, z**2, z < -2])

    sds = np.repeat([1, np.sqrt(2), np.sqrt(tail * (1 - tail))], dimension)
    return Known(density, starts, statistics, np.repeat([0, 1, tail], dimension), sds)


def normal(dimension, condition, width):
    """Correlated, with starts `width` times too wide and off centre."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, dimension)))[0]
    sds = np.geomspace(1, condition**-0.5, dimension)

    def standardize(x):
        return (x - 3) @ rotation / sds

    def starts(rng):
        return 3 + (width * rng.normal(size=(2000, dimension)) + (width - 1) / 3) * sds @ rotation.T

    density = of_values(
        lambda x: log_normal(standardize(x)).sum(axis=1) - np.log(sds).sum(),
        lambda x: -(standardize(x) / sds) @ rotation.T,
    )
    return from_standard(density, starts, standardize, dimension)


def banana():
    def standardize(x):
        return np.column_stack([x[:, 0], (x[:, 1] - x[:, 0] ** 2) / 0.3])

    def gradient(x):
        z = standardize(x)
        return np.column_stack([2 * x[:, 0] * z[:, 1] / 0.3 - z[:, 0], -z[:, 1] / 0.3])

    density = of_values(lambda x: log_normal(standardize(x)).sum(axis=1) - np.log(0.3), gradient)
    return from_standard(density, lambda rng: 5 * rng.normal(size=(2000, 2)), standardize, 2)


def funnel(dimension=10):
    """Neal's (2003): the first coordinate has sd 3, and is the log variance of the others."""

    def sd(x):
        return np.exp(np.clip(x[:, :1], -200, 200) / 2)

    def standardize(x):
        return np.column_stack([x[:, 0] / 3, x[:, 1:] / sd(x)])

    def gradient(x):
        z = x[:, 1:] / sd(x)
        return np.column_stack([np.sum(z**2 - 1, axis=1) / 2 - x[:, 0] / 9, -z / sd(x)])

    density = of_values(lambda x: log_normal(x[:, 0], 0, 3) + log_normal(x[:, 1:], 0, sd(x)).sum(axis=1), gradient)
    return from_standard(density, lambda rng: 5 * rng.normal(size=(2000, dimension)), standardize, dimension)


def two_modes():
    """The small mode is five times as narrow in each of three coordinates."""
    small = 1 / 21

    def log_density(x):
        wide = np.log(1 - small) + log_normal(x, -3, 1.0).sum(axis=1)
        return np.logaddexp(wide, np.log(small) + log_normal(x, 3, 0.2).sum(axis=1))

    def statistics(x):
        in_small = x.sum(axis=1, keepdims=True) > 5
        z = np.where(in_small, (x - 3) / 0.2, x + 3)
        return np.column_stack([in_small, z, z**2])

    sds = np.r_[np.sqrt(small * (1 - small)), np.ones(3), np.full(3, np.sqrt(2))]
    means = np.r_[small, np.zeros(3), np.ones(3)]
    return Known(of_values(log_density), lambda rng: rng.uniform(-7, 7, (2000, 3)), statistics, means, sds)


def count_and_level():
    """A Poisson count of mean 4, and a level within 0.2 of it."""

    def log_density(x):
        count = np.maximum(np.round(x[:, 0]), 0)
        return count * np.log(4) - 4 - special.gammaln(count + 1) + log_normal(x[:, 1], count, 0.2)

    def gradient(x):
        return np.column_stack([np.zeros(len(x)), (np.round(x[:, 0]) - x[:, 1]) / 0.04])

    def statistics(x):
        count = np.round(x[:, 0])
        return np.column_stack([count, count == 0, ((x[:, 1] - count) / 0.2) ** 2])

    density = of_values(log_density, gradient, discrete=np.array([True, False]), lower=np.array([-0.5, -np.inf]))
    zero = np.exp(-4)
    sds = np.sqrt([4, zero * (1 - zero), 2])
    return Known(density, lambda rng: rng.uniform(-5, 20, (2000, 2)), statistics, np.array([4, zero, 1]), sds)


def against_bounds():
    """An exponential, a normal about it, and a uniform. Only the box cuts off the first and the last."""

    def statistics(x):
        noise = (x[:, 1] - x[:, 0]) / 0.5
        return np.column_stack([x[:, 0], x[:, 0] < 0.1, noise, noise**2, x[:, 2], np.abs(x[:, 2] - 0.5) > 0.45])

    def gradient(x):
        slope = (x[:, 1] - x[:, 0]) / 0.25
        return np.column_stack([slope - 1, -slope, np.zeros(len(x))])

    box = {"lower": np.array([0, -np.inf, 0]), "upper": np.array([np.inf, np.inf, 1])}
    density = of_values(lambda x: log_normal(x[:, 1], x[:, 0], 0.5) - x[:, 0], gradient, **box)
    near = 1 - np.exp(-0.1)
    sds = np.sqrt([1, near * (1 - near), 1, 2, 1 / 12, 0.09])
    means = np.array([1, near, 0, 1, 0.5, 0.1])
    return Known(density, lambda rng: rng.uniform(-1, [8, 8, 2], (2000, 3)), statistics, means, sds)
