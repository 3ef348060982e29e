"""Plots. Each function draws on the Axes that it is given, or on a new pyplot one, and returns it."""

from .calibration import power_and_likelihood
from .checks import predictive, ranks
from .fitted import predictions
from .future import forecast
from .groups import forest
from .link import level_sets
from .narrowing import search
from .observations import data
from .page import report
from .paths import latent, scenarios
from .percentiles import visual_predictive_check
from .posterior import marginal, pair, trace
from .progress import rounds
from .recovery import coverage, recovery
from .row_residuals import residuals
from .values import p_values, qq

__all__ = [
    "coverage",
    "data",
    "forecast",
    "forest",
    "latent",
    "level_sets",
    "marginal",
    "p_values",
    "pair",
    "power_and_likelihood",
    "predictions",
    "predictive",
    "qq",
    "ranks",
    "recovery",
    "report",
    "residuals",
    "rounds",
    "scenarios",
    "search",
    "trace",
    "visual_predictive_check",
]
