"""The discrete Lyapunov equation X = Φ X Φᵀ + C, by Smith's doubling.

Doubling is all matrix products, which makes it several times faster than a Schur method. It proves on the way that Φ
is stable, keeps X positive semidefinite, and the same squares of Φ serve the adjoint equation.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from reobserve.analytics.arrays import FloatArray

# 2³⁴ steps are enough for a spectral radius of 1 − 10⁻⁹.
_MOST_SQUARES = 35


class Unstable(ArithmeticError):
    """The powers of a matrix do not die out."""


def squares(matrix: FloatArray, negligible: float = 1e-16) -> Iterator[FloatArray]:
    """Φ, Φ², Φ⁴ and so on until the squared norm is negligible. Raises `Unstable` if it never is."""
    for _ in range(_MOST_SQUARES):
        size = np.vdot(matrix, matrix)
        if size < negligible:
            return
        if not size < 1e60:
            break
        yield matrix
        matrix = matrix @ matrix
    raise Unstable


def accumulated(powers: Iterable[FloatArray], C: FloatArray) -> FloatArray:
    """X = Σ Φᵏ C Φᵏᵀ, from the `squares` of Φ."""
    X = C.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for power in powers:
            X += power @ X @ power.T
    return X
