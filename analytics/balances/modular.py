"""Arithmetic modulo a prime. Residues are held in floats, which are exact at this size."""

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray

PRIME = 2**50 - 27
_DIGITS = 14


def times(a: FloatArray, b: FloatArray) -> FloatArray:
    """The products. The quotient is guessed in floats, so that the remainder survives the integers' overflow."""
    whole = a.astype(np.int64) * b.astype(np.int64) - (a * b / PRIME).astype(np.int64) * PRIME
    return np.asarray(whole % PRIME, dtype=float)


def reciprocals(a: FloatArray) -> FloatArray:
    """The inverses of residues that are not 0, by Montgomery's trick: two share the inverse of their product."""
    if len(a) <= 4:
        return np.array([pow(int(each), -1, PRIME) for each in a], dtype=float)
    pairs = np.append(a, np.ones(len(a) % 2)).reshape(-1, 2)
    return times(pairs[:, ::-1], reciprocals(times(pairs[:, 0], pairs[:, 1]))[:, None]).ravel()[: len(a)]


def random_residues(shape: int | tuple[int, int], seed: int) -> FloatArray:
    """Seeded, so that an answer never changes from one run to the next."""
    return np.random.default_rng(seed).integers(1, PRIME, shape).astype(float)


def residues(values: FloatArray) -> FloatArray:
    """Each number as a rational. An unknown one, NaN, is given a random value.

    A short decimal is read as it was written. As binary fractions 0.3 and 0.7 do not add up to 1, and a balance that
    repeats two others would pass for a new equation.
    """
    result = np.where(values < 0, PRIME - 1.0, 1.0)
    unknown = np.isnan(values)
    other = np.flatnonzero((abs(values) != 1) & ~unknown)
    sizes, position = np.unique(abs(values[other]), return_inverse=True)
    mantissas, twos = np.frexp(sizes)
    exact = times((np.ldexp(mantissas, 53).astype(np.int64) % PRIME).astype(float), _powers(2, twos - 53))
    with np.errstate(divide="ignore"):
        tens = np.clip(np.floor(np.log10(sizes)) + 1 - _DIGITS, -22, 22).astype(np.int32)
    up, down = 10.0 ** np.maximum(-tens, 0), 10.0 ** np.maximum(tens, 0)
    digits = np.rint(sizes * up / down)
    short = (digits * down / up == sizes) & (digits < PRIME)
    exact[short] = times(digits[short], _powers(10, tens[short]))
    result[other] = times(result[other], exact[position])
    result[unknown] = random_residues(int(unknown.sum()), 0)
    return result


def parallel_classes(vectors: FloatArray) -> IntArray:
    """Number the rows that are multiples of one another, in order of their first. A row of zeros gets −1.

    The two columns must be random combinations of the true ones, so that one ratio tells the rows apart.
    """
    classes, live = np.full(len(vectors), -1, dtype=np.int32), np.flatnonzero(vectors[:, 0])
    ratios = times(vectors[live, 1], reciprocals(vectors[live, 0]))
    _, first, found = np.unique(ratios, return_index=True, return_inverse=True)
    classes[live] = np.argsort(np.argsort(first))[found]
    return classes


def _powers(base: int, exponents: IntArray) -> FloatArray:
    distinct, position = np.unique(exponents, return_inverse=True)
    return np.array([pow(base, each, PRIME) for each in distinct.tolist()], dtype=float)[position]
