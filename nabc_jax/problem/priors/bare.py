"""A numpyro distribution without the wrappers that only give it a shape."""

from typing import cast

import numpyro.distributions as dist
from numpyro.distributions.constraints import Constraint

from ...user_types import UserLaw


def bare_support(law: dist.Distribution) -> Constraint:
    """The support of one entry, or of one whole vector or matrix if its entries constrain each other."""
    support = law.support
    while (base := getattr(support, "base_constraint", None)) is not None:
        support = base
    return cast(Constraint, support)


def bare_law(law: UserLaw) -> UserLaw:
    """The law without the wrappers that only give it a shape."""
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    return law
