"""The least `size` at which a simulator gives every test its values."""

import math
from collections.abc import Callable

from ...errors import InputError

_MAX_SIZE = 2**31 - 1


def least_size(supply: Callable[[int], float], guess: int) -> tuple[int, bool]:
    """Search from `guess`; `supply(size)` is the least ratio of values given to values needed.

    Returns the size and whether it is enough. A host simulator really runs at each try, so steps follow the
    ratio, and a good guess costs two tries.
    """
    short, enough = 0, _MAX_SIZE + 1
    size, stride, first_seen = guess, 1, {}
    while enough - short > 1:
        try:
            ratio = supply(size)
        except InputError:
            if enough > _MAX_SIZE:
                raise
            ratio = 0.0  # a simulator need not work at sizes below one that is enough
        aim = math.ceil(size / ratio) if ratio > 0 else 2 * size
        if ratio >= 1:
            enough, size = size, max(min(aim, size - stride), 1)
        elif enough > _MAX_SIZE and size >= 4 * first_seen.setdefault(ratio, size) + (64 if ratio else 4096):
            return first_seen[ratio], False
        else:
            short, size = size, min(max(aim, size + stride), _MAX_SIZE)
        stride *= 2
        if not short < size < enough:
            size = (short + enough) // 2
    if enough > _MAX_SIZE:
        return short, False
    # Values that are enough at size 1 do not grow with it, so the size should stay that of the data.
    return (max(guess, 1) if enough == 1 else enough), True
