"""Typed records to and from the plain trees that files hold. A file names no class: the reader gives the type."""

from dataclasses import fields, is_dataclass
from enum import Enum
from types import NoneType, UnionType
from typing import get_args, get_origin, get_type_hints

from jaxtyping import PyTree


def to_plain(value: PyTree) -> PyTree:
    """Dataclasses become dicts of their fields, in lists too, and members of an enumeration their values."""
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    return value.value if isinstance(value, Enum) else value


def from_plain(kind: object, plain: PyTree) -> PyTree:
    """The inverse of `to_plain`, by the annotations of `kind`. A field that is left out takes its default."""
    if plain is None:
        return None
    if get_origin(kind) is UnionType:
        return from_plain(next(option for option in get_args(kind) if option is not NoneType), plain)
    if get_origin(kind) is list:
        return [from_plain(get_args(kind)[0], item) for item in plain]
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: from_plain(hints[name], item) for name, item in plain.items()})
    return kind(plain) if isinstance(kind, type) and issubclass(kind, Enum) else plain
