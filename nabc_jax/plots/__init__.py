"""Plots. Each function draws on the Axes that it is given, or on a new pyplot one, and returns it."""

from .calibration import power_and_likelihood
from .checks import predictive, ranks
from .link import level_sets
from .page import report
from .posterior import marginal, pair, trace
from .values import p_values, qq

__all__ = [
    "level_sets",
    "marginal",
    "p_values",
    "pair",
    "power_and_likelihood",
    "predictive",
    "qq",
    "ranks",
    "report",
    "trace",
]
