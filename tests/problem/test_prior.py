import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import ExpTransform
from scipy import stats

from nabc_jax.problem.prior import Prior


def log_density(law, free):
    return np.asarray(jax.jit(jax.vmap(Prior({"x": law}).from_free))(np.asarray(free)[:, None])[1])


def test_a_positive_parameter_moves_on_the_log_scale_with_its_jacobian():
    free = np.linspace(-3, 2, 7)
    np.testing.assert_allclose(log_density(dist.Gamma(2.0, 1.0), free), stats.loggamma.logpdf(free, 2), atol=1e-5)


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
    assert np.isfinite(log_density(law, [-0.5, 0.5, 1.5, np.nan])).tolist() == [False, True, False, False]


def test_free_coordinates_round_trip_for_vector_dependent_and_fixed_parameters():
    prior = Prior(
        {
            "top": dist.Exponential(1.0),
            "fixed": dist.Delta(3.0),
            "below": lambda theta: dist.Uniform(jnp.zeros(2), theta["top"]),
            "shares": dist.Dirichlet(np.ones(3)),
        }
    )

    @jax.jit
    def round_trip(key):
        theta = prior.sample(lambda position: jax.random.fold_in(key, position))
        return theta, prior.from_free(prior.to_free(theta))

    theta, (again, log_prior) = round_trip(jax.random.key(0))
    assert prior.dimension == 5 and np.isfinite(log_prior)
    for name in theta:
        np.testing.assert_allclose(again[name], theta[name], rtol=1e-4)
