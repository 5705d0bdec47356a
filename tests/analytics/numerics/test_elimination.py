import numpy as np
import pytest
from scipy.sparse import csr_array

from reobserve.analytics.numerics.elimination import sparse_lu


def test_a_structurally_singular_matrix_never_reaches_superlu(monkeypatch):
    swap = csr_array([[0, 2.0], [4, 0]])
    assert sparse_lu(swap, 1e-3).solve(np.ones(2)).tolist() == [0.25, 0.5]
    monkeypatch.setattr("scipy.sparse.linalg.splu", lambda *_, **__: pytest.fail("SuperLU may crash on this"))
    with pytest.raises(np.linalg.LinAlgError, match="structurally singular"):
        sparse_lu(csr_array([[0, 1.0, 1], [1, 0, 0], [1, 0, 0]]), 1e-3)
