"""The problem behind `files/format_2/indirect_long_series_round.npz`. Never change it.

Its learnt features are not quite those of eb4df63 in any later commit: a checkpoint must open all the same.
"""

import warnings

import numpy as np
import numpyro.distributions as dist
from release.cases_2 import FILES
from scipy import stats

import nabc_jax as nabc

PATH = FILES / "indirect_long_series_round.npz"
N = 40
OBSERVED = 0.8 + stats.norm.ppf((np.arange(N) + 0.5) / N)[np.argsort(np.arange(N) ** 3 * 7 % 41)]
BUDGET = 1201
HELD = 39  # simulations in the file


def indirect(simulate, observed=OBSERVED, **more):
    problem = nabc.Problem(
        {"mu": dist.Normal(0.0, 2.0)}, nabc.HostSimulator(simulate), observed, nabc.Learned("series")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        return nabc.indirect(0, problem, simulations=BUDGET, draws=211, **more)


def levels(rng, theta):
    return theta["mu"] + rng.normal(size=N)
