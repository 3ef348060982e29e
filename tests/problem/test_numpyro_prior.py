"""A numpyro model as the prior, against numpyro's own densities and draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import nabc_jax as nabc
from nabc_jax.host.groups import GROUP
from nabc_jax.problem.groups import Groups
from nabc_jax.problem.priors.prior import Prior

WEIGHTS = np.array([80.0, 55.0, 70.0])
TABLE = pd.DataFrame({"person": list("bacbac"), "weight": np.tile(WEIGHTS, 2), "hour": np.repeat([1.0, 2.0], 3)})
DRAWS = 2000


def with_groups(model, groups=TABLE["person"]):
    def simulate(key, theta, covariates):
        return jax.random.normal(key, covariates["hour"].shape)

    return nabc.Problem(model, simulate, np.arange(6.0), covariates=TABLE[["weight", "hour"]], groups=groups)


def alone(model):
    return nabc.Problem(model, lambda key, theta: jax.random.normal(key, (3,)), np.arange(3.0))


def draws_of(prior):
    def draw(key):
        return prior.sample(lambda place: jax.random.fold_in(key, place))

    return jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), DRAWS)))


def regression():
    scale = numpyro.sample("scale", dist.Gamma(3.0, 2.0))
    with numpyro.plate("predictor", 4):
        slopes = numpyro.sample("slopes", dist.Normal(1.0, scale))
    numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)), sample_shape=(2,))
    numpyro.deterministic("total", slopes.sum())


def correlated(covariates):
    """As many groups as a vector has entries, and a covariate that is centred on their mean."""
    means = numpyro.sample("means", dist.Normal(0.0, 1.0).expand([3]))
    factor = numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 0.1))
    numpyro.sample("noise", dist.HalfNormal(1.0))
    numpyro.deterministic("correlations", factor @ factor.T)
    weight = covariates["weight"].to_numpy()
    with numpyro.plate("person", len(covariates)):
        centre = means[None] + slope * (weight - weight.mean())[:, None]
        effects = numpyro.sample("effects", dist.MultivariateNormal(centre, scale_tril=factor))
        numpyro.sample("share", dist.Uniform(0.0, jnp.exp(effects[:, 0])))


def non_centred(covariates):
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
    with numpyro.plate("person", 3), numpyro.handlers.reparam(config={"level": LocScaleReparam(0)}):
        numpyro.sample("level", dist.Normal(slope * jnp.asarray(covariates["weight"]), 2.0))


def test_a_model_has_the_density_and_the_draws_that_numpyro_gives_it():
    prior = Prior(alone(regression).prior)
    assert list(prior.entries) == ["scale", "slopes", "shares", "total"]
    ours = draws_of(prior)
    theirs = Predictive(regression, num_samples=DRAWS)(jax.random.key(1))
    for name, values in ours.items():
        assert values.shape == theirs[name].shape
        assert stats.ks_2samp(values.reshape(DRAWS, -1)[:, 0], theirs[name].reshape(DRAWS, -1)[:, 0]).pvalue > 1e-3
    np.testing.assert_allclose(ours["total"], ours["slopes"].sum(axis=1), atol=1e-5)
    theta = {name: values[0] for name, values in ours.items()}
    total = sum(prior.law(name, theta).log_prob(theta[name]).sum() for name in prior.varying)
    assert total == pytest.approx(float(log_density(regression, (), {}, theta)[0]), rel=1e-5)


@pytest.mark.parametrize("column", [TABLE["person"], TABLE[["person"]], TABLE["person"].to_numpy()], ids=type)
def test_the_groups_laws_multiply_to_the_models_density(column):
    groups = with_groups(correlated, column).row_target().groups
    assert groups.own == ["effects", "share"]
    assert groups.seen == ["noise", "effects", "share"]
    covariates = pd.DataFrame({"weight": WEIGHTS})
    whole = {name: x[0] for name, x in Predictive(correlated, num_samples=1)(jax.random.key(2), covariates).items()}
    total = 0.0
    for group in range(3):
        theta = whole | {name: whole[name][group] for name in groups.own} | {GROUP: jnp.asarray(group)}
        names = groups.own if group else [name for name in groups.prior.varying if name != GROUP]
        total += sum(groups.prior.law(name, theta).log_prob(theta[name]).sum() for name in names)
        assert groups.prior.law("share", theta).support.upper_bound == pytest.approx(np.exp(theta["effects"][0]))
    assert total == pytest.approx(float(log_density(correlated, (covariates,), {}, whole)[0]), rel=1e-4)


def test_the_likelihood_of_a_non_centred_model_takes_the_deterministic_site():
    groups = with_groups(non_centred).row_target().groups
    assert groups.seen == ["level"]
    theta = draws_of(groups.prior)
    expected = theta["slope"] * WEIGHTS[theta[GROUP]] + 2 * theta["level_decentered"]
    np.testing.assert_allclose(theta["level"], expected, atol=1e-3)


def test_a_new_group_has_the_law_of_its_own_covariates():
    new = pd.DataFrame({"weight": [10.0, 20.0, 30.0, 40.0], "hour": 1.0})
    theta = draws_of(Groups(with_groups(non_centred).prior, list("wxyz"), 4, new).prior)
    expected = theta["slope"] * new["weight"].to_numpy()[theta[GROUP]] + 2 * theta["level_decentered"]
    np.testing.assert_allclose(theta["level"], expected, atol=1e-3)


def test_a_law_that_rests_on_all_the_fitted_groups_serves_no_other():
    prior = with_groups(correlated).prior
    assert Groups(prior, ["c"], 1, TABLE[["weight", "hour"]][2:3]).labels == ["c"]
    with pytest.raises(nabc.InputError, match="'effects' rests on the fitted groups as a whole"):
        Groups(prior, ["new"], 1, TABLE[["weight", "hour"]][2:3])


def walk():
    scan(lambda last, _: (numpyro.sample("odd", dist.Normal(last, 1.0)),) * 2, 0.0, None, length=3)


def scaled():
    with numpyro.handlers.scale(scale=2.0):
        numpyro.sample("odd", dist.Normal())


def subsampled():
    with numpyro.plate("odd", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: numpyro.sample("odd", dist.Normal(), obs=1.0), "is observed"),
        (lambda: numpyro.factor("odd", 1.0), "is a factor"),
        (lambda: numpyro.param("odd", 1.0), "numpyro.param"),
        (lambda: numpyro.sample("odd", dist.ImproperUniform(dist.constraints.real, (), ())), "improper"),
        (lambda: numpyro.sample("odd", dist.Normal().mask(False)), "masked"),
        (scaled, "scaled"),
        (subsampled, "subsample"),
        (walk, "scan"),
    ],
)
def test_what_a_prior_cannot_have_is_refused_by_its_name(model, reason):
    with pytest.raises(nabc.InputError, match=f"'odd'.*{reason}"):
        alone(model)


def in_plate(name="person", size=3, inside=lambda z: None, after=lambda z: None):
    def model():
        with numpyro.plate(name, size):
            z = numpyro.sample("z", dist.Normal())
            inside(z)
        after(z)

    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (in_plate(size=4), "'person' has the size 4, and there are 3 labels"),
        (in_plate("subject"), "No plate .*'person'.*If 'subject' is theirs"),
        (in_plate(inside=lambda z: numpyro.deterministic("odd", z - z.mean())), "'odd' of one group reads"),
        (in_plate(inside=lambda z: numpyro.sample("odd", dist.Normal(jnp.cumsum(z)))), "'odd' of one group reads"),
        (in_plate(inside=lambda z: numpyro.sample("odd", dist.Normal(z[-1]))), "'odd' of one group reads"),
        (in_plate(after=lambda z: numpyro.deterministic("odd", z.mean())), "'odd' reads sites of the plate"),
        (lambda covariates: covariates["hour"], "'hour' differs within a group"),
        (lambda: None, "calls numpyro.sample"),
    ],
)
def test_mistakes_with_the_plate_of_groups_are_named(model, message):
    with pytest.raises(nabc.InputError, match=message):
        with_groups(model)
