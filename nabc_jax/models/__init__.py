"""The built-in models. Each is a module that defines `MODEL`, and loads on first use."""

from importlib import import_module
from typing import Any

NAMES = ("exponential", "normal", "ma1", "sir", "influenza")


def __getattr__(name: str) -> Any:
    if name == "exact_posterior":
        return import_module(".exact", __name__).exact_posterior
    if name in NAMES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
