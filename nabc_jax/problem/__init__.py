"""A problem: its prior, its observed data, and the size that its simulator is asked for."""

from .problem import Problem

__all__ = ["Problem"]
