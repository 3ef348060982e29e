"""The prior that each `Likelihood` last met. One often serves many data sets under it, so it should compile once."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ..priors.prior import Entry, Prior

Programs = dict[Hashable, object]


class LastPrior(NamedTuple):
    """A prior, the entries that it was made from, and what was compiled for it."""

    entries: dict[str, Entry]
    prior: Prior
    programs: Programs

    def has(self, entries: Mapping[str, Entry]) -> bool:
        """Whether its entries are these very objects, in this order."""
        return list(self.entries) == list(entries) and all(self.entries[name] is entries[name] for name in entries)


LAST_PRIORS: WeakKeyDictionary[object, LastPrior] = WeakKeyDictionary()
