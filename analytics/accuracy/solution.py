"""The steady Kalman filter of a system: solved once for a model, and then updated for each change of sensors."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.chandrasekhar import Steady
from reobserve.analytics.numerics.detectability import Detectability, aliased, plant_modes
from reobserve.analytics.numerics.eigenspaces import lasting_modes
from reobserve.analytics.numerics.kalman import Kalman, best_gain, noise_units, steady_filter
from reobserve.analytics.numerics.plant import MAX_DENSE_STATES, dynamics_key, filled_in, plant_of
from reobserve.analytics.numerics.sampling import thinned

_MOST_SENSORS = 4_000
# Up to this many states a solve takes about a second, so other answers include accuracy unasked.
QUICK_STATES, _QUICK_STATIC_STATES = 500, 20_000

# Up to this many states every what-if is solved afresh, which takes milliseconds and gives every digit.
_ALWAYS_AFRESH = 120
_MOST_UPDATES, _MOST_KEPT = 16, 3
# An unbounded variance counts as e to this power times the state's own noise, so that it outweighs any bounded one.
UNBOUNDED = 200.0


class NotComputed(ReobserveError):
    """The model, or the solution of its Riccati equation, is beyond what float64 holds."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The steady filter that hears the rows H, with the noise variances `r`.

    `steady` counts each state in its `units`. The `hidden` modes are left out of it, so that it holds for all the
    states that are not `drifting`. `assumptions` are those about time.
    """

    H: FloatArray
    r: FloatArray
    steady: Steady
    units: FloatArray
    drifting: IntArray
    hidden: int
    continuous: bool
    assumptions: tuple[str, ...]

    @cached_property
    def deviations(self) -> FloatArray:
        """Each state's standard deviation in its own unit. Infinite where it is unbounded."""
        deviations = np.sqrt(np.maximum(self.steady.variances, 0)) * self.units
        deviations[self.drifting] = np.inf
        return deviations

    @property
    def trace(self) -> float:
        """The sum of the variances, in the states' own units. Infinite where one is unbounded."""
        return float(np.sum(self.deviations**2))

    @cached_property
    def logs(self) -> FloatArray:
        """The logarithm of each state's variance, less a constant of the model. Its differences have no units."""
        logs = np.log(np.maximum(self.steady.variances, 1e-300))
        logs[self.drifting] = UNBOUNDED
        return logs


def not_computable(system: System) -> str | None:
    """A sentence on why accuracy cannot be computed for this system, or None when it can."""
    if not (now := coverage(system)).dynamic:
        return now.no_accuracy()
    if not system.has_weights:
        return "Accuracy was not computed: it needs the weight of every edge and every reading."
    if len(system.states) > MAX_DENSE_STATES or len(system.sensors) > _MOST_SENSORS:
        return (
            f"Accuracy was not computed: it is exact up to {MAX_DENSE_STATES:,} states and {_MOST_SENSORS:,} sensors."
        )
    return None


def is_quick(system: System) -> bool:
    """Whether accuracy can be computed in about a second."""
    most = QUICK_STATES if coverage(system).dynamic else _QUICK_STATIC_STATES
    return max(len(system.states), len(system.sensors) // 2) <= most and not not_computable(system)


def is_wanted(system: System, asked: bool | None) -> bool:
    """Whether an answer includes accuracy: where it is quick, unless the caller `asked` for it or against it."""
    return is_quick(system) if asked is None else bool(asked) and not not_computable(system)


def solve(system: System, execution: Execution = LOCAL) -> Solution:
    """The filter on the working sensors. The first solve of a model is kept with `system.graph`, and the last few."""
    try:
        given, working = filled_in(system), system.sensors.working
        return _solved(system, given.H[working], given.r[working], execution)
    except InputError as error:
        raise NotComputed(f"Accuracy was not computed: {error}") from error


def _solved(system: System, H: FloatArray, r: FloatArray, execution: Execution) -> Solution:
    solved = kept_solutions(system)
    nearest = min(solved, key=lambda known: sum(map(len, _difference(known, H, r))), default=None)
    found = _afresh(system, H, r, execution) if nearest is None else updated(system, nearest, H, r, execution)
    if found not in solved:
        solved.append(found)
        del solved[1:-_MOST_KEPT]
    return found


def central_filter(system: System, working: BoolArray) -> Kalman | None:
    """The filter on the marked sensors, which must leave the system detectable, in the states' own units."""
    given = filled_in(system)
    H, r = given.H[working], given.r[working]
    try:
        found = _solved(system, H, r, LOCAL)
    except NotComputed:
        return None
    steady, square = found.steady, found.units * found.units[:, None]
    prior = (steady.covariance + steady.gain @ np.linalg.solve(steady.precision, steady.gain.T)) * square
    return Kalman(steady.covariance * square, prior, best_gain(prior, H, np.diag(r)))


def kept_solutions(system: System) -> list[Solution]:
    """The list of solutions that are kept for this model, whatever its sensors. The first was solved afresh."""
    return kept(system.graph, "solutions", list[Solution], dynamics_key(system))


def with_sensors(system: System, known: Solution, states: IntArray, noise: FloatArray) -> Solution:
    """The filter with one more sensor, of gain 1, on each of the states. `noise` has their standard deviations."""
    rows = np.arange(len(known.units)) == np.asarray(states)[:, None]
    return updated(system, known, np.vstack([known.H, rows]), np.append(known.r, noise**2))


def updated(system: System, known: Solution, H: FloatArray, r: FloatArray, execution: Execution = LOCAL) -> Solution:
    """The filter on other sensors, from a known one of the same model if an update is quicker than a solve."""
    gone, new = _difference(known, H, r)
    if not gone and not new:
        return known
    if len(known.units) <= _ALWAYS_AFRESH or len(gone) + len(new) > _MOST_UPDATES:
        return _afresh(system, H, r, execution)
    modes = lasting_modes(system.graph, known.continuous, MAX_DENSE_STATES)
    if aliased(modes, system.dt):
        return _afresh(system, H, r, execution)
    # New sensors come first, so that no mode is hidden on the way. What is hidden must be the same at both ends.
    every = np.vstack([known.H, H[new]])
    if any(Detectability(modes, csr_array(rows)).subspace.shape[1] != known.hidden for rows in (H, every)):
        return _afresh(system, H, r, execution)
    steady: Steady | None = known.steady
    for count, row in enumerate([*new, *reversed(gone)]):
        part = execution.part(count / (len(gone) + len(new)), (count + 1) / (len(gone) + len(new)))
        if steady and count < len(new):
            steady = steady.with_sensor(H[row] * known.units, r[row], part)
        elif steady:
            steady = steady.without_sensor(row, part)
    if steady is None:
        return _afresh(system, H, r, execution)
    return replace(known, H=np.delete(every, gone, 0), r=np.delete(np.append(known.r, r[new]), gone), steady=steady)


def _difference(known: Solution, H: FloatArray, r: FloatArray) -> tuple[list[int], list[int]]:
    """The known rows that are gone, and the given rows that are new."""
    old, new = (
        [hash(row.tobytes()) for row in np.column_stack(sensors) + 0.0] for sensors in ((known.H, known.r), (H, r))
    )

    def unmatched(rows: list[int], others: list[int]) -> list[int]:
        spare, left = Counter(others), []
        for position, row in enumerate(rows):
            spare[row] -= 1
            if spare[row] < 0:
                left.append(position)
        return left

    return unmatched(old, new), unmatched(new, old)


def _afresh(system: System, H: FloatArray, r: FloatArray, execution: Execution) -> Solution:
    """Solve the Riccati equation, with each state scaled by its noise so that the user's units play no part."""
    plant = plant_of(system, execution=execution.part(0, 0.3))
    seen, units = Detectability(plant_modes(plant), csr_array(H)), noise_units(plant.A, plant.Q)
    A, rows = plant.A * units / units[:, None], H * units
    if not seen.detectable:
        # Hidden modes move neither a reading nor a state that does not drift, so the filter may forget them.
        from scipy.linalg import orth

        hidden = seen.subspace.toarray()[seen.drifting] / units[seen.drifting, None]
        hidden /= np.abs(hidden).max(axis=0)
        basis = orth(np.hstack([hidden.real, hidden.imag]), 1e-9)
        A[:, seen.drifting] -= A[:, seen.drifting] @ basis @ basis.T
    found = steady_filter(A, plant.Q / units / units[:, None], rows, r, execution.part(0.3, 1))
    if found is None:
        raise NotComputed("Accuracy was not computed: a mode is seen so faintly, for the noise, that float64 loses it.")
    steady = Steady.of(thinned(A, 1e-12), rows, r, found)
    about_time = plant.assumptions[len(filled_in(system).assumptions) :]
    continuous = bool(plant.source and plant.source[1])
    return Solution(H, r, steady, units, seen.drifting, seen.subspace.shape[1], continuous, about_time)
