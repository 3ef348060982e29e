"""What `Coordinates` tells the sampler beside the density."""

import numpy as np
import numpyro.distributions as dist
from scipy import stats

from nabc_jax.problem.priors.coordinates import Coordinates
from nabc_jax.problem.priors.prior import Prior


def test_bounds_and_discrete_coordinates():
    inf = np.inf
    cases = {
        "interval": (dist.Uniform(np.array([0.0, 1.0]), 3.0), [0, 1], [3, 3]),
        "scipy": (stats.uniform(-3, 6), [-3], [3]),
        "fixed": (dist.Delta(1.0), [], []),
        "positive": (dist.HalfNormal(1.0), [-inf], [inf]),
        "piled": (dist.Beta(0.5, 0.5), [-inf], [inf]),
        "log_uniform": (dist.LogUniform(1.0, 100.0), [0], [np.log(100)]),
        "dependent": (lambda theta: dist.Uniform(theta["scipy"], theta["scipy"] + 1), [-inf], [inf]),
        "whole": (dist.DiscreteUniform(2, 5), [1.5], [5.5]),
        "whole_coin": (dist.Bernoulli(0.3), [-0.5], [1.5]),
        "whole_count": (dist.Poisson(3.0), [-0.5], [inf]),
    }
    coordinates = Coordinates(Prior({name: law for name, (law, _, _) in cases.items()}))
    lower, upper = coordinates.bounds
    np.testing.assert_allclose(lower, np.concatenate([case[1] for case in cases.values()]), atol=1e-6)
    np.testing.assert_allclose(upper, np.concatenate([case[2] for case in cases.values()]), atol=1e-6)
    np.testing.assert_array_equal(coordinates.discrete, np.arange(10) >= 7)
