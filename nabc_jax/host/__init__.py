"""Simulators that are not written in JAX. Workers import this folder, so it must not import JAX."""

from .simulator import HostSimulator

__all__ = ["HostSimulator"]
