"""The discrete Lyapunov equation X = Φ X Φᵀ + C, by Smith's doubling.

Doubling is all matrix products, which makes it several times faster than a Schur method. It proves on the way that Φ
is stable, keeps X positive semidefinite, and the same squares of Φ serve the adjoint equation.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from reobserve.analytics.arrays import FloatArray

# 2³⁴ steps are enough for a spectral radius of 1 − 10⁻⁹.
_MOST_SQUARES = 35
# The fewest rows of a triangle that are multiplied at once.
_STRIP = 96


class Unstable(ArithmeticError):
    """The powers of a matrix do not die out."""


def squares(matrix: FloatArray, negligible: float = 1e-16) -> Iterator[FloatArray]:
    """Repeated squaring: Φ, Φ², Φ⁴ and so on until the squared norm is negligible. Raises `Unstable` if it never is."""
    for _ in range(_MOST_SQUARES):
        size = np.vdot(matrix, matrix)
        if size < negligible:
            return
        if not size < 1e60:
            break
        yield matrix
        matrix = matrix @ matrix
    raise Unstable


def solve_lyapunov(powers: Iterable[FloatArray], C: FloatArray) -> FloatArray:
    """Solve the discrete Lyapunov equation X = Φ X Φᵀ + C by Smith's doubling, given the `squares` of Φ.

    C must be symmetric.

    >>> solve_lyapunov(squares(np.array([[0.5]])), np.array([[3.0]])).round(6)
    array([[4.]])
    """
    X = C.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for power in powers:
            X += congruence(power, X)
    return X


def congruence(step: FloatArray, P: FloatArray) -> FloatArray:
    """Φ P Φᵀ for a symmetric P. Of a large one, only one triangle is multiplied out."""
    half, width = step @ P, max(_STRIP, len(P) // 8 + 1)
    if len(P) < 2 * _STRIP:
        return half @ step.T
    result = np.empty_like(half)
    for start in range(0, len(P), width):
        strip = step[start : start + width] @ half[start:].T
        result[start:, start : start + width], result[start : start + width, start:] = strip.T, strip
    return result
