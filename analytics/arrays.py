"""Array types. Indices are 32-bit throughout, which halves the memory that the graph kernels walk."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.int32]
FloatArray = NDArray[np.float64]
TextArray = NDArray[np.str_]

NO_STATES = np.zeros(0, dtype=np.int32)


def indices(mask: BoolArray) -> IntArray:
    """The positions that a mask marks."""
    return np.flatnonzero(mask).astype(np.int32)


def marked(size: int, positions: IntArray) -> BoolArray:
    """The mask that marks the given positions."""
    mask = np.zeros(size, dtype=bool)
    mask[positions] = True
    return mask


def numbering(size: int, kept: IntArray) -> IntArray:
    """The position of each of `size` items among those kept, or −1."""
    renumber = np.full(size, -1, dtype=np.int32)
    renumber[kept] = np.arange(len(kept), dtype=np.int32)
    return renumber


def flushed(array: NDArray[Any], below: float = 1e-100) -> NDArray[Any]:
    """The array itself, with its vanishing entries set to 0.

    Their products would become denormal, which slows a processor a hundredfold.
    """
    array[np.abs(array) < below] = 0
    return array
