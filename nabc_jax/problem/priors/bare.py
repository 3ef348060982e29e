"""A numpyro distribution without the wrappers that only give it a shape."""

from typing import Any

import numpyro.distributions as dist


def bare_support(law: dist.Distribution) -> Any:
    """The support of one entry, or of one whole vector or matrix if its entries constrain each other."""
    support: Any = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def bare_law(law: Any) -> Any:
    """The law without the wrappers that only give it a shape."""
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    return law
