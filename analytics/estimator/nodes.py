"""The estimator as its nodes hold it: W, and each node's H and gain, by name. A node's step needs nothing else."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, suggestion, unique_order


@dataclass(frozen=True, eq=False, repr=False)
class Nodes:
    """The fields of an `Estimator`, checked on entry. Its docstring describes them."""

    states: tuple[str, ...]
    sensors: tuple[str, ...]
    A: FloatArray
    W: FloatArray
    H: Mapping[str, FloatArray]
    gains: Mapping[str, FloatArray]
    hears: Mapping[str, tuple[str, ...]]
    _: KW_ONLY
    system: str = "system"
    dt: float | None = None
    operating_point: Any = None
    inputs: tuple[str, ...] = ()
    B: Any = None
    offsets: Any = None
    assumptions: tuple[str, ...] = ()
    basis: str = ""

    def __post_init__(self) -> None:
        states, sensors = _names(self.states, "state"), _names(self.sensors, "sensor")
        inputs, n = _names(self.inputs, "input"), len(states)
        if not (states and sensors):
            raise InputError("an estimator needs at least one state and one sensor.")
        W = _matrix(self.W, "W", len(sensors), len(sensors))
        for name, row in zip(sensors, W, strict=True):
            if row.min() < 0 or abs(row.sum() - 1) > 1e-6:
                raise InputError(
                    f"the row of W for {name} must have no negative weight and sum to 1, but its least is "
                    f"{row.min():g} and its sum {row.sum():.8g}."
                )
        hears = {name: _names(heard, "sensor") for name, heard in _by_node(self.hears, sensors, "hears")}
        H = {name: _matrix(H, f"H of {name}", len(hears[name]), n) for name, H in _by_node(self.H, sensors, "H")}
        given = _by_node(self.gains, sensors, "gains")
        gains = {name: _matrix(K, f"the gain of {name}", n, len(hears[name])) for name, K in given}
        point = np.zeros(n) if self.operating_point is None else self.operating_point
        point = _matrix(point, "the operating point", 1, n)[0]
        offsets = {name: float(row @ point) for node in sensors for name, row in zip(hears[node], H[node], strict=True)}
        offsets |= dict.fromkeys(inputs, 0.0) | dict(self.offsets or {})
        self.__dict__.update(
            states=states,
            sensors=sensors,
            A=_matrix(self.A, "A", n, n),
            W=W,
            H=H,
            gains=gains,
            hears=hears,
            operating_point=point,
            inputs=inputs,
            B=_matrix(np.zeros((n, 0)) if self.B is None else self.B, "B", n, len(inputs)),
            offsets=dict(
                zip(offsets, _matrix([*offsets.values()], "offsets", 1, len(offsets))[0].tolist(), strict=True)
            ),
        )

    def __repr__(self) -> str:
        return f"Estimator({self.system!r}: {counted(len(self.states), 'state')}, {counted(len(self.sensors), 'node')})"

    @property
    def heard(self) -> frozenset[str]:
        """The sensors whose readings some node takes."""
        return frozenset(name for names in self.hears.values() for name in names)

    @cached_property
    def spectral_radius(self) -> float:
        """ρ((I − K H)(W ⊗ A)). Every node's error stays bounded when it is below 1."""
        from reobserve.analytics.estimator.given import own_radius

        return own_radius(self)

    def node(self, name: str) -> Node:
        """The part that the named sensor's node computes."""
        if name not in self.sensors:
            raise InputError(f"{name!r} is not a node of {self.system}.{suggestion(name, sorted(self.sensors))}")
        row = self.W[self.sensors.index(name)].tolist()
        return Node(self, name, {other: weight for other, weight in zip(self.sensors, row, strict=True) if weight})


@dataclass(frozen=True, eq=False)
class Node:
    """One node. `weights` are the entries of its row of W that are not 0."""

    design: Nodes
    name: str
    weights: Mapping[str, float]

    @cached_property
    def neighbours(self) -> tuple[str, ...]:
        """The other nodes whose estimates it fuses."""
        return tuple(name for name in self.weights if name != self.name)

    @property
    def hears(self) -> tuple[str, ...]:
        """The sensors whose readings it fuses."""
        return self.design.hears[self.name]

    def mixed(self, estimates: Mapping[str, Any]) -> FloatArray:
        """Σⱼ wᵢⱼ x̂ⱼ, with the weight of an absent estimate shared out in proportion to the others.

        With no neighbour's it is the node's own, and without that too the operating point.
        """
        point, weights, rows = self.design.operating_point, [], []
        for name, weight in self.weights.items():
            if (row := estimates.get(name)) is not None:
                if len(row) != len(point):
                    raise InputError(f"the estimate of {name} has {len(row):,} values, for {len(point):,} states.")
                weights.append(weight)
                rows.append(row)
        if not rows:
            return np.array(point if estimates.get(self.name) is None else estimates[self.name], dtype=float)
        total = sum(weights)
        mixed: FloatArray = np.array([weight / total for weight in weights]).dot(np.array(rows))
        return mixed

    def step(self, estimates: Mapping[str, Any], readings: Mapping[str, float | None]) -> FloatArray:
        """The paper's equations (3) and (4): the node's new estimate.

        Parameters
        ----------
        estimates
            The estimates of the step before, by sensor: its own and its neighbours'. Others are passed over.
        readings
            This step's readings, by sensor, and the value of each input that acted on the way to it. A reading that
            is absent, None or NaN is left out, and the other columns of the gain stay as they are.
        """
        design = self.design
        ahead = design.A.dot(self.mixed(estimates) - design.operating_point)
        if design.inputs:
            ahead += design.B @ self._departures(design.inputs, readings, np.zeros(len(design.inputs)))
        innovations = self._departures(self.hears, readings, design.H[self.name].dot(ahead))
        return np.asarray(ahead + design.gains[self.name].dot(innovations) + design.operating_point)

    def _departures(
        self, names: Sequence[str], readings: Mapping[str, float | None], expected: FloatArray
    ) -> list[float]:
        offsets = self.design.offsets
        return [
            0.0 if (value := readings.get(name)) is None or value != value else value - offsets[name] - usual
            for name, usual in zip(names, expected.tolist(), strict=True)
        ]


def _names(given: Any, kind: str) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    unique_order(names, kind)
    return names


def _by_node(given: Any, sensors: Sequence[str], what: str) -> list[tuple[str, Any]]:
    values = dict(given) if isinstance(given, Mapping) else dict(zip(sensors, given, strict=False))
    if len(given) != len(sensors) or values.keys() != set(sensors):
        raise InputError(f"{what} needs one entry for each of the {len(sensors):,} sensors, by name or in their order.")
    return [(name, values[name]) for name in sensors]


def _matrix(given: Any, what: str, rows: int, columns: int) -> FloatArray:
    """A read-only copy. A single row or column may be given as a vector."""
    try:
        matrix = np.array(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError:
        matrix = np.array(None)
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix).all():
        raise InputError(f"{what} must hold real, finite numbers.")
    flat = min(rows, columns) == 0 or (min(rows, columns) == 1 and matrix.ndim < 2)
    if matrix.shape != (rows, columns) and not (flat and matrix.size == rows * columns):
        raise InputError(f"{what} must be {rows} × {columns}, but it is {' × '.join(map(str, matrix.shape)) or 1}.")
    matrix = np.ascontiguousarray(matrix, dtype=float).reshape(rows, columns)
    matrix.flags.writeable = False
    return matrix
