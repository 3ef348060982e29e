"""The sampler of groups, on exact likelihoods, against quadrature or a closed form."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import nabc_jax as nabc
from experiments.group_cases import SCHOOLS, schools_posterior
from nabc_jax.data.factors import as_one_column
from nabc_jax.host.groups import GROUP
from nabc_jax.posterior.groups.chains import GroupChains
from nabc_jax.posterior.groups.quadratics import fitted_quadratics
from nabc_jax.posterior.sampler import SamplerSettings, run_chains
from nabc_jax.problem.groups import Groups
from nabc_jax.problem.priors.coordinates import Coordinates
from nabc_jax.problem.priors.hierarchy import Pooled, Separate
from nabc_jax.problem.priors.prior import Prior

LEAST_ESS = 500  # half of what the chains are asked for
MEASURED = np.array([0.3, 1.9, 0.8, 1.4, 0.6])  # one for each group, with sd 0.5


def prior_draws(prior):
    def draw(key):
        return prior.sample(lambda place: jax.random.fold_in(key, place))

    return jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 512)))


def flattening(names):
    return lambda theta: np.column_stack([theta[name] for name in names]).astype(float)


def warm_chains(prior, count, log_likelihood, keys, labels=None, covariates=None, values=0):
    """Chains for each key, and some draws from the prior. The likelihood has two members, 0.1 either side of it."""
    groups = Groups(prior, range(count) if labels is None else as_one_column(labels)[0], count, covariates)
    hierarchy = Pooled(groups)
    starts = prior_draws(groups.prior)

    def members(parameters, group):
        return log_likelihood(parameters, group) + np.array([[-0.1], [0.1]])

    for key in range(keys):
        chains = GroupChains(hierarchy, flattening(groups.seen), members, count, np.random.default_rng(key), values)
        chains.start_among(starts, 32).warm_up(48, 1.0, 0.02)
        yield chains.start_at(chains.theta).warm_up(48, 1.0), starts


def sampled(chains):
    settings = SamplerSettings(2000, target_ess=1000, max_evaluations=2400 * chains.evaluations_per_sweep)
    draws = run_chains(chains, settings)
    assert draws.diagnostics.trusted and draws.log_evidence is None
    return draws


def assert_mean(draws, mean, sd):
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(LEAST_ESS)


def assert_mean_on_grid(draws, mass, values, variances=0.0):
    mean = np.sum(mass * values)
    assert_mean(draws, mean, np.sqrt(np.sum(mass * ((values - mean) ** 2 + variances))))


def assert_normal(draws, mean, sd):
    assert_mean(draws, mean, sd)
    assert_mean(((draws - mean) / sd) ** 2, 1, np.sqrt(2))


def measurement(parameters, group):
    return -2 * (MEASURED[group] - parameters[:, 0]) ** 2


@pytest.mark.slow
def test_a_funnel_in_the_centred_form_is_sampled_down_its_neck():
    prior = {"mu": dist.Normal(0.0, 5.0), "tau": dist.HalfCauchy(5.0)}
    prior["effect"] = nabc.PerGroup(lambda theta: dist.Normal(theta["mu"], theta["tau"]))
    mu, tau, mass = schools_posterior()

    def log_likelihood(parameters, group):
        return -0.5 * ((SCHOOLS[0][group] - parameters[:, 0]) / SCHOOLS[1][group]) ** 2

    for chains, _ in warm_chains(prior, 8, log_likelihood, keys=2):
        theta = sampled(chains).extras["theta"]
        assert_mean_on_grid(theta["mu"][:, 0], mass.sum(axis=1), mu)
        assert_mean_on_grid(np.log(theta["tau"][:, 0]), mass.sum(axis=0), np.log(tau))
        assert_mean_on_grid(theta["tau"][:, 0] < 0.24, mass.sum(axis=0), tau < 0.24)


@pytest.mark.slow
@pytest.mark.parametrize("values", [8, 100_000], ids=["plain moves", "moves under the quadratics"])
def test_skewed_groups_with_a_shared_parameter_in_their_likelihood(values):
    """Counts at rate * exposure, with gamma rates, and one measurement of the exposure in each group."""
    counts = np.array([0, 1, 0, 7, 3, 22, 2, 5])
    measured = np.random.default_rng(0).normal(1.5, 0.5, 8)
    prior = {"scale": stats.lognorm(1.0), "exposure": stats.uniform(0.5, 2.5)}
    prior["rate"] = nabc.PerGroup(lambda theta: dist.Gamma(2.0, 1 / theta["scale"]))

    def log_likelihood(parameters, group):
        exposure, rate = parameters.T
        return special.xlogy(counts[group], exposure * rate) - exposure * rate - 2 * (measured[group] - exposure) ** 2

    scale, exposure = np.meshgrid(np.linspace(0.01, 12, 600), np.linspace(0.5, 3, 150))
    each = stats.nbinom.logpmf(counts, 2, 1 / (1 + scale * exposure)[..., None])
    each += stats.norm.logpdf(measured, exposure[..., None], 0.5)
    mass = special.softmax(each.sum(axis=2) + stats.lognorm(1.0).logpdf(scale))

    for chains, _ in warm_chains(prior, 8, log_likelihood, keys=1, values=values):
        extras = sampled(chains).extras
        theta = extras["theta"]
        assert_mean_on_grid(theta["scale"][:, 0], mass, scale)
        assert_mean_on_grid(theta["exposure"][:, 0], mass, exposure)
        for group in (0, 5):
            law = stats.gamma(2 + counts[group], scale=1 / (1 / scale + exposure))
            assert_mean_on_grid(theta["rate"][:, group], mass, law.mean(), law.var())
            expected = log_likelihood(np.column_stack([theta["exposure"][:, 0], theta["rate"][:, group]]), group)
            np.testing.assert_allclose(extras["member_log_likelihoods"][:, group, 1], expected + 0.1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False], ids=["all shared", "none shared"])
def test_either_level_may_be_empty(shared):
    law = dist.Normal(0.0, 1.0)
    precision = 1 + 4 * (5 if shared else 1)
    means = 4 * (np.full(5, MEASURED.sum()) if shared else MEASURED) / precision
    for chains, starts in warm_chains({"level": law if shared else nabc.PerGroup(law)}, 5, measurement, keys=2):
        draws = sampled(chains)
        theta = draws.extras["theta"]
        assert draws.extras["member_log_likelihoods"].shape == (2000, 5, 2)
        np.testing.assert_array_equal(theta[GROUP], np.tile(np.arange(5), (2000, 1)))
        np.testing.assert_array_equal(chains.theta[GROUP], np.tile(np.arange(5), 32))
        widened = chains.widened(3000, 0.25, starts)
        assert widened["level"].shape == (3000,)
        for group in range(5):
            assert_normal(theta["level"][:, group], means[group], precision**-0.5)
            # The chains' own variance, and that of one group's posterior at a quarter of its likelihood.
            spread = widened["level"][widened[GROUP] == group].std()
            assert spread == pytest.approx(np.sqrt(1 / precision + 1 / 2), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["nested", "crossed"])
def test_two_factors_with_a_covariate_have_the_exact_posterior_and_evidence(design):
    """Every law is normal given `sd`, which is integrated on a grid."""
    rng = np.random.default_rng(0)
    first, second = np.divmod(rng.permutation(30)[:24], 6)
    second = np.arange(24) if design == "nested" else second
    size = rng.normal(size=5)[first]
    measured = rng.normal(size=5)[first] + size + rng.normal(size=24)
    prior = {"slope": dist.Normal(0.0, 2.0), "sd": dist.HalfNormal(1.5)}
    prior["a"] = nabc.PerGroup(
        lambda theta, covariates: dist.Normal(theta["slope"] * covariates["size"], theta["sd"]), "a"
    )
    if design == "nested":
        prior["level"] = nabc.PerGroup(lambda theta: dist.Normal(theta["a"], 0.7))
    else:
        prior["b"] = nabc.PerGroup(dist.Normal(0.0, 0.7), by="b")
        prior["level"] = nabc.PerGroup(lambda theta: dist.Delta(theta["a"] + theta["b"]))

    sds = (np.arange(800) + 0.5) / 100
    of_a = 4 * np.outer(size, size) + sds[:, None, None] ** 2 * np.equal.outer(first, first)
    total = of_a + 0.49 * np.equal.outer(second, second) + 0.25 * np.eye(24)
    logs = [stats.multivariate_normal(cov=x).logpdf(measured) for x in total] + stats.halfnorm(scale=1.5).logpdf(sds)
    gains = of_a @ np.linalg.inv(total)

    def log_likelihood(parameters, group):
        return stats.norm.logpdf(measured[group], parameters[:, 0], 0.5)

    for chains, _ in warm_chains(prior, 24, log_likelihood, 2, {"a": first, "b": second}, {"size": size}):
        draws = sampled(chains)
        theta = draws.extras["theta"]
        assert_mean_on_grid(np.log(theta["sd"][:, 0]), special.softmax(logs), np.log(sds))
        for group in (0, 11):
            variances = (of_a - gains @ of_a)[:, group, group]
            assert_mean_on_grid(theta["a"][:, group], special.softmax(logs), gains[:, group] @ measured, variances)
        assert np.all(theta["a"][:, first == first[0]] == theta["a"][:, :1])
        found = chains.log_evidence(chains.density.member_log_likelihoods, draws.positions)
        assert abs(found.value - special.logsumexp(logs) + np.log(100)) < 4 * found.error < 0.4
        for group in (0, 11):
            kept = np.arange(24) != group
            others = [stats.multivariate_normal(cov=x[kept][:, kept]).logpdf(measured[kept]) for x in total]
            exact = special.logsumexp(logs) - special.logsumexp(others + stats.halfnorm(scale=1.5).logpdf(sds))
            assert abs(found.left_out[group] - exact) < 4 / np.sqrt(found.effective_draws[group])


@pytest.mark.slow
def test_separate_data_sets_each_get_their_own_posterior():
    prior = Prior({"level": dist.Normal(0.0, 1.0)})
    starts = prior_draws(prior)
    rng = np.random.default_rng(0)
    hierarchy = Separate(Coordinates(prior), starts, rng)
    chains = GroupChains(hierarchy, flattening(["level"]), lambda *given: measurement(*given)[None], 5, rng)
    levels = sampled(chains.start_among(starts, 8).warm_up(96, 1.0, 0.02)).extras["theta"]["level"]
    assert chains.parameters.shape == (8, 5, 1)
    for group in range(5):
        assert_normal(levels[:, group], 0.8 * MEASURED[group], 5**-0.5)


def test_a_quadratic_is_recovered_from_scattered_points():
    curvature = np.array([[4.0, 1.5], [1.5, 900.0]])
    points = 5 + np.random.default_rng(0).normal(size=(3, 200, 2)) * [1, 0.05]
    log_likelihood = -0.5 * np.einsum("gni,ij,gnj->gn", points - 5, curvature, points - 5)
    found = fitted_quadratics(points, log_likelihood, log_likelihood)
    np.testing.assert_allclose(found.curvature, [curvature] * 3, rtol=1e-2)
    np.testing.assert_allclose(found.centre + np.linalg.solve(curvature, found.gradient.T).T, 5, atol=1e-3)
