"""Array types. Indices are 32-bit throughout, which halves the memory that the graph kernels walk."""

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.int32]
FloatArray = NDArray[np.float64]
TextArray = NDArray[np.str_]


def indices(mask: BoolArray) -> IntArray:
    """The positions that a mask marks."""
    return np.flatnonzero(mask).astype(np.int32)


def marked(size: int, positions: IntArray) -> BoolArray:
    """The mask that marks the given positions."""
    mask = np.zeros(size, dtype=bool)
    mask[positions] = True
    return mask
