"""The density of a vector of residuals given the parameters, in two forms.

The normal form gives it a mean, scales and correlations that all depend on the parameters, and each entry a fixed skew.
The flexible form goes on to give each entry a mixture of normal laws that depends on the entries before it (Germain et
al., 2015). Either starts as the standard normal law, and also gives the chance that a simulation succeeds.

Inside, simulations lie along the last axis, where a CPU's vector units run across them.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...numerics.arrays import AnyArray, array_namespace
from .layers import Weights, log_bernoulli, log_sum_and_softmax, random_biases, silu, soft_clip

Residuals = Float[AnyArray, "points statistics"]
Whitened = Float[AnyArray, "points parameters"]
ByPoint = Float[AnyArray, " points"]
ByComponent = Float[np.ndarray, "components statistics points"]

# The next four are part of the format of saved likelihoods.
_WIDTH = 64
_MASKED_WIDTH = 48
_RANK = 4  # ways in which the correlations can change with the parameters
_COMPONENTS = 3
USUAL_LENGTH = 2.22  # the mean of sqrt(4 + z^2) for a normal z, so that a skew hardly moves the mean
MOST_SKEW = 0.9  # at 1, the map that gives a skew would stop rising
_LOG_SCALE_BOUND = 9.0
_INPUT_BOUND = 8.0  # on an earlier entry that the mixtures see
_OUTPUT_BOUND = 10.0  # on the mixtures' logits, centres and log scales
_NEWTON_STEPS = 8  # to invert the skew, which is convex or concave, so they converge


class VectorDensity(eqx.Module):
    """What a likelihood of statistics asks of a density."""

    @abstractmethod
    def log_densities(self, residuals: Residuals, whitened: Whitened) -> tuple[ByPoint, ByPoint]:
        """The log density of each vector, and the log odds that a simulation at its parameters succeeds."""

    @abstractmethod
    def sample(self, key: PRNGKeyArray, whitened: Float[Array, " parameters"]) -> Float[Array, " statistics"]:
        """One vector of residuals."""

    @abstractmethod
    def cdf(self, residuals: Residuals, whitened: Whitened) -> Float[np.ndarray, "points statistics"]:
        """Each entry's distribution function at its value."""

    def log_probs(self, residuals: Residuals, whitened: Whitened, succeeded: ByPoint) -> Float[Array, " points"]:
        """The log probability of each simulation's success or failure, with the log density if it succeeded."""
        log_densities, log_odds = self.log_densities(residuals, whitened)
        return succeeded * log_densities + log_bernoulli(log_odds, succeeded)  # pyright: ignore[reportReturnType]


def _autoregressive_masks(size: int) -> tuple[Bool[np.ndarray, "units size"], Bool[np.ndarray, "outputs units"]]:
    """Each hidden unit sees the first few entries, and speaks of the later ones. A quarter see none."""
    blind = _MASKED_WIDTH // 4
    seen = np.concatenate([np.zeros(blind), np.ceil(np.linspace(0.01, 1, _MASKED_WIDTH - blind) * (size - 1))])
    entries = np.arange(size)
    return entries < seen[:, None], np.tile(seen <= entries[:, None], (3 * _COMPONENTS, 1))


def initial_weights(rng: np.random.Generator, parameters: int, statistics: int, flexible: bool) -> Weights:
    """The first weights of the normal form, or of the `flexible` one."""

    def random(inputs: int, outputs: int, gain: float = 1.0) -> np.ndarray:
        return rng.normal(0, gain / math.sqrt(inputs), (inputs, outputs))

    outputs = 2 * statistics + _RANK + 1
    weights = {
        "first": random(parameters, _WIDTH),
        "first_bias": random_biases(rng, _WIDTH)[None],
        "second": random(_WIDTH, _WIDTH, gain=1.4),
        "second_bias": np.zeros((1, _WIDTH)),
        "head": np.zeros((_WIDTH, outputs)),
        "head_bias": np.zeros((1, outputs)),
        "slopes": np.hstack([np.zeros((statistics, statistics)), random(statistics, _RANK * statistics, gain=0.3)]),
        "skews": np.zeros((1, statistics)),
    }
    if flexible:
        start = np.stack([np.zeros(_COMPONENTS), np.linspace(-0.35, 0.35, _COMPONENTS), [0.1, -0.25, 0.0]])
        weights |= {
            "context": random(_WIDTH, _MASKED_WIDTH),
            "earlier": random(statistics, _MASKED_WIDTH),
            "earlier_bias": random_biases(rng, _MASKED_WIDTH)[None],
            "mixture": np.zeros((_MASKED_WIDTH, 3 * _COMPONENTS * statistics)),
            "mixture_bias": np.repeat(start.ravel(), statistics)[None],
        }
    return {name: np.ascontiguousarray(x.T, np.float32) for name, x in weights.items()}


class Components(NamedTuple):
    """Each entry's normal components, given the entries before it."""

    standardized: ByComponent  # the entry, in each component's own units
    log_scales: ByComponent
    logits: ByComponent | None  # None in the normal form, which has one component
    log_odds: Float[np.ndarray, " points"]  # of success


class VectorNetwork(VectorDensity):
    """The built-in density of statistics, in either form.

    `fixed` holds `used`, which is 0 for an entry that is left out; `mixing`, a triangular matrix that removes the usual
    correlations; and `odds`, the usual log odds of success.
    """

    weights: Weights
    fixed: Weights

    def hidden_units(self, whitened: Whitened) -> Float[np.ndarray, "units points"]:
        """What the network makes of the parameters."""
        first = silu(self.weights["first"] @ whitened.T + self.weights["first_bias"])
        return silu(self.weights["second"] @ first + self.weights["second_bias"])

    def components(self, residuals: Residuals, whitened: Whitened) -> Components:
        """The conditional law of each entry."""
        weights = self.weights
        mixing = self.fixed["mixing"]
        xp = array_namespace(self, residuals, whitened)
        count, size = residuals.shape
        hidden = self.hidden_units(whitened)
        head = weights["head"] @ hidden + weights["head_bias"]
        means, log_scales, loadings, log_odds = xp.split(head, [size, 2 * size, 2 * size + _RANK])
        log_odds = log_odds[0] + self.fixed["odds"]
        log_scales = soft_clip(log_scales, _LOG_SCALE_BOUND)
        scaled = (residuals.T - means) * xp.exp(-log_scales) * self.fixed["used"].T
        # Each entry is regressed on those before it, with slopes that depend on the parameters through the loadings.
        slopes = weights["slopes"].reshape(_RANK + 1, size, size) * np.tri(size, k=-1, dtype=np.float32)[None]
        regressors = xp.concatenate([scaled, (loadings[:, None] * scaled[None]).reshape(_RANK * size, count)])
        z = xp.concatenate([slopes[0] + mixing.T, *slopes[1:]], axis=1) @ regressors
        skews = MOST_SKEW * xp.tanh(weights["skews"])
        length = xp.sqrt(4 + z * z)
        log_scales = log_scales - xp.log(xp.diag(mixing))[:, None] - xp.log(1 + skews * z / length)
        z = z + skews * (length - USUAL_LENGTH)
        if "mixture" not in weights:
            return Components(z[None], log_scales[None], None, log_odds)
        inner, outer = _autoregressive_masks(size)
        earlier = (weights["earlier"] * inner) @ soft_clip(scaled, _INPUT_BOUND)
        masked = silu(weights["context"] @ hidden + earlier + weights["earlier_bias"])
        outputs = soft_clip((weights["mixture"] * outer) @ masked + weights["mixture_bias"], _OUTPUT_BOUND)
        logits, centres, log_widths = xp.split(outputs.reshape(3 * _COMPONENTS, size, count), 3)
        return Components((z[None] - centres) * xp.exp(-log_widths), log_scales[None] + log_widths, logits, log_odds)

    def log_densities(self, residuals: Residuals, whitened: Whitened) -> tuple[ByPoint, ByPoint]:
        z, log_scales, logits, log_odds = self.components(residuals, whitened)
        by_component = -0.5 * z * z - log_scales - 0.5 * math.log(2 * math.pi)
        by_entry = by_component[0] if logits is None else _log_mixture(by_component, logits)
        return (self.fixed["used"] @ by_entry)[0], log_odds

    def cdf(self, residuals: Residuals, whitened: Whitened) -> Float[np.ndarray, "points statistics"]:
        """Each entry's distribution function, given the entries before it."""
        from scipy.special import ndtr, softmax

        z, _, logits, _ = self.components(residuals, whitened)
        weights = 1.0 if logits is None else softmax(logits, axis=0)
        return np.sum(ndtr(z.astype(float)) * weights, axis=0).T

    def sample(self, key: PRNGKeyArray, whitened: Float[Array, " parameters"]) -> Float[Array, " statistics"]:
        used = jnp.asarray(self.fixed["used"][0])

        def draw_entry(vector: Array, given: tuple[Array, PRNGKeyArray]) -> tuple[Array, None]:
            entry = given[0]
            component_key, noise_key = jax.random.split(given[1])
            logits = self.components(vector[None], whitened[None]).logits
            component = 0 if logits is None else jax.random.categorical(component_key, logits[:, entry, 0])

            def newton_step(iteration: int, vector: Array) -> Array:
                z, log_scales, _, _ = self.components(vector[None], whitened[None])
                miss = jax.random.normal(noise_key) - z[component, entry, 0]
                return vector.at[entry].add(used[entry] * miss * jnp.exp(log_scales[component, entry, 0]))

            return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, vector), None

        size = len(used)
        return jax.lax.scan(draw_entry, jnp.zeros(size), (jnp.arange(size), jax.random.split(key, size)))[0]


@jax.custom_jvp
def _log_mixture(log_densities: ByComponent, logits: ByComponent) -> Float[Array, "statistics points"]:
    """The log density of a mixture. Its derivative is written out, which halves the work of training."""
    return log_sum_and_softmax(log_densities + logits)[0] - log_sum_and_softmax(logits)[0]


@_log_mixture.defjvp
def _(values: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    joint, posterior = log_sum_and_softmax(values[0] + values[1])
    total, prior = log_sum_and_softmax(values[1])
    return joint - total, jnp.sum(posterior * tangents[0] + (posterior - prior) * tangents[1], axis=0)
