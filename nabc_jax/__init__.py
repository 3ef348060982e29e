"""Bayesian inference for simulators, in JAX.

Describe a fit with `Problem`. `indirect` then learns its likelihood from simulations. `rejection`, `smc` and `mcmc` use
the calibrated tests of ABC* (Ratmann et al., arXiv:1305.4283).

Names load on first use, so that `nabc --help` and the workers of a host simulator need not import JAX.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import Moved

__version__ = "0.1.0"

sys.meta_path.append(Moved())

if TYPE_CHECKING:
    from .api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    if name == "__all__" or not name.startswith("_"):
        api = import_module(".api", __name__)
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*import_module(".api", __name__).__all__, *_SUBPACKAGES])


_SUBPACKAGES = ("diagnostics", "extract", "models", "plots", "random")
