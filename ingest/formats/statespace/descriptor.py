"""A descriptor model E dx/dt = A x + B u as an explicit one. A singular E is accepted where the model has index 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, issparse, vstack

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError

MAX_COUPLED_STATES = 4_000

_EPSILON = np.finfo(float).eps
_WORST_CONDITION = 1e14


@dataclass(frozen=True, eq=False)
class Explicit:
    """dz/dt = A z + B u, where z holds the states at the positions `kept`, and x = `expansion` z + `direct` u.

    B is None where the inputs' derivatives would act too.
    """

    A: Any
    B: Any
    kept: IntArray
    expansion: csr_array
    direct: csr_array


class _SingularError(Exception):
    pass


def explicit(A: Any, E: Any, B: csr_array) -> Explicit:
    """E⁻¹A, after eliminating any algebraic states. If A or E is complex so is the result, which makes it a pattern."""
    count = B.shape[0]
    if np.shape(E) != (count, count) and (count, np.size(E)) != (1, 1):
        raise InputError(f"E is {' × '.join(map(str, np.shape(E)))}, but A is {count} × {count}.")
    if (E if issparse(E) else np.asarray(E)).dtype.kind not in "biufc":
        raise InputError("E must be a matrix of numbers.")
    kind = complex if np.iscomplexobj(A) or np.iscomplexobj(E) else float
    is_pattern = getattr(A, "dtype", None) == np.bool_
    A, E = (csr_array(matrix if issparse(matrix) else np.atleast_2d(matrix), dtype=kind) for matrix in (A, E))
    E.eliminate_zeros()
    if not np.isfinite(E.data).all():
        raise InputError("E holds a NaN or an infinity. Weights must be finite.")
    everything = np.arange(count, dtype=np.int32), eye_array(count, format="csr"), csr_array(B.shape)
    if is_pattern:
        if not E.nnz == np.count_nonzero(E.diagonal()) == count:
            raise InputError("A has no weights, so E⁻¹A cannot be formed. Give A with its weights.")
        return Explicit(A != 0, None, *everything)
    both = csr_array(hstack([A, B]))
    try:
        solved = csr_array(_divided(E, both))
        return Explicit(solved[:, :count], solved[:, count:], *everything)
    except _SingularError:
        pass
    try:
        return _eliminated(both, E)
    except _SingularError as error:
        raise InputError(
            "E is singular, and the algebraic states cannot be solved for: the model's index is above 1, "
            "or it has no unique solution. Reduce its index first."
        ) from error


def _eliminated(A: csr_array, E: csr_array) -> Explicit:
    """With L E = 0, the constraints L A x = 0 give the algebraic states from the others, which keep their meaning.

    Here and below, A has the columns of B after its own.
    """
    from scipy.linalg import qr, svd

    count = A.shape[0]
    if not E.nnz:
        raise InputError("E is zero, so the model has no dynamics.")
    rows, columns = np.flatnonzero(np.diff(E.indptr)), np.unique(E.indices)
    if len(rows) == len(columns):
        try:
            return _reduced(A, E, A[np.setdiff1d(np.arange(count), rows)], rows, columns)
        except _SingularError:
            pass
    # The model is not semi-explicit, as with a capacitor between two nodes, so the rank has to be found.
    _check_dense(count)
    by_row, by_column = _scales(E)
    scaled = (diags_array(by_row) @ E @ diags_array(by_column)).toarray()
    left, sizes, _ = svd(scaled)
    rank = int(np.count_nonzero(sizes > count * sizes[0] / _WORST_CONDITION))
    null = left[:, rank:].conj().T
    null[abs(null) < 100 * count * _EPSILON] = 0
    constraints = cancelling_product(csr_array(null * by_row), A)
    rows = np.sort(qr(scaled.T, mode="r", pivoting=True)[1][:rank])
    # A state with no derivative is the first choice for an algebraic one.
    preference = by_column * np.where(np.isin(np.arange(count), columns), 1e-6, 1)
    algebraic = qr(constraints[:, :count].toarray() * preference, mode="r", pivoting=True)[1][: count - rank]
    return _reduced(A, E, constraints, rows, np.setdiff1d(np.arange(count), algebraic))


def _reduced(A: csr_array, E: csr_array, constraints: csr_array, rows: Any, kept: Any) -> Explicit:
    algebraic = np.setdiff1d(np.arange(A.shape[0]), kept)
    if not len(algebraic):
        raise _SingularError
    count, size, known = A.shape[0], len(kept), np.append(kept, np.arange(*A.shape))
    solved = -csr_array(_divided(constraints[:, algebraic], constraints[:, known]))
    whole = csr_array(vstack([eye_array(len(known)), solved]))[np.argsort(np.append(known, algebraic))]
    expansion, direct = whole[:count, :size], whole[:count, size:]
    reduced = csr_array(_divided(cancelling_product(E[rows], expansion), cancelling_product(A[rows], whole)))
    B = None if cancelling_product(E, direct).nnz else reduced[:, size:]
    return Explicit(reduced[:, :size], B, kept.astype(np.int32), expansion, direct)


def cancelling_product(left: csr_array, right: csr_array) -> csr_array:
    """A product without the entries that are only what rounding left of a sum that cancels."""
    product = csr_array(left @ right)
    product = csr_array(product.multiply(abs(product) > 64 * _EPSILON * (abs(left) @ abs(right))))
    product.eliminate_zeros()
    return product


def _divided(E: csr_array, A: csr_array) -> Any:
    count = E.shape[0]
    if not (np.diff(E.indptr).all() and np.bincount(E.indices, minlength=count).all()):
        raise _SingularError
    if E.nnz == np.count_nonzero(E.diagonal()):
        return diags_array(1 / E.diagonal()) @ A
    _check_dense(count)
    rows, columns = _scales(E)
    scaled, right = diags_array(rows) @ E @ diags_array(columns), diags_array(rows) @ A
    try:
        inverse = np.linalg.inv(scaled.toarray())
    except np.linalg.LinAlgError as error:
        raise _SingularError from error
    if not np.linalg.norm(inverse, 1) * abs(scaled).sum(axis=0).max() < _WORST_CONDITION:
        raise _SingularError
    _check_dense(A.shape[1] * count // (2 * MAX_COUPLED_STATES))
    X = inverse @ right
    # An entry within its own error bound is a zero that rounding filled in, and would be a false edge.
    residual = abs(right - scaled @ X) + 8 * _EPSILON * (abs(scaled) @ abs(X) + abs(right))
    X[abs(X) <= 2 * abs(inverse) @ residual] = 0
    return np.asarray(columns[:, None] * X)


def _scales(E: csr_array) -> tuple[FloatArray, FloatArray]:
    """Factors for rows and columns that keep the units of the equations out of the test for singularity."""
    most = abs(E).max(axis=1).toarray().ravel()
    rows = 1 / np.where(most > 0, most, 1)
    most = abs(diags_array(rows) @ E).max(axis=0).toarray().ravel()
    return rows, 1 / np.where(most > 0, most, 1)


def _check_dense(count: int) -> None:
    if count > MAX_COUPLED_STATES:
        raise InputError(
            f"E is not diagonal or is singular, so the explicit model is dense, and the limit for that is "
            f"{MAX_COUPLED_STATES:,} states, not {count:,}. Lump E onto its diagonal, or reduce the model."
        )
