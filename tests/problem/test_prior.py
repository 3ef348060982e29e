import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import ExpTransform
from scipy import stats

import nabc_jax as nabc
from nabc_jax.problem.priors.coordinates import Coordinates
from nabc_jax.problem.priors.prior import Prior


def at(law, free):
    theta, log_density = Coordinates(Prior({"x": law})).from_free(np.asarray(free, float)[:, None])
    return theta["x"], log_density


def test_a_positive_parameter_moves_on_the_log_scale_with_its_jacobian():
    free = np.linspace(-3, 2, 7)
    np.testing.assert_allclose(at(dist.Gamma(2.0, 1.0), free)[1], stats.loggamma.logpdf(free, 2), atol=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        dist.Uniform(0.0, 1.0, validate_args=False),
        dist.Beta(1.0, 1.0, validate_args=False),
        dist.TruncatedNormal(low=0.0, high=1.0, validate_args=False),
        dist.TransformedDistribution(dist.Uniform(0.0, 1.0, validate_args=False), ExpTransform(), validate_args=False),
    ],
)
def test_no_density_outside_the_support(law):
    assert np.isfinite(at(law, [-0.5, 0.5, 1.5, np.nan])[1]).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("law", "point"),
    [
        (stats.beta(0.1, 0.5, 2, 3), 2.5),
        (stats.gamma(0.05, scale=10), 1e-9),
        (stats.invgamma(3, scale=2), 1.0),
        (stats.loguniform(1e-6, 1e6), 10.0),
        (stats.cauchy(1, 2), -30.0),
        (stats.binom(9, 0.3), 2),
        (stats.geom(0.3), 2),
    ],
)
def test_the_free_density_gives_each_law_its_own_distribution_function(law, point):
    free = np.arange(-300, 60, 0.005) + 0.0025
    x, log_density = at(law, free)
    mass = np.exp(log_density) * 0.005
    assert (mass.sum(), mass[x <= point].sum()) == pytest.approx((1, law.cdf(point)), abs=3e-3)


def test_free_coordinates_round_trip_for_vector_dependent_fixed_and_discrete_parameters():
    prior = Prior(
        {
            "top": dist.Exponential(1.0),
            "fixed": dist.Delta(3.0),
            "below": lambda theta: dist.Uniform(jnp.zeros(2), theta["top"]),
            "shares": dist.Dirichlet(np.ones(3)),
            "counts": dist.Multinomial(7, jnp.ones(3) / 3),
        }
    )
    coordinates = Coordinates(prior)
    draw = jax.jit(jax.vmap(lambda key: prior.sample(lambda position: jax.random.fold_in(key, position))))
    theta = jax.device_get(draw(jax.random.split(jax.random.key(0), 20)))
    again, log_prior = coordinates.from_free(coordinates.to_free(theta, np.random.default_rng(0)))
    assert coordinates.dimension == 7 and np.isfinite(log_prior).all()
    for name in theta:
        np.testing.assert_allclose(again[name], theta[name], rtol=1e-4)


def test_an_improper_prior_is_called_so():
    with pytest.raises(nabc.InputError, match="improper.*wide proper"):
        Prior({"mu": dist.ImproperUniform(dist.constraints.real, (), ())})
