"""The linear identities and inequalities that one column obeys in every simulation.

They tie a value to the *terms* that are known when it is drawn, such as the row before it and the data. An identity,
such as R = N - S - I, is a lower and an upper bound that coincide. A bound on a term that is NaN does not apply.
"""

from itertools import combinations, product
from math import comb
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

Terms = Float[np.ndarray, "examples terms"]
Values = Float[np.ndarray, " examples"]

_ALWAYS = -1  # in the place of a term that must be 0 for a bound to apply
_SAMPLE = 6000  # examples in which bounds are sought. Each that is found is then checked on all.
_SCREEN = 150  # examples that rule out most of the long sums
_ROUNDINGS = 100  # that may add up in a value
_FLOAT64 = 1e-11  # the relative error that sums and a regression may leave in float64
_SHORT_SUM = 2  # terms, of any kind and with any constant
_LONG_SUM = 4  # terms, of whole numbers in the rows and with no constant: enough for a flow between two compartments
_MOST_SUMS = 200_000  # of one length
_LEAST_ATTAINED = 5  # examples that must lie on a bound with no constant, which no simpler bound explains
_LEAST_AT_A_CONSTANT = 20  # likewise with a constant, since every sample has a least value
_LEAST_ZEROS = 100  # examples, without one exception, from which "where this term is 0" becomes a rule
_WHOLE_SLACK = 1e-3  # of a whole number's bound, whose weights may be fractions
_MOST_BOUNDS = 16  # on each side
_DEPENDENT = 1e-9  # the share of a term's variance, at most, that earlier terms leave if it is their linear function


class Bounds(eqx.Module):
    """Lower bounds on a value, each a linear function of the terms. Files store these fields."""

    weights: Float[np.ndarray, "bounds terms"]
    constants: Float[np.ndarray, " bounds"]
    where_zero: Int[np.ndarray, " bounds"]  # the term that must be 0 for the bound to apply, or `_ALWAYS`

    @classmethod
    def none(cls, terms: int) -> "Bounds":
        """No bound at all."""
        return cls(np.zeros((0, terms)), np.zeros(0), np.zeros(0, int))

    def with_bound(self, weights: Float[np.ndarray, " terms"], constant: float, where_zero: int = _ALWAYS) -> "Bounds":
        """These bounds, and one more."""
        return Bounds(
            np.vstack([self.weights, weights]), np.r_[self.constants, constant], np.r_[self.where_zero, where_zero]
        )

    def tightest(self, terms: Terms) -> Values:
        """The greatest bound that applies to each example; or minus infinity."""
        sums = _sums(terms, self.weights) + self.constants
        for bound in np.flatnonzero(self.where_zero != _ALWAYS):
            sums[terms[:, self.where_zero[bound]] != 0, bound] = np.nan
        return np.fmax.reduce(sums, axis=1, initial=-np.inf)


class Constraints(eqx.Module):
    """The interval in which a column's value must lie. Files store these fields."""

    lower: Bounds
    negated_upper: Bounds  # the lower bounds of minus the value
    precision: float  # relative to the terms, within which the simulator's arithmetic keeps them; 0 for whole numbers

    def interval(self, terms: Terms) -> tuple[Values, Values]:
        """The least and the greatest value of each example."""
        return self.lower.tightest(terms), -self.negated_upper.tightest(terms)

    def slack(self, terms: Terms) -> Values:
        """By how much rounding may break a bound."""
        if not self.precision:
            return np.full(len(terms), _WHOLE_SLACK)
        weights = np.abs(np.vstack([self.lower.weights, self.negated_upper.weights])).max(axis=0, initial=0)
        return self.precision * (np.abs(np.nan_to_num(terms)) @ weights)

    @property
    def anchors(self) -> list[tuple[Float[np.ndarray, " terms"], float]]:
        """The weights and the constant of each bound that always applies, as a function for the value itself."""
        sides = ((1.0, self.lower), (-1.0, self.negated_upper))
        return [
            (sign * weights, sign * float(constant))
            for sign, side in sides
            for weights, constant, term in zip(side.weights, side.constants, side.where_zero, strict=True)
            if term == _ALWAYS
        ]


def _sums(terms: Terms, weights: Float[np.ndarray, "sums terms"]) -> Float[np.ndarray, "examples sums"]:
    """Each weighted sum of the terms, which is NaN if one of its own is."""
    used = np.flatnonzero(weights.any(axis=0))
    terms, weights = terms[:, used], weights[:, used]
    is_missing = np.isnan(terms)
    sums = np.where(is_missing, 0.0, terms) @ weights.T
    for term in np.flatnonzero(is_missing.any(axis=0)):
        sums[is_missing[:, term]] += np.where(weights[:, term] != 0, np.nan, 0.0)
    return sums


class _Examples(NamedTuple):
    terms: Terms
    values: Values
    precision: float

    def excess(self, weights: Float[np.ndarray, "sums terms"]) -> Float[np.ndarray, "examples sums"]:
        """How far each value lies above each sum, with 0 where only rounding parts them."""
        excess = self.values[:, None] - _sums(self.terms, weights)
        if self.precision:
            sizes = np.abs(self.values)[:, None] + _sums(np.abs(self.terms), np.abs(weights))
            excess[np.abs(excess) <= self.precision * sizes] = 0.0
        return excess

    def take(self, which: np.ndarray) -> "_Examples":
        return _Examples(self.terms[which], self.values[which], self.precision)


def _precision_of(values: Values) -> float:
    """It is 0 for whole numbers, unless they are so large that float32 made them so."""
    is_float32 = np.abs(values).max() < np.finfo(np.float32).max and np.array_equal(values.astype(np.float32), values)
    if np.all(values % 1 == 0) and not (is_float32 and np.abs(values).max() > 2**24):
        return 0.0
    return _ROUNDINGS * float(np.finfo(np.float32).eps) if is_float32 else _FLOAT64


def _independent(standardized: Terms) -> list[int]:
    """The terms that are no linear function of later ones. The terms of the value's own row come last."""
    covariance = standardized.T @ standardized / len(standardized)
    kept = []
    for term in reversed(range(len(covariance))):
        if covariance[term, term] > _DEPENDENT:
            kept.append(term)
            covariance = covariance - np.outer(covariance[term], covariance[term]) / covariance[term, term]
    return kept


def _regression(sample: _Examples, places: np.ndarray) -> tuple[Float[np.ndarray, " terms"], float] | None:
    """The weights and the constant that best give the values from some terms, without those that add only rounding."""
    sample = sample.take(np.flatnonzero(~np.isnan(sample.terms[:, places]).any(axis=1)))
    if len(sample.values) < 2 * len(places) + _LEAST_AT_A_CONSTANT:
        return None
    weights = np.zeros(sample.terms.shape[1])
    for _ in range(2):
        terms = sample.terms[:, places]
        sds = terms.std(axis=0) + 1e-300
        standardized = (terms - terms.mean(axis=0)) / sds * (np.ptp(terms, axis=0) > 0)
        kept = _independent(standardized)
        slopes = np.linalg.lstsq(standardized[:, kept], sample.values - sample.values.mean())[0]
        weights[:] = 0.0
        weights[places[kept]] = slopes / sds[kept]
        places = np.sort(places[kept][np.abs(slopes) > max(sample.precision, 1e-9) * sample.values.std()])
    weights = np.where(np.abs(weights - np.round(weights)) < 1e-4 * np.abs(weights), np.round(weights), weights)
    return weights, float(np.median(sample.values - _sums(sample.terms, weights[None])[:, 0]))


def _identity(examples: _Examples, sample: _Examples) -> tuple[Float[np.ndarray, " terms"], float] | None:
    """The weights and the constant of a linear function of the terms that gives every value, if there is one."""
    is_missing = np.isnan(sample.terms)
    for usable in (~is_missing.any(axis=0), ~is_missing.all(axis=0)):
        if (found := _regression(sample, np.flatnonzero(usable))) is None:
            continue
        weights, constant = found
        sizes = np.abs(examples.values) + _sums(np.abs(examples.terms), np.abs(weights[None]))[:, 0] + abs(constant)
        errors = np.abs(examples.values - _sums(examples.terms, weights[None])[:, 0] - constant)
        if not np.any(errors > max(examples.precision, _FLOAT64) * sizes):
            return weights, constant
    return None


def linear_fit(terms: Terms, values: Values) -> tuple[Float[np.ndarray, " terms"], float] | None:
    """The weights and the constant of a regression on the terms that are never NaN; None if the examples are few."""
    return _regression(_Examples(terms, values, 0.0), np.flatnonzero(~np.isnan(terms).any(axis=0)))


def _signed_sums(places: np.ndarray, length: int, terms: int) -> Float[np.ndarray, "sums terms"]:
    """The weights of every sum of so many of the terms at these places, each with either sign."""
    count = comb(len(places), length) * 2**length
    if not 0 < count <= _MOST_SUMS:
        return np.zeros((0, terms))
    chosen = np.array(list(combinations(places, length)), int).reshape(count // 2**length, length)
    signs = np.array(list(product((1.0, -1.0), repeat=length))).reshape(2**length, length)
    weights = np.zeros((len(chosen), len(signs), terms))
    np.put_along_axis(weights, np.broadcast_to(chosen[:, None], (len(chosen), *signs.shape)), signs[None], axis=2)
    return weights.reshape(count, terms)


def _surviving(
    sample: _Examples, weights: Float[np.ndarray, "sums terms"], floor: Values, has_constant: bool
) -> Float[np.ndarray, "sums terms"]:
    """The sums that may be bounds, as far as a few examples show, and which would there add to the `floor`."""
    few = np.flatnonzero(sample.values > floor)[:_SCREEN]
    if not len(few):
        return weights[:0]
    excess = sample.take(few).excess(weights)
    least = np.fmin.reduce(excess, axis=0)
    if has_constant:
        adds = np.any(excess - least < (sample.values - floor)[few, None], axis=0)
        return weights[adds & ((least >= 0) | (np.sum(excess == least, axis=0) > 1) | (not weights.any()))]
    weights = weights[(least >= 0) & np.any(excess < (sample.values - floor)[few, None], axis=0)]
    used = weights.any(axis=0)
    complete = sample.take(np.flatnonzero(~np.isnan(sample.terms[:, used]).any(axis=1) & (sample.values > floor)))
    if len(complete.values) < _SCREEN:
        return weights
    table = np.column_stack([complete.terms[:, used], complete.values])
    parts = np.array_split(np.column_stack([-weights[:, used], np.ones(len(weights))]), len(weights) // 64 + 1)
    return weights[np.concatenate([(part @ table.T).min(axis=1) == 0 for part in parts])]


def _with_bounds(
    bounds: Bounds,
    examples: _Examples,
    sample: _Examples,
    weights: Float[np.ndarray, "sums terms"],
    has_constant: bool,
    is_plain: Bool[np.ndarray, " terms"],
) -> Bounds:
    """The bounds with those of these sums that the simulations show to be edges, best first.

    A sum is an edge if values lie on it, none lies below, and no bound so far explains that. A value that is never
    below 0, or below one `is_plain` term, keeps that bound even if it never meets it.
    """
    floor = bounds.tightest(sample.terms)
    weights = _surviving(sample, weights, floor, has_constant)
    excess = sample.excess(weights)
    least = np.fmin.reduce(excess, axis=0)
    has_edge = has_constant & (np.sum(excess == least, axis=0) >= _LEAST_AT_A_CONSTANT)
    constants = np.where(has_edge, least, 0.0)
    is_simple = (np.count_nonzero(weights, axis=1) <= 1) & ~weights[:, ~is_plain].any(axis=1)
    left = np.flatnonzero(has_edge | (least == 0) | (is_simple & (least > 0)))
    while len(bounds.constants) < _MOST_BOUNDS:
        above = excess[:, left] - constants[left]
        adds = above < (sample.values - floor - sample.precision * np.abs(sample.values))[:, None]
        evidence = np.sum(adds & (above == 0), axis=0)
        counts = (evidence >= _LEAST_ATTAINED) | (is_simple[left] & adds.any(axis=0))
        if not counts.any():
            break
        best, *others = left[counts][np.argsort(-(evidence + adds.mean(axis=0))[counts], kind="stable")]
        left = np.array(others, int)
        if not np.any(examples.excess(weights[best, None]) < constants[best]):
            bounds = bounds.with_bound(weights[best], constants.item(best))
            floor = bounds.tightest(sample.terms)
    return bounds


def _lower_bounds(examples: _Examples, sample: _Examples, parameters: int, in_rows: np.ndarray) -> Bounds:
    count = examples.terms.shape[1]
    varies = np.fmax.reduce(sample.terms, axis=0) > np.fmin.reduce(sample.terms, axis=0)
    is_whole = varies & ~np.any(np.nan_to_num(sample.terms) % 1, axis=0) & (sample.precision == 0)
    bounds = Bounds.none(count)
    for length in range(_LONG_SUM + 1):
        places = np.flatnonzero(varies) if length <= _SHORT_SUM else in_rows[is_whole[in_rows]]
        sums = _signed_sums(places, length, count)
        bounds = _with_bounds(bounds, examples, sample, sums, length <= _SHORT_SUM, np.arange(count) >= parameters)
    return bounds


def _with_rule(constraints: Constraints, zeros: _Examples, term: int) -> Constraints:
    """The constraints with what holds in all these examples, in which a term is 0: a bound that is met, or a sign."""
    lower, upper = constraints.lower, constraints.negated_upper
    for weights, constant in constraints.anchors:
        if np.all(zeros.excess(weights[None]) == constant):
            lower = lower.with_bound(weights, constant, term)
            return Constraints(lower, upper.with_bound(-weights, -constant, term), constraints.precision)
    nothing = np.zeros(zeros.terms.shape[1])
    if np.all(zeros.values >= 0) and np.any(lower.tightest(zeros.terms) < 0):
        lower = lower.with_bound(nothing, 0.0, term)
    if np.all(zeros.values <= 0) and np.any(upper.tightest(zeros.terms) < 0):
        upper = upper.with_bound(nothing, 0.0, term)
    return Constraints(lower, upper, constraints.precision)


def _with_rules_for_zeros(constraints: Constraints, examples: _Examples, in_rows: np.ndarray) -> Constraints:
    """The constraints with what follows from each term's being 0, as when no one is infectious."""
    for term in in_rows[::-1]:
        zeros = examples.take(np.flatnonzero(examples.terms[:, term] == 0))
        zeros = zeros.take(np.flatnonzero(np.less(*constraints.interval(zeros.terms))))
        if len(zeros.values) >= _LEAST_ZEROS:
            constraints = _with_rule(constraints, zeros, term)
    return constraints


def find_constraints(
    terms: Terms, values: Values, parameters: int, in_rows: Int[np.ndarray, " some"], rng: np.random.Generator
) -> Constraints:
    """The constraints that hold in all these examples.

    Args:
        terms: What is known when each value is drawn. The first are the parameters.
        values: The column's.
        parameters: Their number.
        in_rows: The places of the terms that are values of a row, among which longer sums are tried.
        rng: Chooses the examples in which to look.
    """
    examples = _Examples(terms, values, _precision_of(values))
    sample = examples.take(rng.permutation(len(values))[:_SAMPLE])
    negated = (x._replace(values=-x.values) for x in (examples, sample))
    lower = _lower_bounds(examples, sample, parameters, in_rows)
    upper = _lower_bounds(*negated, parameters, in_rows)  # pyright: ignore[reportCallIssue]
    if examples.precision and np.all((values >= 0) & (values <= 1)):  # a share, which may never reach 1
        upper = upper.with_bound(np.zeros(terms.shape[1]), -1.0)
    if (identity := _identity(examples, sample)) is not None:
        lower = lower.with_bound(*identity)
        upper = upper.with_bound(-identity[0], -identity[1])
    return _with_rules_for_zeros(Constraints(lower, upper, examples.precision), examples, in_rows)
