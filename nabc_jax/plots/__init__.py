"""Plots. Each function draws on the Axes that it is given, or on a new pyplot one, and returns it."""

from .calibration import power_and_likelihood
from .posterior import marginal

__all__ = ["marginal", "power_and_likelihood"]
