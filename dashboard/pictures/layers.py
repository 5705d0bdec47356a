"""What goes on a map: a colouring of the states, and pins for sensors and sites. Each colour has a shape of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from reobserve.analytics.accuracy.deviations import plus_minus
from reobserve.analytics.analysis import Verdict
from reobserve.analytics.arrays import BoolArray, IntArray, indices
from reobserve.analytics.balances.topology import Topology
from reobserve.analytics.hydraulics.coverage import LeakCoverage
from reobserve.analytics.hydraulics.leaks import LeakReport, litres
from reobserve.analytics.model.names import counted, locate
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard.markup import short
from reobserve.dashboard.pictures.canvas import AMBER, BLUE, GREEN, GREY, RED
from reobserve.dashboard.pictures.maps import Colouring, Marker, Pins

_PALE, _VIOLET, _DEEP = "#6fa8e6", "#a070e0", "#1f5cb0"
_TAGS, _TAG = 5, 18
LEAKS, ISLANDS = "Smallest leak", "Islands"

_NEWLY_LOST = Marker("newly lost", RED, "diamond", 1.2, glows=True)
_STILL_LOST = Marker("still lost", AMBER, "diamond", 1.2, glows=True)
_COVERAGE = (
    Marker("priority 0", GREY, size=0.6),
    Marker("covered", _PALE),
    Marker("covered, but not at all hours", _PALE, "ring", 1.1),
    Marker("not covered", AMBER, "ring", 1.25),
    Marker("gained by the plan", GREEN, "triangle"),
    _NEWLY_LOST,
    _STILL_LOST,
)
_UNIMPORTANT, _COVERED, _AT_TIMES, _BLIND, _GAINED, _NEW, _STILL = range(len(_COVERAGE))
_GROWTHS = (1.05, 1.5, 3, np.inf)
_WORSE = (
    Marker("much as before", _PALE),
    Marker("1.05 to 1.5 × worse", AMBER, "ring", 1.25),
    Marker("1.5 to 3 × worse", AMBER, "triangle", 1.25),
    Marker("over 3 × worse", RED, "diamond", 1.2, glows=True),
    Marker("without bound", _VIOLET, "wedge", 1.2, glows=True),
)
# Multiples of the leak that must show, and how the junctions up to each and beyond the last are drawn.
_LEAKS = (0.5, 1, 2, 5)
_LEAK_LOOKS = (
    *((GREEN, "dot", 0.8), (_PALE, "dot", 1.0)),
    *((AMBER, "ring", 1.25), (AMBER, "triangle", 1.0), (_VIOLET, "wedge", 1.0)),
)
_THIRDS = (("best", _PALE, "dot"), ("middle", AMBER, "ring"), ("worst", _VIOLET, "triangle"))
_GROUPS = (
    *((_PALE, "dot"), (AMBER, "triangle"), (GREEN, "diamond")),
    *((_VIOLET, "wedge"), ("#d9609c", "plus"), ("#1aa3a3", "ring")),
)


def by_coverage(verdict: Verdict, covered_after: BoolArray | None = None) -> Colouring:
    """Colour the covered, the blind spots and the lost. Those that a plan covers, by `covered_after`, are green."""
    system = verdict.system
    kind = np.where(system.attributes.priority > 0, _COVERED, _UNIMPORTANT).astype(np.int32)
    notes = []
    if (now := verdict._loss.now).scenarios > 1:
        kind[(kind == _COVERED) & (now.seen_share < 1)] = _AT_TIMES
        hours = (now.seen_share * now.scenarios).tolist()
        notes = [f"seen from {count:.0f} of {now.scenarios} starting hours" for count in hours]
    kind[locate(system.states, verdict.blind_spots, "state")] = _BLIND
    kind[locate(system.states, verdict.newly_lost, "state")] = _NEW
    kind[locate(system.states, verdict.still_lost, "state")] = _STILL
    if covered_after is not None:
        kind[(kind >= _BLIND) & covered_after] = _GAINED
    return Colouring(_COVERAGE, kind, notes)


def by_accuracy(result: Mapping[str, Any]) -> Colouring:
    """How much each state's standard deviation grew or, with nothing down, how large it is among those of its unit."""
    before, now = (np.nan_to_num(np.array(result[key], dtype=float), nan=np.inf) for key in ("before", "now"))
    notes = [
        plus_minus(value, unit) + f", against {plus_minus(old)} before" * (plus_minus(old) != plus_minus(value))
        for old, value, unit in zip(before.tolist(), now.tolist(), result["units"], strict=True)
    ]
    if result["failed"]:
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = np.where(now == before, 1.0, now / before)
        return Colouring(_WORSE, np.digitize(ratio, _GROWTHS).astype(np.int32), notes)
    units, unit_of = np.unique(result["units"], return_inverse=True)
    kind, labels = np.full(len(now), 3, dtype=np.int32), [f"{rank} third of its unit" for rank, _, _ in _THIRDS]
    for at, unit in enumerate(units.tolist()):
        if len(own := indices((unit_of == at) & np.isfinite(now))):
            limits = np.quantile(now[own], [1 / 3, 2 / 3, 1])
            kind[own] = np.digitize(now[own], limits[:2], right=True)
            labels = [f"up to {plus_minus(limit, unit)}" for limit in limits] if len(units) == 1 else labels
    kinds = [Marker("", *look[1:], 1.15, label=label) for label, look in zip(labels, _THIRDS, strict=True)]
    return Colouring((*kinds, Marker("without bound", RED, "diamond", 1.2)), kind, notes)


def shows_leaks(system: System) -> bool:
    """Whether it is a hydraulic model, whose map starts on the smallest leak."""
    return LeakCoverage.takes(system)


def own_colourings(system: System) -> list[str]:
    """The names of the colourings that only this kind of model has. Its map starts on the first."""
    return [LEAKS] * shows_leaks(system) + [ISLANDS] * (system.domain == "grid")


def by_name(colouring: str, verdict: Verdict, accuracy: Mapping[str, Any] | None = None) -> Colouring:
    """One of `own_colourings`, or `Accuracy` once that result is there, or else coverage."""
    if colouring == "Accuracy" and accuracy:
        return by_accuracy(accuracy)
    return {LEAKS: by_leak, ISLANDS: by_island}.get(colouring, by_coverage)(verdict)


def by_island(verdict: Verdict) -> Colouring:
    """A grid's buses by their observable island, and its dark branches. Small islands take turns at the colours."""
    now = verdict._loss.now
    grid, island = Topology.of(now.system), now.diagnosis.island
    sizes = np.bincount(island[grid.angles])
    kinds = [Marker("", "", size=0), Marker("known flow", GREY, size=0.5)]
    for at, look in enumerate(_GROUPS[: len(sizes)]):
        label = f"island {at + 1} ({counted(sizes[at], 'bus')})"
        if at and at + len(_GROUPS) - 1 < len(sizes):
            label = f"islands {at + 1}, {at + len(_GROUPS)}, …"
        kinds.append(Marker("bus", *look, 1.5, label=label))
    kind = grid.is_flow.astype(np.int32)
    kind[grid.angles] = 2 + np.where(island > 0, 1 + (island - 1) % (len(_GROUPS) - 1), 0)[grid.angles]
    kind[grid.is_flow & ~now.covered] = len(kinds)
    notes = [f"Island {each + 1}" * (each >= 0) for each in island.tolist()]
    return Colouring((*kinds, Marker("dark branch", RED, "diamond", glows=True, lines=True)), kind, notes)


def by_leak(verdict: Verdict) -> Colouring:
    """The smallest leak that shows at each junction of a hydraulic model, beside the size that must show."""
    found = LeakReport(verdict._loss)
    limits, junctions = found.coverage.leak * np.array(_LEAKS), found.coverage.junctions
    half, size, double, many = (f"{limit:.3g}" for limit in limits)
    spans = (f"up to {half}", f"{half} to {size}", f"{size} to {double}", f"{double} to {many}", f"over {many}")
    kinds = [Marker(f"{span} L/s", *look) for span, look in zip(spans, _LEAK_LOOKS, strict=True)]
    kind, notes = np.zeros(len(verdict.system.states), dtype=np.int32), [""] * len(verdict.system.states)
    kind[junctions] = 1 + np.digitize(found.now, limits, right=True)
    for junction, before, now in zip(junctions.tolist(), found.before, found.now, strict=True):
        change = f", against {litres(before)} before" * (litres(before) != litres(now))
        notes[junction] = f"Smallest leak that shows: {litres(now)}{change}"
    kind[verdict._loss.newly_lost] = len(kinds) + 1
    kind[locate(verdict.system.states, verdict.still_lost, "state")] = len(kinds) + 2
    return Colouring((Marker("tank or reservoir", GREY, "diamond"), *kinds, _NEWLY_LOST, _STILL_LOST), kind, notes)


def by_group(system: System, group: IntArray, noun: str) -> Colouring:
    """The largest groups, each called after a state in it. `group` gives that state, or −1 for one in no group."""
    firsts, sizes = np.unique(group[group >= 0], return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[: len(_GROUPS)]
    kind = (group >= 0).astype(np.int32)
    kinds = [Marker("others", GREY, size=0.6), Marker(f"in a smaller {noun}", GREY, "square")]
    for at, look in zip(largest, _GROUPS, strict=False):
        kind[group == firsts[at]] = len(kinds)
        meaning = f"{noun} of {short(system.states[firsts[at]], _TAG)} ({counted(sizes[at], 'state')})"
        kinds.append(Marker(meaning, *look, 1.15, label=meaning))
    return Colouring(kinds, kind)


def sensors(system: System) -> tuple[Pins, Pins]:
    """The sensors that work and those that are down, on each state that they read. The latter have their names."""
    own, read = system.sensors, system.H.tocoo()
    tips = [f"Sensor {own.names[sensor]}: {own.status[sensor]}" for sensor in read.row.tolist()]
    up, down = indices(own.working[read.row]), indices(~own.working[read.row])
    # A device is named once, so the first reading of each comes first.
    named = down[np.unique(own.device_of[read.row[down]], return_index=True)[1]][:_TAGS]
    down = np.append(named, np.setdiff1d(down, named))
    tags = [f"{short(own.devices[device], _TAG)} down" for device in own.device_of[read.row[named]]]
    return (
        Pins("sensor", _DEEP, "square", 0.95, read.col[up].tolist(), [tips[at] for at in up]),
        Pins("down", RED, "cross", 1.6, read.col[down].tolist(), [tips[at] for at in down], tags),
    )


def framed(pins: Pins) -> Pins:
    """The same pins as frames, through which the colours of their states show."""
    return replace(pins, shape="frame", size=1.7)


def planned(system: System, plan: Plan | None) -> Pins:
    """Pin a plan's new sensors. A short plan's are labelled, except on a site that a down sensor labels already."""
    new = sorted(plan.sensors if plan else (), key=lambda sensor: sensor.same_site)
    named = [sensor.state for sensor in new if not sensor.same_site] * (len(new) <= _TAGS)
    tags = [f"new: {short(nouns(system).name(state), _TAG)}" for state in named]
    states = locate(system.states, [sensor.state for sensor in new], "state").tolist()
    return Pins("new sensor", GREEN, "plus", 1.8, states, ["The plan puts a sensor here"] * len(new), tags)


def offered(system: System, sites: Mapping[str, str]) -> Pins:
    """The sites on offer, each with its rank and what a sensor there does."""
    tips = [f"Site #{rank}: {effect}" for rank, effect in enumerate(sites.values(), 1)]
    return Pins("site on offer", GREEN, "ring", 1.5, locate(system.states, sites, "state").tolist(), tips)


def marked(system: System, states: Sequence[str], label: str) -> Pins:
    """Some states to find at a glance."""
    at = locate(system.states, states, "state").tolist()
    return Pins(
        label, BLUE, "ring", 2, at, [""] * len(at), [short(nouns(system).name(state), _TAG) for state in states]
    )
