"""Fit a density by maximum likelihood, until it stops improving on validation examples.

Here a density is a pytree whose field `weights` is trained, and whose `log_probs(*examples)` serves a whole batch.
The examples stay on the device. Each run of batches is gathered outside the program that descends, so that this does
not depend on their number and is compiled once for all the rounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree

from ...errors import InputError, describe
from ...numerics.compiling import quick_jit
from ...numerics.rows import length
from .evaluation import compiled, evaluate, stop_if_abandoned
from .optimizers import refresh_bases

Density = TypeVar("Density", bound=eqx.Module)
Examples = tuple[PyTree, ...]
"""The arguments of a density's `log_probs`, each with the examples along its leading axis."""

_STEPS_IN_A_RUN = 50  # between two looks at the validation examples
_WARM_UP_RUNS = 2  # over which the steps grow to their full length
_EARLY_RUNS = 8  # after each of which SOAP's bases are renewed
_RUNS_FOR_LATE_BASES = 3  # between later renewals, since the bases then change slowly
_COOL_DOWN = 0.4  # the share of the runs, at the end, over which they shrink to nothing
_CUT = 0.4  # of the steps' length, when progress stalls
_RUNS_FOR_MORE_PATIENCE = 8  # late progress is slow, so patience grows by one run in so many
_FIRST_AVERAGE = 10  # steps over which the weights are averaged, which takes out most of the optimiser's noise
_AVERAGE_GROWTH = 6  # steps more in each run
_LONGEST_AVERAGE = 150
_OUTLIER = 50.0  # an example counts as at most this far below the tenth percentile, so that no one of them decides


@dataclass(frozen=True)
class TrainingSettings:
    """How one density is trained."""

    optimizer: optax.GradientTransformation
    steps: int  # at most
    batch_size: int  # examples in a step
    chunk: int  # examples that are evaluated at once, as many as stay in a core's cache
    least_gain: float = 1e-3  # in mean log density, that counts as progress
    patience: int = 3  # runs with no progress before the steps are cut; after twice as many, training stops
    validated_by: str = "log_probs"  # or another method whose mean is the same, and which is compiled anyway


class _State(NamedTuple):
    weights: PyTree
    average: PyTree  # the running average of the weights
    optimizer: optax.OptState


def _with_weights(density: Density, weights: PyTree) -> Density:
    return eqx.tree_at(lambda x: x.weights, density, weights)


@cache
def _start_of(optimizer: optax.GradientTransformation) -> Callable[[PyTree], _State]:
    """The program that gives the first state."""
    return quick_jit(lambda weights: _State(weights, weights, optimizer.init(weights)))


def _descend(
    optimizer: optax.GradientTransformation,
    density: eqx.Module,
    state: _State,
    batches: tuple[Array, ...],
    step_scale: Float[Array, ""],
    averaged_steps: Float[Array, ""],
) -> _State:
    """One step of the optimiser for each batch."""
    update = optax.with_extra_args_support(optimizer).update

    def step(state: _State, batch: tuple[Array, ...]) -> tuple[_State, None]:
        def loss(weights: PyTree) -> Array:
            return -jnp.mean(_with_weights(density, weights).log_probs(*batch))  # pyright: ignore[reportAttributeAccessIssue]

        value, gradient = jax.value_and_grad(loss)(state.weights)
        gradient = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), gradient)
        updates, moments = update(gradient, state.optimizer, state.weights, value=value, grad=gradient, value_fn=loss)
        weights = optax.apply_updates(state.weights, optax.tree_utils.tree_scale(step_scale, updates))
        return _State(weights, optax.incremental_update(weights, state.average, 1 / averaged_steps), moments), None

    return jax.lax.scan(step, state, batches)[0]


def _batches(examples: Examples, picks: Int[np.ndarray, "steps batch"]) -> Examples:
    return jax.tree.map(lambda x: x.take(picks, axis=0), tuple(examples))


def _validation_score(density: eqx.Module, validation: Examples, settings: TrainingSettings) -> float:
    terms = evaluate(density, settings.validated_by, tuple(validation), settings.chunk)
    log_probs = np.nan_to_num(terms.reshape(len(terms), -1).mean(axis=1), nan=-1e30)
    return float(np.mean(np.maximum(log_probs, np.quantile(log_probs, 0.1) - _OUTLIER), dtype=float))


def train(
    density: Density, training: Examples, validation: Examples, settings: TrainingSettings, rng: np.random.Generator
) -> Density:
    """The density with the weights that did best on the validation examples, as NumPy arrays.

    The optimiser's steps are shortened at the start, when progress stalls, and towards the end.
    """
    density = jax.device_put(density)
    state = _start_of(settings.optimizer)(density.weights)  # pyright: ignore[reportAttributeAccessIssue]
    examples = training if jax.default_backend() == "cpu" else jax.device_put(training)  # NumPy compiles nothing
    best = density
    best_score = _validation_score(density, validation, settings)
    runs = max(settings.steps // _STEPS_IN_A_RUN, 1)
    runs_without_progress = 0
    cuts = 1.0
    for run in range(runs):
        stop_if_abandoned()
        picks = rng.integers(length(training), size=(_STEPS_IN_A_RUN, settings.batch_size), dtype=np.int32)
        step_scale = np.float32(cuts * min(1.0, (run + 1) / _WARM_UP_RUNS, (1 - run / runs) / _COOL_DOWN))
        averaged_steps = np.float32(min(_FIRST_AVERAGE + _AVERAGE_GROWTH * run, _LONGEST_AVERAGE))
        batches = _batches(examples, picks)
        state = compiled(_descend, 1)(settings.optimizer, density, state, batches, step_scale, averaged_steps)
        if run < _EARLY_RUNS or run % _RUNS_FOR_LATE_BASES == 0:
            state = state._replace(optimizer=refresh_bases(state.optimizer))
        averaged = _with_weights(density, state.average)
        score = _validation_score(averaged, validation, settings)
        runs_without_progress = 0 if score > best_score + settings.least_gain else runs_without_progress + 1
        if score > best_score:
            best = averaged
            best_score = score
        patience = settings.patience + run // _RUNS_FOR_MORE_PATIENCE
        if runs_without_progress >= 2 * patience:
            break
        if runs_without_progress == patience:
            cuts *= _CUT
    return jax.device_get(best)


def require_optimizer(optimizer: object) -> None:
    """Refuse anything but an optax transformation, before anything is simulated."""
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an optax transformation, such as optax.adam(1e-3), not {optimizer!r}.")
    try:
        jax.eval_shape(optimizer.init, {"weight": jnp.zeros((2, 2))})
    except Exception as error:
        raise InputError(f"The optimizer cannot start on a tree of weights: {describe(error)}") from error
