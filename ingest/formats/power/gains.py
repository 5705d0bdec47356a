"""Flow and injection meters that a table gives as gains on bus angles."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import indices
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.notes import Note, NoteKind
from reobserve.analytics.model.system import System
from reobserve.ingest.formats.instruments import Term
from reobserve.ingest.formats.power.sites import Sites
from reobserve.ingest.tabular.table import Table

# Gains may have been rounded to three digits.
_CLOSE = 0.01


def with_meter_warning(system: System) -> System:
    """A swing model says so when its sensors read differences of angles, as meters of power do."""
    if system.domain != "grid dynamics":
        return system
    H, other = system.H, np.array([not state.startswith("angle_") for state in system.states])
    like = (np.diff(H.indptr) > 1) & (abs(H.sum(axis=1)) < _CLOSE * abs(H).sum(axis=1)) & ~(H.astype(bool) @ other)
    kept = [each for each in system.assumptions if Note.of(each).kind is not NoteKind.FLOW_METERS]
    said = [NoteKind.FLOW_METERS(listed(pick(system.sensors.names, indices(like)), 3))] if like.any() else []
    return replace(system, assumptions=(*said, *kept))


def as_meters(sites: Sites, table: Table, terms: list[Term]) -> list[Term]:
    """The terms, with each sensor on a difference of angles moved to its flow or injection.

    As rounded gains, an injection would be independent of the flows that it sums, and would seem to see more.
    """
    by_sensor: defaultdict[str, list[Term]] = defaultdict(list)
    for term in terms:
        by_sensor[term.cells["sensor"]].append(term)
    bus_of = {sites.angle(bus): leader for bus, leader in enumerate(sites.leader.tolist())}
    for name, (first, *others) in by_sensor.items():
        if not others or any(term.state not in bus_of for term in (first, *others)):
            continue
        given = {bus_of[term.state]: term.gain for term in (first, *others)}
        if not abs(sum(given.values())) < _CLOSE * sum(map(abs, given.values())):
            continue
        if (found := _meter(sites, given)) is not None:
            # A later row stays if it says more of the sensor than the first does, such as that it has failed.
            kept = [first, *(term for term in others if _properties(term) - _properties(first))]
            by_sensor[name] = [replace(term, state=found[0], gain=found[1]) for term in kept]
        elif len(given) > 2 or sum(given.values()) != 0:
            raise table.error(
                first.row,
                f"the gains of {name!r} add up to 0, as a meter's of power do, but fit no branch or bus of this grid. "
                "Give the meter by its type and bus.",
            )
    return [term for own in by_sensor.values() for term in own]


def _properties(term: Term) -> set[tuple[str, str]]:
    return {(column, cell) for column, cell in term.cells.items() if cell and column not in ("state", "gain", "bus")}


def _meter(sites: Sites, given: dict[int, float]) -> tuple[str, float] | None:
    """The state of which these gains are a multiple, and that multiple."""
    for bus in sorted(given, key=lambda each: -abs(given[each])):
        row: defaultdict[int, float] = defaultdict(float)
        for far, flow, sign, gain in sites.couplings(bus):
            if given.keys() == {bus, far}:
                return flow, sign * given[bus] / gain
            row[bus] += gain
            row[far] -= gain
        alone = np.count_nonzero(sites.has_injection & (sites.leader == bus)) == 1 and sites.has_injection[bus]
        if alone and row.keys() == given.keys() and row[bus]:
            multiple = given[bus] / row[bus]
            if all(abs(multiple * row[each] / gain - 1) < _CLOSE for each, gain in given.items()):
                return sites.injection(bus), multiple
    return None
