"""Flow and injection meters that a table gives as gains on bus angles."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.notes import Note, NoteKind
from reobserve.analytics.model.system import System
from reobserve.ingest.formats.power.sites import Sites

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


def as_meters(
    sites: Sites, system: System, origin: str, rows: list[list[str]], lines: list[int]
) -> tuple[list[list[str]], list[int]]:
    """Rows of sensor, state and gain, with each sensor on a difference of angles moved to its flow or injection.

    As rounded gains, an injection would be independent of the flows that it sums, and would seem to see more.
    """
    by_sensor: defaultdict[str, list[int]] = defaultdict(list)
    for at, row in enumerate(rows):
        by_sensor[row[0]].append(at)
    several, dropped = [places for places in by_sensor.values() if len(places) > 1], set()
    bus_of = {sites.angle(bus): int(sites.leader[bus]) for bus in range(len(sites.buses) * bool(several))}
    for places in (places for places in several if all(rows[at][1] in bus_of for at in places)):
        given = {bus_of[rows[at][1]]: float(rows[at][2]) for at in places}
        if abs(sum(given.values())) < _CLOSE * sum(map(abs, given.values())):
            first = rows[places[0]]
            if (found := _meter(sites, given)) is not None:
                # The operating point now comes from the state, and the unit is whatever the gains made it.
                first[1], first[2], first[5] = found[0], repr(found[1]), ""
                first[6] = repr(found[1] * float(system.attributes.offset[system.states.index(found[0])]))
                dropped.update(places[1:])
            elif len(given) > 2 or sum(given.values()) != 0:
                raise InputError(
                    f"{origin}, line {lines[places[0]]}: the gains of {first[0]!r} add up to 0, as a meter's of power "
                    "do, but fit no branch or bus of this grid. Give the meter by its type and bus."
                )
    kept = [at for at in range(len(rows)) if at not in dropped]
    return [rows[at] for at in kept], [lines[at] for at in kept]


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
