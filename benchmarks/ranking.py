"""What screening the options costs in accuracy, beside solving every one."""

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


def _shortfalls(A: np.ndarray) -> np.ndarray:
    """For a sensor on each state, the mean rise in the log deviations over those with one on the first."""
    logs = np.log([solve(System.from_matrices(A, row)).deviations for row in np.eye(STATES)])
    return np.asarray(np.maximum(logs - logs[0], 0).mean(axis=1))


def screening() -> Iterator[str]:
    """Seeded systems of spectral radius 0.9, 1 and 1.1 whose only sensor fails, on a site that is then forbidden."""
    excess, screened, solved = [], 0.0, 0.0
    for A in map(_matrix, range(SYSTEMS)):
        system = System.from_matrices(A, np.eye(1, STATES))
        seconds, recovery = timed(partial(recover, system, "y1", forbidden="x1"))
        peer, shortfalls = timed(partial(_shortfalls, A))
        excess.append(np.expm1(shortfalls[system.states.index(recovery.substitutes[0].state)] - shortfalls[1:].min()))
        screened, solved = screened + seconds, solved + peer
    yield (
        f"ranking {STATES} options on {SYSTEMS} systems: the top option's typical deviation is at most "
        f"{max(excess):.2%} above the best, and {solved / screened:.1f} × faster than solving every one"
    )
