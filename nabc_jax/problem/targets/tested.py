"""The target of a problem whose summaries are tests, each of which must accept its own values."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ...data.observed import Reader, as_arrays, data_length, missing_codes, require_finite, require_float32
from ...errors import InputError
from ...numerics.arrays import AnyArray
from ...numerics.precision import default_float
from ...summaries.protocol import Summary
from ...user_types import UserData
from ..priors.prior import Prior
from ..simulators.design import design_in
from ..simulators.simulator import Shapes, Simulator
from ..simulators.sizing import least_size, stalled_size
from .target import Target, TooFew, Values, about

_MOST_CALLS = 100_000  # that one proposal may pool
_ROUNDING = 1e-9  # taken off a ratio before it is rounded up, so that a whole number stays itself


class _Supply(NamedTuple):
    """The values that one call gives the test that is shortest of them."""

    ratio: float  # of those given to those needed
    name: str
    given: int
    needed: int


def _finite(leaf: Array) -> Bool[Array, ""]:
    """Whether all the values are finite, as their sum shows. Values whose sum overflows count as infinite.

    Most tests need that sum anyway, and the two columns of pairs need not be stacked for it.
    """
    columns = [leaf[:, 0], leaf[:, 1]] if leaf.ndim == 2 and leaf.shape[1] == 2 else [leaf]
    return jnp.isfinite(sum(jnp.sum(column) for column in columns))


class TestedTarget(Target):
    """A target with a rule for each test.

    A test that needs more values than the data have gets a larger `size`, or else pools several calls.
    """

    def __init__(
        self,
        prior: Prior,
        simulator: Simulator,
        observed: UserData,
        summaries: dict[str, Summary],
        acceptance: str,
        size: int | None,
    ) -> None:
        super().__init__(prior, simulator)
        self.summaries = summaries
        self.acceptance = acceptance
        self.smooth = acceptance == "smooth"
        self.kinds = {name: summary.kind for name, summary in summaries.items()}
        self.rules = {}
        self._readers: dict[str, Reader] = {}
        for name, summary in summaries.items():
            with about(name):
                self._readers[name] = reader = Reader(summary, observed, simulator.traced)
                gaps_filled = jax.tree.map(lambda x: np.where(np.isnan(x), 0.0, x), reader.values)
                require_finite(gaps_filled if summary.allows_missing else reader.values, observed)
                self.rules[name] = summary.bind(reader.values, self.smooth)
                if simulator.traced and default_float() == np.float32:
                    require_float32(reader)
        self._observed = {name: jax.tree.flatten(rule.observed) for name, rule in self.rules.items()}
        self.notes = list(missing_codes(observed))
        with simulator.probing(prior, self.measure) as shapes:
            self._plan(cache(shapes), observed, size)

    def _plan(self, shapes: Callable[[int | None], Shapes], observed: UserData, size: int | None) -> None:
        """Find the size or the number of calls."""

        def scarcest(size: int | None) -> _Supply:
            counts = [
                _Supply(np.shape(leaf)[0] / needed, name, np.shape(leaf)[0], needed)
                for name, leaves in (shapes(size).values or {}).items()
                for leaf, needed in zip(leaves, self._needs(name), strict=True)
                if needed
            ]
            return min(counts, default=_Supply(1.0, "", 0, 0))

        length = data_length(observed)
        growth = max(rule.count / len(rule.observed) if rule.count else 1.0 for rule in self.rules.values())
        guess = max(math.ceil(length * growth - _ROUNDING), 1)
        self.calls = 1
        if not self.simulator.sized:
            supply = scarcest(None).ratio if shapes(None).values else 0.0
            self.calls = math.ceil((1 / supply if supply else growth) - _ROUNDING)
            if self.calls > _MOST_CALLS or (not supply and self.simulator.traced):
                raise self._too_few(*scarcest(None)[1:])
        else:
            size = size or (least_size(lambda size: scarcest(size).ratio, guess)[0] if shapes(guess).values else guess)
            # A host simulator whose output is short but grows with the size is run again whenever it needs to be.
            if scarcest(size).ratio < 1 and (
                self.simulator.traced or 0 < scarcest(stalled_size(size)).ratio <= scarcest(size).ratio
            ):
                raise self._too_few(*scarcest(size)[1:])
        found = shapes(size)
        self.size = size
        self.footprint = self.calls * (found.footprint if found.values else guess)
        self.notes += filter(None, [found.misuse()])
        if self.simulator.sized and size != length:
            self._note_any_design(observed, length)

    def _note_any_design(self, observed: UserData, length: int) -> None:
        """Warn if a simulator that is asked for another size than the data's rests on an array of their length."""
        if design := design_in(self.simulator.function, as_arrays(observed), length):
            self.notes.append(
                f"The simulator uses {design!r}, which has an entry for each observed value, as covariates do. "
                "The tests take the spread that it causes for noise, so the posterior is too wide. Let the simulator "
                "make one value for each entry, with no `size`, and write "
                f'summaries={{"s": nabc.Statistics(lambda y: [y.mean(), y.var(), {design} @ y])}}.'
            )

    def _needs(self, name: str) -> list[int]:
        """The length that each of a test's leaves must have, or 0 if it is a scalar."""
        return [(self.rules[name].count or len(seen)) if seen.ndim else 0 for seen in self._observed[name][0]]

    def _too_few(self, name: str, given: int, needed: int) -> TooFew:
        error = TooFew(
            f"Summary {name!r}: the simulator returns too few values, {given} where the test needs {needed}; "
            "its output and the extractor's must grow with `size`. If they cannot, drop the simulator's `size` "
            "argument, so that several calls are pooled, or fix the test's m."
        )
        error.given = given
        return error

    def _leaves(self, name: str, data: UserData) -> Iterator[AnyArray]:
        """One test's values of one call's data, which may differ from the observed in their length alone."""
        leaves, structure = jax.tree.flatten(self.read(name, self._readers[name], data))
        observed, wanted = self._observed[name]
        if structure != wanted:
            raise InputError(f"Summary {name!r}: simulated values have the form {structure}, not {wanted}.")
        for leaf, seen in zip(leaves, observed, strict=True):
            if seen.ndim and np.shape(leaf) == (0,):  # an empty list has no shape of its own
                leaf = leaf.reshape(0, *seen.shape[1:])
            if np.ndim(leaf) != seen.ndim or np.shape(leaf)[1:] != seen.shape[1:]:
                raise InputError(
                    f"Summary {name!r}: simulated values have shape {np.shape(leaf)} and observed ones "
                    f"{seen.shape}; only their lengths may differ."
                )
            yield leaf

    def measure(self, data: UserData) -> Values:
        return {name: list(self._leaves(name, data)) for name in self.rules}

    def _cut(self, values: Values) -> Values:
        """Cut the values to the length that each test takes."""
        out: Values = {name: [] for name in values}
        for name, leaves in values.items():
            for leaf, needed in zip(leaves, self._needs(name), strict=True):
                if needed and len(leaf) < needed:
                    raise self._too_few(name, len(leaf), needed)
                out[name].append((leaf[:needed] if needed else leaf).astype(float))
        return out

    def gathered(self, parts: list[Values | None]) -> Values | None:
        measures = [part for part in parts if part is not None]
        if len(measures) < len(parts):
            return None
        if len(measures) == 1:
            return self._cut(measures[0])
        return self._cut(jax.tree.map(lambda *x: np.concatenate(x) if x[0].ndim else x[0], *measures))

    def values(self, data: UserData) -> Values:
        if self.calls == 1:
            return self._cut(self.measure(data))
        parts = jax.vmap(self.measure)(data)
        return self._cut(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]) if x.ndim > 1 else x[0], parts))

    def blank(self) -> Values:
        def shapes(name: str) -> Iterator[tuple[int, ...]]:
            pairs = zip(self._observed[name][0], self._needs(name), strict=True)
            return ((needed, *seen.shape[1:]) if seen.ndim else () for seen, needed in pairs)

        return {name: [np.full(shape, np.nan) for shape in shapes(name)] for name in self.rules}

    def score(self, values: Values, references: dict[str, PyTree]) -> dict[str, PyTree]:
        scores = {
            name: rule.score(self.tree(name, values[name]), references[name]) for name, rule in self.rules.items()
        }
        sound = [_finite(leaf) for leaf in jax.tree.leaves(values)]
        sound += [~jnp.any(jnp.isnan(score["statistic"])) for score in scores.values()]
        return {"scores": scores, "finite": jnp.all(jnp.stack(sound))}
