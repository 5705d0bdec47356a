"""What screening the options costs in error, beside solving every one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from reobserve.analytics.accuracy.solution import solve
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.recovery import recover
from reobserve.benchmarks.measure import timed

STATES, SYSTEMS = 80, 12


def _matrix(seed: int) -> np.ndarray:
    """Strongly connected with self-loops, so that every state is an option."""
    random = np.random.default_rng(seed)
    pattern = np.eye(STATES) + np.roll(np.eye(STATES), 1, axis=0) + (random.random((STATES, STATES)) < 2 / STATES)
    A = (pattern > 0) * random.normal(size=pattern.shape)
    return np.asarray(A * (0.9, 1.0, 1.1)[seed % 3] / abs(np.linalg.eigvals(A)).max())


def _least_error(A: np.ndarray) -> float:
    return min(solve(System.from_matrices(A, row)).trace for row in np.eye(STATES))


def screening() -> Iterator[str]:
    """Seeded systems of spectral radius 0.9, 1 and 1.1 whose only sensor fails."""
    excess, screened, solved = [], 0.0, 0.0
    for A in map(_matrix, range(SYSTEMS)):
        seconds, recovery = timed(partial(recover, System.from_matrices(A, np.eye(1, STATES)), "y1", reuse_sites=True))
        peer, least = timed(partial(_least_error, A))
        excess.append((recovery.options[0].error or np.inf) / least - 1)
        screened, solved = screened + seconds, solved + peer
    yield (
        f"ranking {STATES} options on {SYSTEMS} systems: the top option is at most {max(excess):.2%} above the best, "
        f"and {solved / screened:.1f} × faster than solving every one"
    )
