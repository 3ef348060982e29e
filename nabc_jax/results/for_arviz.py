"""What a result's file holds for ArviZ beside the draws: the data, predictions of them, and each row's term.

Booleans become 8-bit integers, and a sampler without chains gives one. A missing row, or one that every simulation
shares, has no term in `log_likelihood`. `posterior_predictive` is absent for methods other than `indirect`, for learnt
statistics, where the number of rows varies, and for a series of over about 500 values.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..data.factors import for_each_group
from ..estimators.drawing import draw_rows, draw_statistics
from ..estimators.parameters import flatten_parameters
from .emulator import Emulator
from .record import Arrays, ResultRecord

_MOST_TERMS = 25_000_000  # of rows at draws that a file holds, which take 100 MB
_MOST_CELLS = 2_000_000  # network evaluations for the predictions. A row that looks back costs a pass over its table.
_FEWEST_PREDICTIONS = 8
_MOST_PROGRAMS = 4  # lengths of groups that are each compiled


class Variables(NamedTuple):
    """One group of the file. Each variable's first axis after any draws has the `row_labels`, if there are any."""

    arrays: Arrays
    row_labels: list[str] | None = None


class ForArviZ(NamedTuple):
    """The groups of the file. One with no arrays is left out."""

    observed_data: Variables
    posterior_predictive: Variables = Variables({})
    log_likelihood: Variables = Variables({})


def _by_name(tree: PyTree) -> Arrays:
    return {
        jax.tree_util.keystr(keys, simple=True, separator="."): np.asarray(leaf)
        for keys, leaf in jax.tree_util.tree_leaves_with_path(tree)
        if not isinstance(leaf, str)
    }


def _predicted_rows(result: ResultRecord, emulator: Emulator) -> Float[np.ndarray, "draws rows columns"] | None:
    """Data sets from the learnt law, with the groups end to end: at every draw, or at as many as are cheap."""
    likelihood = emulator.storable().rows
    if likelihood is None or not likelihood.model.members or likelihood.model.context.by_length:
        return None
    data = emulator.data_sets
    passes = 1 if likelihood.model.context.is_independent else data.lengths
    lengths = (
        data.lengths if len(set(data.lengths)) <= _MOST_PROGRAMS else 2 ** np.ceil(np.log2(data.lengths)).astype(int)
    )
    count = min(len(result.weights), _MOST_CELLS // max(int(np.sum(lengths * passes)) * data.rows.shape[2], 1))
    if count < min(_FEWEST_PREDICTIONS, len(result.weights)):
        return None
    picks = np.linspace(0, len(result.weights) - 1, count).round().astype(int)
    of_groups = for_each_group(result.info.get("groups"), {name: x[picks] for name, x in result.samples.items()})
    rng = np.random.default_rng(0)
    parts = []
    for group, length in enumerate(data.lengths):
        theta = {name: x[:, group] for name, x in of_groups.items()}
        parameters = flatten_parameters(emulator.shapes, theta)
        parts.append(
            draw_rows(likelihood, parameters, data.covariates[None, group, :length], rng, capacity=lengths[group])
        )
    return np.concatenate(parts, axis=1)


def _of_rows(result: ResultRecord, emulator: Emulator) -> ForArviZ:
    record = result.info["rows"]
    data = emulator.data_sets
    order = result.row_order
    observed = data.rows[data.inside][order]
    fitted = np.array(record["labels"] or [], str)
    labels = fitted[record.get("positions", slice(None))] if len(fitted) else np.arange(len(order)).astype(str)
    terms = result.log_likelihood if len(order) * len(result.weights) <= _MOST_TERMS else None
    has_term = np.zeros(len(order), bool) if terms is None else np.any(terms != 0, axis=0)
    is_seen = has_term | ~np.isnan(observed).all(axis=1)

    def variables(table: np.ndarray) -> Variables:
        columns = np.moveaxis(table[..., is_seen, :], -1, 0)
        return Variables(dict(zip(record["columns"], columns, strict=True)), labels[is_seen].tolist())

    predicted = _predicted_rows(result, emulator)
    return ForArviZ(
        variables(observed),
        Variables({}) if predicted is None else variables(predicted[:, order]),
        Variables({})
        if terms is None
        else Variables({"rows": terms[:, has_term].astype(np.float32)}, labels[has_term].tolist()),
    )


def _predicted_statistics(result: ResultRecord) -> Arrays:
    """The statistics at each draw, if their own law was learnt."""
    emulator = result.emulator and result.emulator.storable()
    law = emulator and emulator.likelihood.statistics
    if not emulator or not law or law.reducer or law.projection or not law.used.all():
        return {}
    if not all(member.weights for member in law.members):  # it had a density of the user's own
        return {}
    parameters = flatten_parameters(emulator.shapes, result.samples)
    return dict.fromkeys(result.tests, draw_statistics(law, parameters, np.random.default_rng(0)))


def for_arviz(result: ResultRecord) -> ForArviZ:
    """The groups of a result's file."""
    emulator = result.emulator
    has_rows = emulator is not None and emulator.data is not None and "rows" in result.info
    if emulator and has_rows and result.info["rows"]["kind"] != "statistics" and emulator.data_sets.lengths.sum():
        return _of_rows(result, emulator)
    observed = _by_name({name: test.observed for name, test in result.tests.items()})
    data = {name + "'" * (name in observed): x for name, x in _by_name(result.info.get("data", {})).items()}
    terms = result.log_likelihood
    return ForArviZ(
        Variables(observed | data),
        Variables({} if has_rows else _predicted_statistics(result)),
        Variables({} if terms is None else {"rows": terms.astype(np.float32)}),
    )
