"""The call to HiGHS, the mixed-integer solver."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array

from reobserve.analytics.arrays import BoolArray, FloatArray, indices

_INFEASIBLE = 2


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
    result = milp(
        cost[used],
        integrality=integer[used].astype(int),
        bounds=Bounds(0, upper[used]),
        constraints=LinearConstraint(rows[:, used], at_least),
        options={"time_limit": max(seconds, 0.01), "mip_rel_gap": 0},
    )
    if result.x is None:
        return None, np.inf if result.status == _INFEASIBLE else -np.inf, False
    values = np.zeros(len(cost))
    values[used] = result.x
    return values, result.fun if result.mip_dual_bound is None else result.mip_dual_bound, result.status == 0
