"""Calls of a host simulator that have finished, and that the run's state does not count yet.

A state takes in whole batches, and some methods take them only in order. With slow calls a batch may last hours, so
a checkpoint keeps these calls beside the state, and the resumed run looks them up in the place of making them again.
"""

import hashlib
from collections import defaultdict

import jax
import numpy as np
from jaxtyping import PyTree

from ..host.calls import Call, Status


def _key(call: Call) -> bytes:
    """A digest of all that decides a call's outcome."""
    theta = sorted((name, np.asarray(value).tolist()) for name, value in call.theta.items())
    return hashlib.blake2b(repr((call.seed, call.size, theta)).encode(), digest_size=16).digest()


def _is_plain(part: PyTree) -> bool:
    """Whether a file gives this back as it is."""
    if type(part) in (dict, list, tuple):
        return all(map(_is_plain, part.values() if isinstance(part, dict) else part))
    return part is None or (isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "biuf")


class Journal:
    """Each call is kept with its part: what was measured of it, or the `Status` of its failure.

    One thread may call `stored` while another adds calls.
    """

    def __init__(self) -> None:
        self.changes = 0  # calls added so far
        self._earlier: dict[bytes, PyTree] = {}  # from a checkpoint
        self._recent: list[tuple[Call, PyTree]] = []
        self._spent = 0  # so many of the recent belong to batches that were handed over whole

    def __bool__(self) -> bool:
        return bool(self._earlier or self._recent)

    def add(self, call: Call, part: PyTree) -> None:
        """Keep a call that has just finished."""
        self._recent.append((call, part))
        self.changes += 1

    def take(self, calls: list[Call]) -> list[PyTree] | None:
        """The parts of these calls, if an earlier run finished them all."""
        if not self._earlier or not all(key in self._earlier for key in map(_key, calls)):
            return None
        parts = [self._earlier[_key(call)] for call in calls]
        self._recent += zip(calls, parts, strict=True)
        for call in calls:
            self._earlier.pop(_key(call), None)
        return parts

    def handed_over(self) -> None:
        """A batch has ended with no error, so the next state will count its calls."""
        self._spent = len(self._recent)

    def counted(self) -> None:
        """There is a new state: forget the calls that it counts."""
        self._recent, self._spent = self._recent[self._spent :], 0

    def stored(self) -> list[dict[str, PyTree]]:
        """For a file: groups of calls whose parts have one form, each with its `keys`, and a `status` or `parts`."""
        earlier, groups = self._earlier.copy(), defaultdict(dict)
        for key, part in (earlier | {_key(call): part for call, part in self._recent[:]}).items():
            if isinstance(part, Status):
                groups[part][key] = part
            elif _is_plain(part):
                leaves, form = jax.tree.flatten(part)
                groups[form, *((leaf.shape, leaf.dtype) for leaf in leaves)][key] = part
        return [
            {"keys": np.frombuffer(b"".join(parts), np.uint8).reshape(len(parts), -1)}
            | (
                {"status": int(kind)}
                if isinstance(kind, Status)
                else {"parts": jax.tree.map(lambda *leaves: np.stack(leaves), *parts.values())}
            )
            for kind, parts in groups.items()
        ]

    def restore(self, groups: list[dict[str, PyTree]]) -> None:
        """Take up what `stored` gave."""
        for group in groups:
            for row, key in enumerate(group["keys"]):
                self._earlier[key.tobytes()] = (
                    Status(group["status"])
                    if "status" in group
                    else jax.tree.map(lambda leaf, row=row: leaf[row, ...], group["parts"])
                )
