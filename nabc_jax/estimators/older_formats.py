"""Learnt likelihoods as files of older formats hold them: the same arrays, of which a few had other names."""

import numpy as np
from jaxtyping import PyTree

# Each old name is known by a field that only its record has.
_RENAMED = {
    "anchor": {"piles": "point_masses"},
    "by_length": {"spread": "knots"},
    "soft": {"doubt": "standard_error"},
    "reach": {"straight": "linear", "bend": "quadratic"},
}


def with_present_names(tree: PyTree) -> PyTree:
    """The plain tree of a likelihood of rows or of statistics, with the fields that its classes now have."""
    if isinstance(tree, list):
        return [with_present_names(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    names = next((names for field, names in _RENAMED.items() if field in tree), {})
    record = {names.get(name, name): with_present_names(item) for name, item in tree.items()}
    if "given" in record and np.isnan(record["given"]).all():
        record["given"] = record["given"][:0]
    return record
