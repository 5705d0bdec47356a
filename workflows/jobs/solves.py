"""Keep a stored system's Riccati solution on disk, so that the next process only has to update it.

A file is named after the model, so a changed model never meets an old solve. Any file may be deleted at any time.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.accuracy.solution import Solution, is_quick, kept_solutions, not_computable
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.chandrasekhar import Steady
from reobserve.analytics.numerics.plant import dynamics_key
from reobserve.disk import Cache

_SOLVES = Cache("solves", most_files=8)
# A change in what a file holds, or in how a plant is made from a system, takes the next number.
_VERSION = 1


@contextmanager
def kept_solve(system: System) -> Iterator[None]:
    """Start from the solve on disk, if there is one, and leave a new one there. A disk that fails costs only time."""
    if is_quick(system) or not_computable(system):
        yield
        return
    path, kept = _path(system), kept_solutions(system)
    if not kept and (saved := _SOLVES.read(path)):
        with suppress(ValueError, KeyError):
            kept.append(_solution(saved))
    known = list(kept)
    yield
    fresh = [each for each in kept if each not in known and not each.steady.changes]
    # A what-if that hides a mode is of less use to the next one than what is there.
    if fresh and (not known or fresh[0].hidden <= known[0].hidden):
        _SOLVES.write(path, _arrays(fresh[0]))


def _path(system: System) -> Path:
    A = system.A
    key = repr((_VERSION, dynamics_key(system))).encode()
    return _SOLVES.path(key, A.indptr.tobytes(), A.indices.tobytes(), A.data.tobytes())


def _solution(saved: dict[str, Any]) -> Solution:
    H, units, covariance = saved["H"], saved["units"], saved["covariance"]
    A = saved["A"] if "A" in saved else csr_array((saved["data"], saved["indices"], saved["indptr"]), covariance.shape)
    steady = Steady(A, H * units, saved["gain"], saved["precision"], np.diag(covariance), covariance)
    about_time = bool(saved["continuous"]), tuple(saved["assumptions"].tolist())
    return Solution(H, saved["r"], steady, units, saved["drifting"], int(saved["hidden"]), *about_time)


def _arrays(found: Solution) -> dict[str, Any]:
    steady = found.steady
    arrays: dict[str, Any] = {key: getattr(steady, key) for key in ("gain", "precision", "covariance")}
    arrays |= {
        key: getattr(found, key) for key in ("H", "r", "units", "drifting", "hidden", "continuous", "assumptions")
    }
    sparse = isinstance(steady.A, csr_array)
    arrays |= {key: getattr(steady.A, key) for key in ("data", "indices", "indptr")} if sparse else {"A": steady.A}
    return arrays
