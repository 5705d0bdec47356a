"""How every pressure and flow responds to the demands and levels, from one sparse factorisation of the balances."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_array, csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.system import System, balances_of

DOMAIN = "hydraulics"
PRESSURE, LEVEL, FLOW, DEMAND = "pressure", "level", "flow", "demand"

# Right-hand sides that are solved at once, and the numbers that the kept rows may hold.
BLOCK, _KEPT = 128, 2 * 10**7


def state_name(quantity: str, place: str) -> str:
    """`pressure_n1`."""
    return f"{quantity}_{place}"


def place_of(state: str) -> str:
    """The node or link of a state: `n1`."""
    return state.partition("_")[2]


def blocks(count: int) -> Iterator[slice]:
    """So many right-hand sides, a few at a time."""
    return (slice(start, start + BLOCK) for start in range(0, count, BLOCK))


class Response:
    """x = X d, where the *drivers* d are the demands and the levels, and the balances fix every other state.

    X is dense, so it is never held: its rows and columns are solved for as they are wanted. `junctions` are the
    pressure states, and `outlets` the position among the drivers of each one's demand.
    """

    def __init__(self, system: System) -> None:
        from scipy.sparse.linalg import splu

        self.quantity = np.array([name.partition("_")[0] for name in system.states])
        self.driven = np.isin(self.quantity, (DEMAND, LEVEL))
        self.drivers, self._others = indices(self.driven), indices(~self.driven)
        self.junctions = indices(self.quantity == PRESSURE)
        # Name order puts the pressures and the demands in the same order of junctions.
        self.outlets = indices(self.quantity[self.drivers] == DEMAND)
        self.M = csc_array(balances_of(system).M)
        self._pushes = -self.M[:, self.drivers]
        places = [
            [place_of(system.states[state]) for state in states.tolist()]
            for states in (self.junctions, self.drivers[self.outlets])
        ]
        if places[0] != places[1] or self.M.shape[0] != len(self._others):
            raise InputError(
                "a hydraulic model needs a pressure and a demand for each junction, and a balance for each pressure "
                "and each flow. Load it from its EPANET file again."
            )
        try:
            self._factors = splu(self.M[:, self._others])
        except RuntimeError:
            raise InputError(
                "at this hour the valves leave some pressures or flows undetermined. Try another hour."
            ) from None
        self._rows: dict[int, FloatArray] = {}
        self._spreads: dict[bytes, FloatArray] = {}

    @classmethod
    def of(cls, system: System) -> Response:
        """The one that is kept with the system's balances."""
        return kept(system.balances, "response", lambda: cls(system))

    def to(self, changes: FloatArray) -> FloatArray:
        """X times a matrix that has a row for each driver."""
        states = np.empty((len(self.driven), changes.shape[1]))
        states[self.drivers], states[self._others] = changes, self._factors.solve(self._pushes @ changes)
        return states

    def columns(self, drivers: IntArray) -> FloatArray:
        """Every state's response to a unit of each of some drivers."""
        changes = np.zeros((len(self.drivers), len(drivers)))
        changes[drivers, np.arange(len(drivers))] = 1
        return self.to(changes)

    def rows(self, states: IntArray) -> FloatArray:
        """Some states' response to every driver. Each takes one solve with the transpose, and is then kept."""
        if (len(self._rows) + len(states)) * len(self.drivers) > _KEPT:
            self._rows = {}
        known = self._rows
        new = np.array([state for state in dict.fromkeys(states.tolist()) if state not in known], dtype=np.int32)
        for block in blocks(len(new)):
            units = np.zeros((len(self.driven), len(new[block])))
            units[new[block], np.arange(units.shape[1])] = 1
            solved = self._pushes.T @ self._factors.solve(units[self._others], "T") + units[self.drivers]
            known.update(zip(new[block].tolist(), solved.T, strict=True))
        return np.array([known[state] for state in states.tolist()]).reshape(len(states), len(self.drivers))

    def of_sensors(self, H: csr_array) -> FloatArray:
        """H X."""
        read = np.unique(H.indices).astype(np.int32)
        return np.asarray(H[:, read] @ self.rows(read))

    def variances(self, states: IntArray, prior: FloatArray) -> FloatArray:
        """The variance of some states with no sensor at all, when the drivers have the deviations `prior`."""
        is_demand = self.quantity[self.drivers] == DEMAND
        return self._variances(states, prior * is_demand) + self._variances(states, prior * ~is_demand)

    def swings(self, states: IntArray, prior: FloatArray) -> FloatArray:
        """The deviation that the demands alone give them."""
        return np.sqrt(self._variances(states, prior * (self.quantity[self.drivers] == DEMAND)))

    def _variances(self, states: IntArray, prior: FloatArray) -> FloatArray:
        key, uncertain = prior.tobytes(), indices(prior > 0)
        if key not in self._spreads:
            if len(states) <= min(2 * BLOCK, len(uncertain)):
                return np.asarray(self.rows(states) ** 2 @ prior**2)
            total = np.zeros(len(self.driven))
            for block in blocks(len(uncertain)):
                total += self.columns(uncertain[block]) ** 2 @ prior[uncertain[block]] ** 2
            self._spreads = dict(list(self._spreads.items())[-7:]) | {key: total}
            return total[states]
        return self._spreads[key][states]
