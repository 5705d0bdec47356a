import subprocess
import sys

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


def test_a_cached_kernel_is_loaded_without_numbas_compiler():
    script = f"""
import sys, numpy as np
from reobserve.analytics.structure.kernels import first_fit
rows = np.arange({INTERPRET_BELOW} + 1, dtype=np.int32)
assert first_fit(rows, rows[:-1].copy())[0]
print("numba.np.polynomial.polynomial_functions" in sys.modules)
"""
    runs = (subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True) for _ in "ab")
    assert "False\n" in (run.stdout for run in runs)  # The first run may have had to compile it.
