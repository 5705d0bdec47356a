"""Accuracy against traffic: few extra hubs and measurement links that bring the error down to a target.

A *message* is one transmission from one node to another in one step: a prediction over a link of G_β, or one working
sensor's measurement to one other node. A hub among N nodes sends N − 1.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from reobserve.analytics.arrays import FloatArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import Design, design, method_for
from reobserve.analytics.estimator.sharing import screen
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.detectability import detectability
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.structure.network import fusion, with_network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# States × online sensors, and online sensors.
MAX_SIZE, MAX_NODES = 2_000, 40
# A ratio of exactly 1 is only met to rounding.
_ROUNDING = 1e-6
# The full designs that a search may spend: many up to a small size (states × nodes), and few above.
_MANY_DESIGNS, _SMALL, _FEW_DESIGNS = 12, 150, 4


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


class Screened(NamedTuple):
    """A network's messages per step, and the screen's rough figure for its error with the one-step gain."""

    messages: int
    ratio: float


@dataclass(frozen=True, repr=False)
class Traffic:
    """The `curve` holds the networks that were measured, from the present one to all-to-all sharing.

    `screened` holds rough figures along the whole way.
    """

    system: str
    target: float
    gain: str
    central_mse: float
    all_to_all: int
    curve: tuple[Point, ...]
    screened: tuple[Screened, ...]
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

    def plot(self) -> "Figure":
        """A figure of the error against the messages."""
        from reobserve.analytics.figures.results import draw_traffic, shown

        return shown(draw_traffic, self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON that holds everything a chart needs."""
        keys = ("system", "verdict", "target", "reached", "ratio", "messages", "all_to_all", "gain", "central_mse")
        return {key: getattr(self, key) for key in keys} | {
            "plan": self.plan.to_dict(),
            "curve": [point.to_dict() for point in self.curve],
            "screened": [point._asdict() for point in self.screened],
            "synthetic": self.synthetic,
            "assumptions": list(self.assumptions),
        }


def plan_traffic(system: System, target: float = 2.0, *, gain: str = "auto", execution: Execution = LOCAL) -> Traffic:
    """Propose hubs and measurement links that bring the steady error down to `target` × the centralised filter's.

    Links are ordered by a cheap screen. Every point of the curve is then a full design, the same as `simulate` makes on
    the system with that point's plan applied. The plan is small, but not proven smallest.

    Parameters
    ----------
    system
        The plant, its sensors and their network.
    target
        The steady error to reach, as a multiple of the centralised filter's.
    gain
        As in `simulate`.

    Returns
    -------
    Traffic
        The `plan`, whether it `reached` the target, its `ratio` and `messages`, and the `curve` of all that was tried.

    Examples
    --------
    >>> plan_traffic(System.from_matrices([[0.5]], [[1], [1]]), target=1).reached
    True
    """
    if system.static:
        raise InputError(f"{system.name} is a static model, whose sensors share nothing.")
    method = _checked(system, target, gain)
    system = with_network(system)
    found = design(system, gain, execution=execution.part(0, 0.2))
    if found.central_mse is None:
        raise InputError(f"the centralised filter of {system.name} is not stable in float64. Add a sensor first.")
    order = screen(found.estimator, fusion(system).receives.toarray() != 0, execution.part(0.2, 0.3))
    rough = np.interp(np.arange(len(order.links) + 1), order.counts, order.mse / found.central_mse)
    points = {0: _point(system, Plan(), found)}

    def measure(count: int, part: Execution) -> None:
        plan = _plan(system, order.links[:count])
        applied = apply_plan(system, plan)
        points[count] = _point(applied, plan, design(applied, gain, execution=part))

    if order.links:
        measure(len(order.links), execution.part(0.3, 0.35))
    designs = _MANY_DESIGNS if found.estimator.size <= _SMALL else _FEW_DESIGNS
    for done in range(designs):
        if (count := _next_count(points, rough, target, last=done == designs - 1)) is None:
            break
        measure(count, execution.part(0.35, 1).part(done / designs, (done + 1) / designs))
    execution.progress(1.0, "Done")
    plant, now = found.estimator.inputs.plant, points[0].messages
    return Traffic(
        system=system.name,
        target=float(target),
        gain=method,
        central_mse=found.central_mse,
        all_to_all=now + len(order.links),
        curve=tuple(points[count] for count in sorted(points)),
        screened=tuple(Screened(now + count, float(rough[count])) for count in order.counts),
        synthetic=plant.synthetic,
        assumptions=plant.assumptions,
    )


def _next_count(points: Mapping[int, Point], rough: FloatArray, target: float, last: bool) -> int | None:
    """How many links to try next, between the most that miss the target and the fewest that meet it."""
    high = min((count for count, point in points.items() if point.meets(target)), default=0)
    low = max((count for count in points if count < high), default=0)
    if high - low <= 1:
        return None
    # The screen gives the shape of the excess over the centralised error, and the measured ends give its level.
    shape = np.log(np.maximum(rough - 1, _ROUNDING))
    offsets = {
        count: math.log(ratio - 1) - shape[count]
        for count in (low, high)
        if (ratio := points[count].ratio) is not None and ratio > 1 + _ROUNDING and rough[count] > 1 + _ROUNDING
    }
    between = np.arange(low + 1, high)
    expected = np.exp(shape[between] + (np.interp(between, list(offsets), list(offsets.values())) if offsets else 0))
    # A last try that just misses would leave only all-to-all sharing, so it aims well below the target.
    margin = 0.7 if last and high == len(rough) - 1 else 1.0
    count = between[min(int((1 + expected / margin > target).sum()), len(between) - 1)]
    # Where the screen has misled, halving still closes in.
    return int(count) if len(points) < 2 + _FEW_DESIGNS else (low + high) // 2


def _plan(system: System, links: Sequence[tuple[int, int]]) -> Plan:
    """The plan that adds links (node, sensor). A sensor that then reaches every node becomes a hub."""
    network, names = fusion(system), system.sensors.names
    hears = network.receives.toarray() != 0
    new = np.zeros_like(hears)
    new[tuple(np.transpose(links))] = True
    hubs = (hears | new).all(axis=0) & new.any(axis=0)
    shared = tuple((names[sensor], names[network.nodes[node]]) for sensor, node in np.argwhere((new & ~hubs).T))
    return Plan(promote=pick(names, indices(hubs)), share_measurement=shared)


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
