"""The call to HiGHS, the mixed-integer solver."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from threading import Thread
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from reobserve.analytics.arrays import BoolArray, FloatArray, indices

_INFEASIBLE = 2
_POLL_SECONDS = 0.25


def minimise(
    cost: FloatArray,
    rows: csc_array,
    at_least: FloatArray,
    upper: FloatArray,
    integer: BoolArray,
    seconds: float,
    waiting: Callable[[], None],
) -> tuple[FloatArray | None, float, bool]:
    """Minimise `cost @ x` where `rows @ x ≥ at_least` and `0 ≤ x ≤ upper`. `waiting` may raise, to cancel.

    Gives the best x that was found, a lower bound that is infinite where there is none, and whether x is optimal.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    used = indices((np.diff(rows.indptr) > 0) | (cost < 0) | (np.arange(len(cost)) == 0))
    solve = partial(
        milp,
        cost[used],
        integrality=integer[used].astype(int),
        bounds=Bounds(0, upper[used]),
        constraints=LinearConstraint(rows[:, used], at_least),
        options={"time_limit": max(seconds, 0.01), "mip_rel_gap": 0},
    )
    result = _interruptibly(solve, waiting)
    if result.x is None:
        return None, np.inf if result.status == _INFEASIBLE else -np.inf, False
    values = np.zeros(len(cost))
    values[used] = result.x
    return values, result.fun if result.mip_dual_bound is None else result.mip_dual_bound, result.status == 0


def _interruptibly(solve: Callable[[], Any], waiting: Callable[[], None]) -> Any:
    """Wait for a solve on another thread, since Python handles Ctrl-C only between calls into HiGHS.

    SciPy has no way to stop HiGHS. So a solve that is given up runs on until its time limit, or until the process ends.
    """
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(solve())
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, name="HiGHS", daemon=True).start()
    while not wait([future], _POLL_SECONDS).done:
        waiting()
    return future.result()
