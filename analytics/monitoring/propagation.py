"""How a plant gets from one row of a record to the next, and what is known before the first."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.numerics.lyapunov import Unstable, solve_lyapunov, squares
from reobserve.analytics.numerics.plant import Plant
from reobserve.analytics.numerics.sampling import zero_order_hold

# The diffuse prior is this many times less certain than the process noise alone would leave it, at least and at most.
_LEAST_DIFFUSE, _MOST_DIFFUSE = 1e2, 1e5
# Past this multiple of its usual variance, rounding in one state would swamp the others.
_LOST = 1e14
# A fitted plant starts from its stationary covariance, widened by this factor.
_WIDER = 9.0


@dataclass(frozen=True, eq=False)
class Propagator:
    """The state transition and its process noise over any number of steps, and the diffuse prior.

    `stationary` says that the plant is known to keep near its operating point, which makes for a better prior.
    """

    plant: Plant
    stationary: bool = False

    @cached_property
    def usual(self) -> FloatArray:
        """The variance that a few steps of process noise give each state. It carries the states' units."""
        A = self.plant.A / max(1.0, np.abs(np.linalg.eigvals(self.plant.A)).max())
        return np.diag(Propagator(replace(self.plant, A=A)).over(16).Q)

    def over(self, steps: float) -> Plant:
        """The plant whose one step is so many of this one's, by doubling. It holds inf or NaN if it overflows."""
        A, Q = self.plant.A, self.plant.Q
        with np.errstate(over="ignore", invalid="ignore"):
            for digit in f"{int(steps):b}"[1:]:
                A, Q = A @ A, A @ Q @ A.T + Q
                if digit == "1":
                    A, Q = self.plant.A @ A, self.plant.A @ Q @ self.plant.A.T + self.plant.Q
        return replace(self.plant, A=A, Q=Q)

    def diffuse(self, values: FloatArray) -> Plant:
        """Start from a diffuse prior: a step to mean 0, with a variance that covers the first rows of `values`."""
        plant = self.plant
        if self._long_run is not None:
            return replace(plant, A=np.zeros_like(plant.A), Q=_WIDER * self._long_run)
        sizes = np.nan_to_num(np.abs(values[:10])).max(axis=0) / np.sqrt(plant.H**2 @ self.usual + plant.r)
        width = np.clip(10 * sizes.max(), _LEAST_DIFFUSE, _MOST_DIFFUSE)
        return replace(plant, A=np.zeros_like(plant.A), Q=np.diag(width**2 * self.usual))

    @cached_property
    def _long_run(self) -> FloatArray | None:
        if self.stationary:
            with suppress(Unstable):
                return solve_lyapunov(squares(self.plant.A), self.plant.Q)
        return None

    @cached_property
    def ceiling(self) -> FloatArray:
        """The variance of each state at which a filter has lost track."""
        return _LOST * self.usual


def linear_recursion(F: FloatArray, forcing: FloatArray) -> FloatArray:
    """The rows x[k] = F x[k − 1] + forcing[k] from rest, by doubling where that is quicker."""
    rows, reach = forcing.copy(), 1
    if len(F) > len(rows):
        for row in range(1, len(rows)):
            rows[row] += F @ rows[row - 1]
        return rows
    while reach < len(rows) and np.abs(F).max(initial=0) > 1e-30:
        rows[reach:] += rows[:-reach] @ F.T
        F, reach = F @ F, 2 * reach
    return rows


class Forcing:
    """B u: what the known inputs add to the state on the way to each row. Each is held until the next row."""

    def __init__(self, system: System, plant: Plant) -> None:
        B = _input_matrix(system, plant)
        self._states, count = B.shape
        self._step = np.block([[plant.A, B], [np.zeros(B.T.shape), np.eye(count)]]) if count else None

    def over(self, inputs: FloatArray, strides: FloatArray) -> FloatArray:
        """The effect of each row of inputs when it is held for its stride."""
        n = self._states
        forcing = np.zeros((len(strides), n))
        if self._step is None:
            return forcing
        for stride in np.unique(strides):
            at = strides == stride
            with np.errstate(over="ignore", invalid="ignore"):
                forcing[at] = inputs[at] @ np.linalg.matrix_power(self._step, int(stride))[:n, n:].T
        # Where it overflows, the filter starts afresh anyway.
        return np.nan_to_num(forcing, posinf=0, neginf=0)

    def of(self, record: Record, rows: slice) -> FloatArray:
        """For some rows of a record. Nothing leads up to its first."""
        at = np.arange(*rows.indices(len(record.strides)))
        return self.over(record.inputs[at - 1] * (at > 0)[:, None], record.strides[rows])


def _input_matrix(system: System, plant: Plant) -> FloatArray:
    """B for one step. That of a continuous plant is sampled with a zero-order hold. An unknown gain counts as 0."""
    states, inputs = len(plant.A), system.inputs
    B: FloatArray = np.nan_to_num(inputs.B.toarray()) if inputs else np.zeros((states, 0))
    if inputs and plant.source and plant.source[1] and plant.dt:
        return zero_order_hold(plant.source[0].A.toarray(), B, plant.dt)
    return B
