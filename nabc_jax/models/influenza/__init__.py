"""The paper's model of influenza A (H3N2): seasonal epidemics in a sink population, seeded from a source."""

from .command import MODEL
from .demography import Demography
from .equations import deterministic
from .parameters import THETA0, prior
from .seasons import by_season
from .stochastic import simulate
from .values import standard_summaries, summaries, summary_values

__all__ = [
    "MODEL",
    "THETA0",
    "Demography",
    "by_season",
    "deterministic",
    "prior",
    "simulate",
    "standard_summaries",
    "summaries",
    "summary_values",
]
