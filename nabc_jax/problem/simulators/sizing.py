"""The least `size` at which a simulator gives every test its values."""

import math
from collections.abc import Callable

from ...errors import InputError

_MAX_SIZE = 2**31 - 1  # the largest int32
# The supply is taken not to grow with the size once it has stayed the same up to so many times a size, plus a margin.
# The margin is wider while there are no values at all, as rare events may need a large size to give any.
_STALLED_GROWTH = 4
_STALLED_MARGIN = 64
_EMPTY_MARGIN = 4096


def stalled_size(size: int, is_empty: bool = False) -> int:
    """The size by which a supply that grows at all should have grown from what it is at this one."""
    return _STALLED_GROWTH * size + (_EMPTY_MARGIN if is_empty else _STALLED_MARGIN)


def least_size(supply: Callable[[int], float], guess: int) -> tuple[int, bool]:
    """Search for the least size that is enough, from `guess`.

    `supply(size)` is the least ratio of values given to values needed.
    Returns the size and whether it is enough. A host simulator really runs at each try, so steps follow the
    ratio, and a good guess costs two tries.
    """
    short = 0  # the largest size known to give too few
    enough = _MAX_SIZE + 1  # the least size known to give enough
    size = guess
    stride = 1
    first_seen: dict[float, int] = {}  # the size at which each ratio first came
    while enough - short > 1:
        try:
            ratio = supply(size)
        except InputError:
            if enough > _MAX_SIZE:
                raise
            ratio = 0.0  # a simulator need not work at sizes below one that is enough
        aim = math.ceil(size / ratio) if ratio > 0 else 2 * size
        if ratio >= 1:
            enough = size
            size = max(min(aim, size - stride), 1)
        elif enough > _MAX_SIZE and size >= stalled_size(first_seen.setdefault(ratio, size), not ratio):
            return first_seen[ratio], False
        else:
            short = size
            size = min(max(aim, size + stride), _MAX_SIZE)
        stride *= 2
        if not short < size < enough:
            size = (short + enough) // 2
    if enough > _MAX_SIZE:
        return short, False
    # Values that are enough at size 1 do not grow with it, so the size should stay that of the data.
    return (max(guess, 1) if enough == 1 else enough), True
