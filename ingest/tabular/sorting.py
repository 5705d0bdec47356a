"""Sorting millions of integers, which is most of the work of reading a large graph."""

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.structure.compiled import kernel

Keys = NDArray[np.int64]

_RADIX_FROM = 200_000
_MOST_DIGIT_BITS = 12


def sort_keys(keys: Keys, index_bits: int = 0) -> Keys:
    """Sort keys that are not negative and whose lowest `index_bits` already increase. The array given is used up."""
    if len(keys) < _RADIX_FROM:
        return np.sort(keys)
    bits = max(int(keys.max()).bit_length() - index_bits, 1)
    passes = -(-bits // _MOST_DIGIT_BITS)
    width, spare = -(-bits // passes), np.empty_like(keys)
    for digit in range(passes):
        _distribute(keys, spare, index_bits + digit * width, width)
        keys, spare = spare, keys
    return keys


@kernel
def _distribute(keys: Keys, into: Keys, shift: int, width: int) -> None:
    """One stable pass of a radix sort."""
    mask, counts = (1 << width) - 1, np.zeros(1 << width, dtype=np.int64)
    for key in keys:
        counts[np.uint32(key >> shift & mask)] += 1
    places = np.cumsum(counts) - counts
    for key in keys:
        digit = np.uint32(key >> shift & mask)
        into[np.uint32(places[digit])] = key
        places[digit] += 1
