"""A simulator's own copy of its covariates. Workers load this, so it imports no JAX."""

from collections.abc import Callable
from copy import copy
from functools import update_wrapper
from typing import Any


def _copied(covariates: Any) -> Any:
    if isinstance(covariates, dict):
        return {name: _copied(column) for name, column in covariates.items()}
    is_labelled = hasattr(covariates, "isel") or hasattr(covariates, "iloc")  # whose plain copy shares its values
    return covariates.copy(deep=True) if is_labelled else copy(covariates)


class OwnCovariates:
    """A simulator that may change its covariates in place, since each call gets a copy."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if "covariates" in named:
            named["covariates"] = _copied(named["covariates"])
        return self.function(*arguments, **named)
