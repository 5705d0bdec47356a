"""Accuracy against traffic: few extra hubs and measurement links that bring the error down to a target.

A *message* is one transmission from one node to another in one step: a prediction over a link of G_β, or one working
sensor's measurement to one other node. A hub among N nodes sends N − 1.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from reobserve.analytics.arrays import indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimation.design import Design, design, method_for
from reobserve.analytics.estimation.detectability import detectability
from reobserve.analytics.estimation.plant import plant_of
from reobserve.analytics.estimation.sharing import sharing_order
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model import System
from reobserve.analytics.names import counted, listed, pick
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.structure.network import fusion, with_network

# States × online sensors, and online sensors.
MAX_SIZE, MAX_NODES = 2_000, 40
# A ratio of exactly 1 is only met to rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Point:
    """A network: its messages per step, its steady error as a ratio to the centralised one, and the plan that makes it.

    `ratio` is None when no stable gain was found.
    """

    messages: int
    ratio: float | None
    plan: Plan

    def meets(self, target: float) -> bool:
        """Whether the error is at most the target."""
        return self.ratio is not None and self.ratio <= target * (1 + _ROUNDING)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        return {"messages": self.messages, "ratio": self.ratio, "plan": self.plan.to_dict()}


@dataclass(frozen=True, repr=False)
class Traffic:
    """The networks that were measured, from the present one to all-to-all sharing, in order of messages."""

    system: str
    target: float
    gain: str
    central_mse: float
    all_to_all: int
    curve: tuple[Point, ...]
    synthetic: bool
    assumptions: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Traffic({self.system!r}: {self.verdict})"

    @property
    def present(self) -> Point:
        """The network as it is."""
        return self.curve[0]

    @property
    def chosen(self) -> Point:
        """The point with the fewest messages that meets the target, or else the one with the least error."""
        meeting = [point for point in self.curve if point.meets(self.target)]
        return meeting[0] if meeting else min(self.curve, key=lambda point: point.ratio or math.inf)

    @property
    def reached(self) -> bool:
        """Whether the plan meets the target."""
        return self.chosen.meets(self.target)

    @property
    def plan(self) -> Plan:
        """The hubs and measurement links to add. It is empty when the target is met already."""
        return self.chosen.plan

    @property
    def ratio(self) -> float | None:
        """The error that the plan leaves, as a multiple of the centralised filter's."""
        return self.chosen.ratio

    @property
    def messages(self) -> int:
        """The messages per step once the plan is carried out."""
        return self.chosen.messages

    @property
    def verdict(self) -> str:
        """What the plan achieves, and at what price."""
        if self.ratio is None:
            return f"No stable {self.gain} gain was found, even with every measurement shared."
        outcome = f"{self.ratio:,.2f} × the centralised error with {counted(self.messages, 'message')} a step"
        if not self.reached:
            return f"The {self.gain} gain does not reach {self.target:g} ×. The best found is {outcome}."
        if self.plan.empty:
            return f"The target of {self.target:g} × is met already: {outcome}."
        now = "an unbounded error" if self.present.ratio is None else f"{self.present.ratio:,.2f} ×"
        return (
            f"The plan leaves {outcome}, against {now} with {self.present.messages:,} now. "
            f"All-to-all sharing takes {self.all_to_all:,}."
        )

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON that holds everything a chart needs."""
        keys = ("system", "verdict", "target", "reached", "ratio", "messages", "all_to_all", "gain", "central_mse")
        return {key: getattr(self, key) for key in keys} | {
            "plan": self.plan.to_dict(),
            "curve": [point.to_dict() for point in self.curve],
            "synthetic": self.synthetic,
            "assumptions": list(self.assumptions),
        }


def plan_traffic(system: System, target: float = 2.0, *, gain: str = "auto", execution: Execution = LOCAL) -> Traffic:
    """Propose hubs and measurement links that bring the steady error down to `target` × the centralised filter's.

    Links are ordered by a cheap screen. Every point of the curve is then a full design, the same as `simulate` makes on
    the system with that point's plan applied. The plan is small, but not proven smallest.
    """
    method = _checked(system, target, gain)
    system = with_network(system)
    network, names = fusion(system), system.sensors.names
    hears = network.receives.toarray() != 0
    found = design(system, gain, execution=execution.part(0, 0.2))
    if found.central_mse is None:
        raise InputError(f"the centralised filter of {system.name} is not stable in float64. Add a sensor first.")
    present = _point(system, Plan(), found)
    missing = ~hears & system.sensors.working
    points = {0: present}
    if not present.meets(target) and missing.any():
        order = sharing_order(found.estimator, hears, execution.part(0.2, 0.4))
        low, high = 0, len(order) + 1
        while high - low > 1:
            count = (low + high) // 2
            shared = hears.copy()
            shared[tuple(np.transpose(order[:count]))] = True
            hubs = shared.all(axis=0) & ~hears.all(axis=0)
            links = np.argwhere((shared & ~hears & ~hubs).T)
            plan = Plan(
                promote=pick(names, indices(hubs)),
                share_measurement=tuple((names[sensor], names[network.nodes[node]]) for sensor, node in links),
            )
            applied = apply_plan(system, plan)
            points[count] = _point(applied, plan, design(applied, gain, execution=execution.part(0.4, 1)))
            low, high = (low, count) if points[count].meets(target) else (count, high)
    plant = found.estimator.inputs.plant
    return Traffic(
        system.name,
        float(target),
        method,
        found.central_mse,
        present.messages + int(missing.sum()),
        tuple(points[count] for count in sorted(points)),
        plant.synthetic,
        plant.assumptions,
    )


def _checked(system: System, target: float, gain: str) -> str:
    """The gain method, once the request is known to make sense."""
    if isinstance(target, bool) or not isinstance(target, Real) or not 1 <= target < math.inf:
        raise InputError(f"the target is a multiple of the centralised error, so 1 or more, not {target!r}.")
    states, nodes = len(system.states), int(system.sensors.online.sum())
    if states * nodes > MAX_SIZE or nodes > MAX_NODES:
        raise InputError(
            f"traffic is planned for at most {MAX_NODES} sensors and {MAX_SIZE:,} states × sensors, and {system.name} "
            f"has {states:,} × {nodes:,}. Plan a part of the system, or choose hubs and compare them with simulate."
        )
    method = method_for(system, gain)
    seen = detectability(plant_of(system), system.sensors.working)
    if not seen.detectable:
        raise InputError(
            f"no working sensor of {system.name} sees {listed(pick(system.states, seen.drifting))} drift, so no "
            "sharing bounds the error. Add a sensor first."
        )
    return method


def _point(system: System, plan: Plan, found: Design) -> Point:
    network = fusion(system)
    predictions = np.count_nonzero(network.W.toarray()) - len(network.nodes)
    measurements = network.receives.nnz - system.sensors.working.sum()
    ratio = None if found.steady_mse is None or found.central_mse is None else found.steady_mse / found.central_mse
    return Point(int(predictions + measurements), ratio, plan)
