"""A monitored system: x⁺ = A x + v and y = H x + r, with the network that joins its sensors.

Everything is in name order (see `names`) and never changes once built. In a float array, NaN means "not given".
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Kind, Status, joined, setting, taken, values_of
from reobserve.analytics.model.matrices import checked_matrix, entry_rows, moved, split_covariance
from reobserve.analytics.model.names import inverse, listed, numbered, pick, unique_order
from reobserve.analytics.model.parts import Balances, Digraph, Inputs, Network, Sensors, StateAttributes

__all__ = [
    "Balances",
    "Digraph",
    "Inputs",
    "Network",
    "Sensors",
    "StateAttributes",
    "Status",
    "System",
    "balances_of",
    "check_priority_rule",
]

METER_TYPES = ("flow", "injection", "pmu", "pressure")


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """A system, its sensors and their network. Build one with `reobserve.load` or `System.from_matrices`.

    Its arrays are read-only. `dataclasses.replace(system, within="6h")` gives one with another setting.

    `inputs` is None when there are none. `correlation` is that of the process noise between states: symmetric, with
    no diagonal, and None when there is none. With `balances` the model is static: they tie its states, and A plays no
    part. `notes` say how the source was read, and are not stored. Each `setting`
    is a key of system.toml and a property in Neo4j. Add a field at the end: the order of those before it is released.
    """

    graph: Digraph
    attributes: StateAttributes
    sensors: Sensors
    network: Network = field(default_factory=Network)
    name: str = "system"
    continuous: bool | None = setting(
        Kind.FLAG, "True for dx/dt = A x, false for x⁺ = A x; absent when the source did not say"
    )
    dt: float | None = setting(Kind.POSITIVE, "The sample time in seconds, if known")
    assumptions: tuple[str, ...] = setting(Kind.TEXTS, "What had to be assumed when the model was read", ())
    notes: tuple[str, ...] = ()
    sensor_noise: float | None = setting(
        Kind.AMOUNT, "The noise of a sensor whose own is not known, if the model gives one"
    )
    within: float | None = setting(
        Kind.DELAY, "The longest delay from a state to a working sensor that still covers it; absent for no limit"
    )
    inputs: Inputs | None = None
    correlation: csr_array | None = None
    balances: Balances | None = None
    meters: str | None = setting(
        Kind.WORDS, "In a static model, the types of meter that a plan may add; absent for the usual ones"
    )
    domain: str | None = setting(
        Kind.TEXT, "Whose words the answers use: `water quality`, `hydraulics`, `grid` or `grid dynamics`"
    )
    cycle: float | None = setting(Kind.POSITIVE, "The seconds after which the `inflow_delays` repeat")
    start_clock: float | None = setting(Kind.AMOUNT, "The time of day at which that cycle starts, in seconds")
    leak: float | None = setting(Kind.FLOW, "In hydraulics, the leak that must show, in L/s; absent for the usual one")
    demand_noise: float | None = setting(
        Kind.AMOUNT, "In hydraulics, each demand's deviation as a share of itself; absent for 0.3"
    )

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        H: Any = None,
        *,
        states: Sequence[str] | None = None,
        sensors: Sequence[str] | None = None,
        process_noise: float | Sequence[float] | None = None,
        sensor_noise: float | Sequence[float] | None = None,
        continuous: bool | None = False,
        dt: float | None = None,
        name: str = "system",
        B: Any = None,
        inputs: Sequence[str] | None = None,
        Q: Any = None,
        R: Any = None,
    ) -> System:
        """Build a system from dense or sparse matrices. A boolean or complex matrix is a pattern without weights.

        Parameters
        ----------
        A, H, B
            The matrices of x⁺ = A x + B u and y = H x. Without H there are no sensors, and without B no inputs.
        states, sensors, inputs
            Their names, else `x1…`, `y1…` and `u1…`. Given names are put in name order, and the matrices with them.
        process_noise, sensor_noise
            Standard deviations: one for all, or one each.
        Q, R
            Covariance matrices in their place. In continuous time Q is an intensity. The filters take the sensors'
            noises as independent, so entries off R's diagonal are left out, and the assumptions say so.
        continuous
            True for dx/dt = A x + B u, and None if it is not known.
        dt
            The sample time in seconds.
        name
            What results call the system.

        Returns
        -------
        System
            With every sensor working, and a sensor network that is designed when it is needed.

        Examples
        --------
        >>> System.from_matrices([[0, 0], [1, 0.5]], [[0, 1]])
        System('system': 2 states, 2 edges, 1 sensors)
        """
        A = checked_matrix(A, "A")
        n = A.shape[0]
        if A.shape != (n, n):
            raise InputError(f"A must be square, but it is {A.shape[0]} × {A.shape[1]}.")
        if n == 0:
            raise InputError("A is empty: a system needs at least one state.")
        H = csr_array((0, n)) if H is None else checked_matrix(H, "H")
        B = csr_array((n, 0)) if B is None else checked_matrix(B, "B")
        if H.shape[1] != n:
            raise InputError(f"H has {H.shape[1]} columns, but A has {n} states.")
        if B.shape[0] != n:
            raise InputError(f"B has {B.shape[0]} rows, but A has {n} states.")
        m, correlation, assumptions = H.shape[0], None, tuple[str, ...]()
        if (Q is not None and process_noise is not None) or (R is not None and sensor_noise is not None):
            raise InputError("a noise is given twice. Give process_noise or Q, and sensor_noise or R.")
        if Q is not None:
            process_noise, correlation = split_covariance(Q, n, "Q")
        if R is not None:
            sensor_noise, shared = split_covariance(R, m, "R")
            if shared is not None:
                most = abs(shared.data).max()
                assumptions = (
                    f"The sensors' noises are taken as independent, though R correlates them by {most:.2g}.",
                )
        graph = Digraph(_names(states, "x", n, "state"), A)
        attributes = replace(StateAttributes.blank(n), noise=_noise(process_noise, n, "process_noise"))
        read = Sensors(_names(sensors, "y", m, "sensor"), H, _noise(sensor_noise, m, "sensor_noise"))
        known = Inputs(_names(inputs, "u", B.shape[1], "input"), B)
        if (order := unique_order(read.names, "sensor")) is not None:
            read = read.take(order)
        if (order := unique_order(known.names, "input")) is not None:
            known = known.take(order)
        usual = float(sensor_noise) if isinstance(sensor_noise, int | float) else None
        system = cls(graph, attributes, read, Network(), name, continuous, dt, assumptions, sensor_noise=usual)
        system = replace(system, inputs=known or None, correlation=correlation)
        order = None if states is None else unique_order(graph.states, "state")
        return system if order is None else system.with_states_at(pick(graph.states, order), inverse(order))

    def __post_init__(self) -> None:
        if self.dt is not None and not 0 < self.dt < np.inf:
            raise InputError(f"the sample time must be a positive number of seconds, not {self.dt}.")
        for declared, value in values_of(self).items():
            if declared.kind in (Kind.DELAY, Kind.WORDS, Kind.FLOW):
                object.__setattr__(self, declared.name, declared.checked(value))
        if unknown := sorted(set((self.meters or "flow").split(",")).difference(METER_TYPES)):
            raise InputError(f"meters holds {unknown[0]!r}, but may hold only {listed(METER_TYPES)}.")

    def __repr__(self) -> str:
        ties = f"{self.A.nnz} edges" if self.balances is None else f"{len(self.balances)} balances"
        return f"System({self.name!r}: {len(self.states)} states, {ties}, {len(self.sensors)} sensors)"

    @property
    def static(self) -> bool:
        """Whether balances tie the states, with no dynamics."""
        return self.balances is not None

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of A's rows and columns."""
        return self.graph.states

    @property
    def A(self) -> csr_array:
        """The system matrix."""
        return self.graph.A

    @property
    def H(self) -> csr_array:
        """The measurement matrix of every installed sensor, whatever its status."""
        return self.sensors.H

    @property
    def has_weights(self) -> bool:
        """Whether every edge and every reading has a known weight."""
        return self.graph.weighted and not np.isnan(self.H.data).any()

    def with_status(self, sensors: Iterable[str], status: str) -> System:
        """The same system with some sensors `working`, `failed` or `offline`.

        Parameters
        ----------
        sensors
            Names of sensors. A device's name stands for all of its sensors.
        status
            A `failed` sensor reads nothing but its node still relays; an `offline` node is gone.

        Examples
        --------
        >>> System.from_matrices([[1]], [[1]]).with_status(["y1"], "failed").sensors.status.tolist()
        ['failed']
        """
        if status not in tuple(Status):
            raise InputError(f"status {status!r} is not working, failed or offline.")
        statuses = self.sensors.status.astype("U7")
        statuses[self.sensors.locate(sensors)] = str(status)
        return replace(self, sensors=replace(self.sensors, status=statuses))

    def with_priority(self, rule: str) -> System:
        """The same system with other priorities.

        Parameters
        ----------
        rule
            `demand` takes each state's mean demand, or 0 where it has none above 0. `equal` gives every state 1.

        Examples
        --------
        >>> System.from_matrices([[1]]).with_priority("equal").attributes.priority.tolist()
        [1.0]
        """
        check_priority_rule(rule)
        priority = np.fmax(self.attributes.demand, 0) if rule == "demand" else np.broadcast_to(1.0, len(self.states))
        if not priority.any():
            raise InputError(
                "priority is 'demand', but no state has a demand. A water network gives them, and so does a demand "
                "column in the states table."
            )
        return replace(self, attributes=replace(self.attributes, priority=priority))

    def with_states_at(self, states: tuple[str, ...], position: IntArray) -> System:
        """The system on `states`, among which each present state has the given position. The others have no edge."""
        count, A, attributes = len(states), self.A, self.attributes
        origin = np.full(count, len(position), dtype=np.int32)
        origin[position] = np.arange(len(position))
        if count > len(position):
            attributes = StateAttributes(**joined(attributes, StateAttributes.blank(1)))
        inputs, correlation, balances = self.inputs, self.correlation, self.balances
        if balances is not None:
            balances = replace(balances, M=moved(balances.M, None, position, (len(balances), count)))
        return replace(
            self,
            graph=self.graph.moved(states, position[entry_rows(A)], position[A.indices]),
            attributes=StateAttributes(**taken(attributes, origin)),
            sensors=replace(self.sensors, H=moved(self.H, None, position, (len(self.sensors), count))),
            inputs=replace(inputs, B=moved(inputs.B, position, None, (count, len(inputs)))) if inputs else None,
            correlation=None if correlation is None else moved(correlation, position, position, (count, count)),
            balances=balances,
        )


def balances_of(system: System) -> Balances:
    """The balances of a system that is known to be static."""
    assert system.balances is not None
    return system.balances


def check_priority_rule(rule: str) -> None:
    """Refuse what `System.with_priority` does not take."""
    if rule not in ("demand", "equal"):
        raise InputError(f"priority is {rule!r}, but must be 'demand' or 'equal'. Give others in a states table.")


def _names(names: Sequence[str] | None, prefix: str, count: int, kind: str) -> tuple[str, ...]:
    if names is None:
        return numbered(prefix, count)
    if len(names) != count:
        raise InputError(f"{len(names)} {kind} names were given for {count} {kind}s.")
    return tuple(map(str, names))


def _noise(noise: float | Sequence[float] | None, count: int, argument: str) -> FloatArray:
    if noise is None:
        return np.broadcast_to(np.nan, count)
    values = np.array(noise, dtype=float)
    if values.shape not in ((), (count,)):
        raise InputError(f"{argument} needs one standard deviation, or {count}. A covariance matrix is Q or R.")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{argument} is a standard deviation: it must be finite and not negative.")
    return np.broadcast_to(values, count)
