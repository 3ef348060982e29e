"""The built-in models. Each is a module that defines `MODEL`, and loads on first use."""

from importlib import import_module
from types import ModuleType

NAMES = ("exponential",)


def __getattr__(name: str) -> ModuleType:
    if name in NAMES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
