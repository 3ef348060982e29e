"""The limits on a file of typed columns, which its metadata can show before anything is unpacked."""

from pathlib import Path

from ..errors import InputError
from .decoding import MAX_BYTES, MAX_LINES
from .grid import MAX_COLUMNS


def require_small(path: Path, rows: int, columns: int, size: int) -> None:
    """Refuse a table with too many rows or columns, or whose `size` in bytes, once unpacked, is too great."""
    if rows > MAX_LINES or columns > MAX_COLUMNS:
        raise InputError(f"{path} is over the limit of {MAX_LINES:,} rows or {MAX_COLUMNS:,} columns, so save fewer.")
    if size > MAX_BYTES:
        raise InputError(f"{path} unpacks to over the limit of {MAX_BYTES / 1e9:g} GB, so save only what you need.")
