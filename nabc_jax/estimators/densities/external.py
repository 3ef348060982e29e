"""A researcher's own density, made fit for the trainer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError, describe
from ...numerics.rows import in_chunks
from .base import ConditionalDensity, log_bernoulli, random_matrix, silu
from .training import evaluator

Source = ConditionalDensity | Callable[[Any, int, int], Any]
"""A density, or a function of a key and of the lengths of the value and of the condition that gives one."""

_WIDTH = 16  # of the layer that gives the chance of success
_DRAWS = 128  # from which a distribution function is estimated


def _is_density(source: Any) -> bool:
    return not isinstance(source, type) and hasattr(source, "log_prob") and hasattr(source, "sample")


def require_source(source: Any) -> None:
    """Refuse what is neither kind of `Source`, before anything is simulated."""
    if not _is_density(source) and not callable(source):
        raise InputError(
            "density must be a ConditionalDensity, with log_prob and sample, or a function "
            f"density(key, values, conditions) that makes one for vectors of those lengths, not {source!r}."
        )


class ExternalDensity(ConditionalDensity):
    """It sees only the entries in use, and a small network beside it learns the chance that a simulation succeeds."""

    def __init__(self, source: Any, p: int, fixed: dict[str, Any], rng: np.random.Generator) -> None:
        self.entries, self.fixed = np.flatnonzero(fixed["used"][0]), fixed
        key, d = jax.random.key(rng.integers(2**31)), len(self.entries)
        try:
            own = source if _is_density(source) else source(key, d, p)
            shapes = jax.eval_shape(
                lambda x, given: (own.log_prob(x, condition=given), own.sample(key, condition=given)),
                *(jnp.zeros(n) for n in (d, p)),
            )
        except Exception as error:
            lengths = f"a value of length {d} and a condition of length {p}"
            raise InputError(f"The density failed on {lengths}, with {describe(error)}") from error
        if (found := [x.shape for x in shapes]) != [(), (d,)]:
            raise InputError(f"The density's log_prob and sample must give the shapes () and ({d},), not {found}.")
        if jax.tree_util.all_leaves([own]):
            raise InputError("The density is no pytree, so it cannot be trained: derive it from ConditionalDensity.")
        layers = random_matrix(rng, _WIDTH, p), rng.normal(0, 0.7, _WIDTH), np.zeros(_WIDTH)
        self.weights = {"own": own, "success": [np.float32(x) for x in layers]}

    def log_prob(self, value: Any, condition: Any) -> Any:
        # The usual correlations are taken out first, as they are for the built-in density.
        mixing = jnp.asarray(self.fixed["mixing"])
        own = self.weights["own"].log_prob((value @ mixing)[self.entries], condition=condition)
        return own + jnp.sum(jnp.log(jnp.diag(mixing))[self.entries])

    def sample(self, key: Any, condition: Any) -> Any:
        draw = (
            jnp.zeros(len(self.fixed["mixing"]))
            .at[self.entries]
            .set(self.weights["own"].sample(key, condition=condition))
        )
        return jnp.linalg.solve(self.fixed["mixing"].T, draw)

    def log_probs(self, values: Any, conditions: Any, valid: Any) -> Any:
        """As those of `VectorDensity`."""
        first, bias, last = self.weights["success"]
        log_odds = silu(conditions @ first.T + bias[None]) @ last + self.fixed["odds"]
        return valid * jax.vmap(self.log_prob)(values, conditions) + log_bernoulli(log_odds, valid)

    def shares_below(self, values: Any, conditions: Any) -> Any:
        """By row and entry, the share of some draws that lie below the value."""
        keys = jax.random.split(jax.random.key(0), (len(values), _DRAWS))
        draws = jax.vmap(jax.vmap(self.sample, (0, None)))(keys, conditions)
        return (jnp.sum(draws < values[:, None], axis=1) + 0.5) / (_DRAWS + 1)

    def levels(self, values: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """The distribution function of each entry alone."""
        with jax.enable_x64(False):
            return in_chunks(evaluator(self, "shares_below"), (values, conditions), 64)
