"""Names for the objects that users hand in, whose types the package cannot know."""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

UserData: TypeAlias = Any
"""Data as a user gives them, or as their simulator or extractor returns them.

An array, a number, a pandas, polars or xarray object, or any dict, list or tuple of those. None of the three libraries
is imported, so their types cannot be named.
"""

UserColumn: TypeAlias = Any
"""One array, column or variable of `UserData`, or a pandas index. It may hold numbers, text or dates."""

UserLaw: TypeAlias = Any
"""An entry of a user's prior, of a class that only inspection shows: of numpyro or SciPy, a function, or a mistake."""

UserSimulator: TypeAlias = Any
"""What a user gave a problem as `simulate`, before its kind is known."""

UserFunction: TypeAlias = Callable[..., Any]
"""A user's simulator or extractor, whose arguments are found by inspection."""

Path: TypeAlias = tuple[Hashable, ...]
"""The keys, column names and positions that lead to one part of some data."""
