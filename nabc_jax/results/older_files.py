"""Emulators as older formats of result files hold them."""

from typing import Any

_OWN = ("shapes", "labels", "observed")


def upgraded(emulator: dict[str, Any] | None) -> dict[str, Any] | None:
    """In format 2, an emulator was always of statistics, and held the fields of their likelihood beside its own."""
    if emulator is None or "statistics" in emulator:
        return emulator
    return {name: emulator[name] for name in _OWN} | {
        "statistics": {k: x for k, x in emulator.items() if k not in _OWN}
    }
