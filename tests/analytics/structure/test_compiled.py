import numpy as np
import pytest

from reobserve.analytics.structure.compiled import INTERPRET_BELOW, kernel


def total(values):
    return values.sum()


def test_kernels_run_with_nowhere_to_write_their_cache(monkeypatch):
    import numba
    from numba.core.caching import CacheImpl

    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(total)
    assert kernel(total)(np.ones(INTERPRET_BELOW)) == INTERPRET_BELOW
