"""Sparse Gaussian elimination. A small matrix is left to NumPy, since loading SciPy's solvers takes longer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import IntArray, marked
from reobserve.analytics.structure.contractions import underdetermined_part

SMALL = 60


@dataclass(frozen=True, eq=False)
class _Dense:
    """As much of SuperLU's interface as is used."""

    matrix: Any

    @property
    def perm_c(self) -> IntArray:
        return np.arange(len(self.matrix), dtype=np.int32)

    def solve(self, sides: Any, trans: str = "N") -> Any:
        return np.linalg.solve(self.matrix.T if trans == "T" else self.matrix, sides)


def factorise(matrix: Any, pivoting: float = 1e-3, order: str = "NATURAL") -> Any:
    """What solves systems with this matrix. Raises `np.linalg.LinAlgError` if it is singular."""
    if matrix.shape[0] > SMALL:
        return sparse_lu(matrix, pivoting, order)
    dense = matrix.toarray()
    if not (np.linalg.slogdet(dense)[0] and np.linalg.slogdet(dense.T)[0]):
        raise np.linalg.LinAlgError("the matrix is singular")
    return _Dense(dense)


def sparse_lu(matrix: Any, pivoting: float, order: str = "NATURAL") -> Any:
    """SuperLU's factors, which keep to the diagonal unless it is below the share `pivoting` of its column."""
    from scipy.sparse.linalg import splu

    # On a matrix that is singular by its pattern alone, SuperLU reads outside its arrays and can end the process.
    rows = csr_array(matrix)
    pattern = csr_array((rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape)
    if not rows.diagonal().all() and underdetermined_part(pattern).unmatched:
        raise np.linalg.LinAlgError("the matrix is structurally singular")
    try:
        return splu(matrix.tocsc(), order, diag_pivot_thresh=pivoting, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def pinned(matrix: Any, equations: IntArray, states: IntArray) -> csr_array:
    """The matrix with each of those equations replaced by one that gives the value of a state."""
    entries = matrix.tocoo()
    keep = ~marked(matrix.shape[0], equations)[entries.row]
    places = np.append(entries.row[keep], equations), np.append(entries.col[keep], states)
    return csr_array((np.append(entries.data[keep], np.ones(len(states))), places), shape=matrix.shape)
