"""The rule for repeats and zeros, at the sizes where the sorting changes."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from reobserve.ingest.edges import merged


@pytest.mark.parametrize(("count", "size"), [(0, 3), (500, 10), (300_000, 700), (300_000, 2**23)])
@pytest.mark.parametrize("known", [True, False])
def test_against_scipy(count, size, known):
    random = np.random.default_rng(0)
    rows, columns = random.integers(size, size=(2, count), dtype=np.int32)
    weights = random.integers(-2, 3, count) * (1.0 if known else np.nan)
    expected = csr_array((weights, (rows, columns)), shape=(size, size))
    expected.eliminate_zeros()
    found, _ = merged("test", rows, columns, weights, (size, size))
    for part in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(found, part), getattr(expected, part), equal_nan=True)
    assert found.indices.dtype == found.indptr.dtype == np.int32
