"""The paper's model of influenza A (H3N2): seasonal epidemics in a sink population, seeded from a source.

The paper leaves several things open. These conventions are ours.

- Travellers stay one day, so `travellers` / 365 are in the sink at any time, infectious as often as people in the
  source.
- Transmission is `R0` / `infectious_days`, times a sine that peaks at the turn of the year.
- A year has 52 weeks of 28 steps. A person leaves a compartment with probability rate * step; 1 - exp(-rate * step)
  would lengthen the short stages, and so inflate R0. Deaths and the loss of immunity are drawn once a week. Counts are
  whole and conserved, and weekly reports are Poisson.
- Both populations start at their unforced endemic state, and 20 seasons are dropped.
- The tests need more seasons than were observed, so a simulation runs through the observed years' demography forwards
  and backwards in turn. The sink is rescaled each summer.
"""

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
