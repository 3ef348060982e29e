"""From simulations to a likelihood of statistics."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import Bool, Float

from ...errors import InputError
from ...numerics.regression import polynomial_terms, quadratic_count, ridge_fit
from ...numerics.rows import take
from ..densities.external import DensitySource, ExternalVectorDensity
from ..densities.starting import warm_start
from ..densities.vectors import VectorNetwork, initial_weights
from ..parameters import Parameters
from ..region import Region
from ..training.evaluation import evaluate, in_parallel
from ..training.optimizers import adamw
from ..training.trainer import TrainingSettings, train
from ..warps import best_warp, median_deviation
from .likelihood import CHUNK, Member, StatisticsLikelihood, dequantize
from .outliers import outlier_probabilities
from .screening import ByStatistic, Statistics, discrete_steps, linearly_independent
from .tilting import with_tilts

Marks = Bool[np.ndarray, " simulations"]

_FOLDS = 4  # members, each of which holds out a fold. Their spread gives the error; more would cost more than they add.
_LEARNING_RATE = 4e-3  # which suits layers of 64 units
_WEIGHT_DECAY = 0.02  # which keeps small samples from being learnt by heart
_BATCH_SIZE = 128
_FAR = 40.0  # usual deviations, past which a statistic only tells that its simulation is nothing like the data
_SAMPLE = 3000  # simulations that choose the warps
_MOST_VALIDATED = 2048  # enough to tell progress
_MOST_FOR_WARM_START = 20_000  # with more simulations, a network needs none
_STRONG = 0.03  # correlations with an eigenvalue below this are too tight for a network to learn about
_POINTS_FOR_A_TERM = 6  # without which a quadratic regression is not tried
_POINTS_FOR_A_WARP_TERM = 10  # likewise for the regression by which warps are chosen
_FLEXIBLE_GAIN = 0.002  # in log density, by which the flexible form must win
_FLEXIBLE_MARGIN = 1.5  # and by so many standard errors more


@dataclass(frozen=True)
class StatisticsFitSettings:
    """What a likelihood of statistics is fitted with."""

    density: DensitySource | None = None  # a researcher's own
    optimizer: optax.GradientTransformation | None = None
    steps: ByStatistic | None = None  # of discrete statistics, in the place of those that the simulations show


class _Trained(NamedTuple):
    member: Member
    validation_log_probs: Float[np.ndarray, " simulations"]


def _regression_member(
    whitened: Parameters, warped: Statistics, used: Bool[np.ndarray, " statistics"], terms: int, log_odds: float
) -> Member:
    """A member with no network yet. Strong correlations are taken out before the network, and mild ones within it."""
    design = polynomial_terms(whitened, terms)
    count, size = warped.shape
    coefficients = ridge_fit(design, warped, 1e-6)
    residuals = (warped - design @ coefficients) * used
    floor = ~used + (1e-6 * warped.std(axis=0)) ** 2 + 1e-200
    covariance = residuals.T @ residuals / max(count - terms, 1) + np.diag(floor)
    sds = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sds, sds)
    # Correlations no larger than chance would make them are shrunk away (Schaefer and Strimmer, 2005).
    off_diagonal = correlation - np.eye(size)
    shrinkage = np.sum((1 - correlation**2) ** 2) / count / (np.sum(off_diagonal**2) + 1e-300)
    is_strong = np.linalg.eigvalsh(correlation)[0] < _STRONG and count > 2 * (size + terms)
    correlation -= (1e-10 if is_strong else min(shrinkage + 1e-6, 1.0)) * off_diagonal
    decorrelation = np.triu(np.linalg.inv(np.linalg.cholesky(correlation)).T)
    whitening = decorrelation / sds[:, None] if is_strong else np.diag(1 / sds)
    fixed = {"used": used[None], "mixing": np.eye(size) if is_strong else decorrelation, "odds": log_odds}
    return Member(coefficients, whitening, {name: np.asarray(x, np.float32) for name, x in fixed.items()}, {})


def _flexible_is_better(normal: _Trained, flexible: _Trained) -> bool:
    """Whether the flexible form is clearly better on the same validation simulations. If not, the simpler wins."""
    gains = np.clip(np.nan_to_num(flexible.validation_log_probs - normal.validation_log_probs), -10, 10)
    return bool(gains.mean() > _FLEXIBLE_GAIN + _FLEXIBLE_MARGIN * gains.std() / math.sqrt(len(gains)))


class StatisticsFitter:
    """The simulations of one region, warped and ready for networks.

    Args:
        region: Where the simulations lie.
        parameters: Those of each simulation.
        statistics: What each gave; NaN where it failed.
        observed: The statistics about which the warps are finest.
        settings: The density and the optimiser.
        rng: The source of all its randomness.
        set_aside: Marks statistics to leave out.
    """

    def __init__(
        self,
        region: Region,
        parameters: Parameters,
        statistics: Statistics,
        observed: ByStatistic,
        settings: StatisticsFitSettings,
        rng: np.random.Generator,
        set_aside: Bool[np.ndarray, " statistics"] | None = None,
    ) -> None:
        parameters, statistics = take((parameters, statistics), rng.permutation(len(parameters)))
        self._settings = settings
        self._rng = rng
        self._statistics = statistics
        self._whitened = region.whiten(parameters)
        succeeded = np.asarray(np.isfinite(statistics).all(axis=1))
        sample = statistics[succeeded][:_SAMPLE]
        self._used = linearly_independent(sample if set_aside is None else sample * ~set_aside)
        if not self._used.any():
            raise InputError(
                "No statistic varies among the simulations near the data, so none can tell the parameters apart. "
                "Check that the simulator uses its parameters, and add the noise of the measurements to it."
            )
        steps = discrete_steps(sample, observed) if settings.steps is None else settings.steps
        at = self._whitened[succeeded][:_SAMPLE]
        quadratic = quadratic_count(parameters.shape[1])
        terms = polynomial_terms(at, quadratic if len(at) > _POINTS_FOR_A_WARP_TERM * quadratic else 0)
        warp = best_warp(dequantize(sample, steps, rng), observed, steps, terms, parameters=at)
        self._warped = warp(np.where(succeeded[:, None], dequantize(statistics, steps, rng), observed))
        self._observed = warp(observed[None])
        limits = self._limits(self._warped[succeeded][:_SAMPLE])
        self._valid = succeeded & np.all((self._warped >= limits[0]) & (self._warped <= limits[1]), axis=1)
        self._untrained = StatisticsLikelihood(region, warp, steps, limits, [], np.zeros(0))

    def _limits(self, warped: Statistics) -> Float[np.ndarray, "2 statistics"]:
        """The bounds past which a simulation counts as failed. They hold the observed statistics."""
        middle = np.median(warped, axis=0)
        spread = np.maximum(median_deviation(warped), 0.25 * np.quantile(np.abs(warped - middle), 0.95, axis=0))
        reach = np.where(self._used, _FAR * spread + 2 * np.abs(self._observed[0] - middle), np.inf)
        return np.stack([middle - reach, middle + reach])

    def outlier_probabilities(self) -> ByStatistic:
        """The probability that the model did not make each observed statistic."""
        simulations = self._whitened[self._valid], self._warped[self._valid]
        return outlier_probabilities(*simulations, self._observed[0], self._used, self._rng)

    def _regression(self, held_out: Marks) -> Member:
        """The linear or the quadratic regression, whichever suits the held-out simulations."""
        training = self._valid & ~held_out
        validation = self._valid & held_out
        log_odds = math.log((self._valid.sum() + 0.5) / ((~self._valid).sum() + 0.01))
        linear = self._whitened.shape[1] + 1
        quadratic = quadratic_count(linear - 1)
        options = (linear, quadratic) if self._valid.sum() > _POINTS_FOR_A_TERM * quadratic else (linear,)

        def mean_log_density(member: Member) -> float:
            residuals = (self._warped[validation] - member.regression(self._whitened[validation])) @ member.whitening
            z = (residuals * self._used) @ member.fixed["mixing"]
            log_jacobian = member.log_jacobian + np.log(np.diag(member.fixed["mixing"])).sum()
            return log_jacobian - 0.5 * np.sum(z * z) / max(len(z), 1)

        data = self._whitened[training], self._warped[training], self._used
        return max((_regression_member(*data, terms, log_odds) for terms in options), key=mean_log_density)

    def _train_member(self, fold: int, flexible: bool, steps: int, rng: np.random.Generator) -> _Trained:
        held_out = np.arange(len(self._valid)) % _FOLDS == fold
        member = self._regression(held_out)
        examples = member.examples(self._whitened, self._warped, self._valid)
        training = take(examples, np.flatnonzero(~held_out))
        validation = take(examples, np.flatnonzero(held_out)[:_MOST_VALIDATED])
        source = self._settings.density
        # Decay would also wear down any weights that a researcher's density means to hold fixed.
        optimizer = self._settings.optimizer or adamw(_LEARNING_RATE, _WEIGHT_DECAY if source is None else 0.0)
        settings = TrainingSettings(optimizer, steps, _BATCH_SIZE, CHUNK)
        parameters = self._whitened.shape[1]
        if source is not None:
            density = ExternalVectorDensity(source, parameters, member.fixed, rng)
            member = replace(member, external=train(density, training, validation, settings, rng))
        else:
            network = VectorNetwork(initial_weights(rng, parameters, len(self._used), flexible), member.fixed)
            succeeded = np.flatnonzero(training.succeeded)
            if not flexible and 0 < len(succeeded) <= _MOST_FOR_WARM_START:
                network = warm_start(network, training.residuals[succeeded], training.whitened[succeeded])
            if steps:
                network = train(network, training, validation, settings, rng)
            member = replace(member, weights=network.weights)
        return _Trained(member, evaluate(member.density, "log_probs", tuple(validation), CHUNK))

    def _train_members(self, folds_and_forms: list[tuple[int, bool]], steps: int) -> list[_Trained]:
        jobs = list(zip(folds_and_forms, self._rng.spawn(len(folds_and_forms)), strict=True))
        return in_parallel(lambda job: self._train_member(*job[0], steps, job[1]), jobs)

    def _first_member(self, steps: int) -> Member:
        """The member of the first fold, in the better of the two forms."""
        if self._settings.density is not None or not steps:
            return self._train_members([(0, False)], steps)[0].member
        normal, flexible = self._train_members([(0, False), (0, True)], steps)
        return flexible.member if _flexible_is_better(normal, flexible) else normal.member

    def _likelihood(self, members: list[Member]) -> StatisticsLikelihood:
        statistics = self._statistics[self._valid]
        terms = members[0].mean_terms(self._whitened[self._valid])
        coefficients = ridge_fit(terms, statistics - statistics.mean(axis=0), 1e-2)
        coefficients[0] += statistics.mean(axis=0)
        return replace(self._untrained, members=members, mean_coefficients=coefficients)

    def fit_one_member(self, steps: int) -> StatisticsLikelihood:
        """A quick fit. With no steps it is the normal form at its start."""
        return self._likelihood([self._first_member(steps)])

    def fit_ensemble(self, steps: int) -> StatisticsLikelihood:
        """A member of the better form for each fold, with the tilt that the simulations support."""
        first = self._first_member(steps)
        others = self._train_members([(fold, "mixture" in first.weights) for fold in range(1, _FOLDS)], steps)
        members = [first, *(other.member for other in others)]
        return self._likelihood(
            with_tilts(members, self._whitened, self._warped, self._valid, self._observed, self._rng)
        )
