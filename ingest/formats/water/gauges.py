"""A utility's gauges and meters, by type and location, as a sensors table on the states of the hydraulic model."""

import math
from functools import cached_property

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.hydraulics.response import DEMAND, FLOW, LEVEL, PRESSURE, state_name
from reobserve.analytics.hydraulics.uncertainty import usual_noise
from reobserve.analytics.model.names import listed, name_key, suggestion
from reobserve.analytics.model.system import System
from reobserve.analytics.model.units import FLOW_UNITS, HEAD_UNITS, unit_key
from reobserve.ingest.formats.instruments import Term, cells_by_row, sensors_table
from reobserve.ingest.formats.water.sensors import NO_READING, STATE, is_analyser, own_rows, quantity_of, types_of
from reobserve.ingest.formats.water.snapshot import Snapshot
from reobserve.ingest.formats.water.toolkit import JUNCTION
from reobserve.ingest.source import placed
from reobserve.ingest.tabular.cells import by_word
from reobserve.ingest.tabular.table import Table, find_cell

_HEAD = "head"
_ABBREVIATIONS = by_word({PRESSURE: "p pt pit gauge logger", FLOW: "q f ft fit", LEVEL: "l lt lit"})


def gauge_sensors(at: Snapshot, system: System, gauge: float | None, table: Table) -> Table:
    """The gauges and meters, each on its state, with the gain, operating point and unit of its own reading.

    `gauge` is the user's `sensor_noise`. It is in m, so it must not be left to fill in a noise of another unit.
    """
    untyped = "type" not in table
    taken, analysers = [], []
    for kind, unit, place in zip(types_of(table), table.cells("unit"), table.cells("state"), strict=True):
        known = quantity_of(kind, unit) or kind in _ABBREVIATIONS
        analysers.append(not known and is_analyser(kind, unit))
        plain = untyped or (not kind and bool(STATE.fullmatch(place) or unit))
        taken.append(bool(known or (plain and not analysers[-1])) and not NO_READING.search(kind))
    table = own_rows(table, taken, analysers, "water-quality sensor", "--time continuous asks what those see")
    places, gains, terms, guessed = _Places(at, system), table.numbers("gain").tolist(), [], []
    rows = zip(types_of(table), table.filled("state"), cells_by_row(table), strict=True)
    for row, (kind, place, cells) in enumerate(rows):
        unit = cells["unit"]
        quantity = quantity_of(kind, unit) or _ABBREVIATIONS.get(kind)
        with placed(table.grid.place(row)):
            state, datum = places.state(place, quantity, unit)
            gain = gains[row] if cells["gain"] else 1 / _size(unit, system.attributes.unit[state])
        if not (quantity or unit or system.states[state] == place):
            guessed.append(cells["sensor"])
        noise = math.nan if gauge is None else abs(gain) * float(usual_noise(system, np.array([state]), gauge)[0])
        cells["unit"] = unit or system.attributes.unit[state] * (gain == 1)
        offset = gain * float(system.attributes.offset[state] + datum)
        terms.append(Term(row, cells, system.states[state], gain, noise, offset))
    notes: tuple[str, ...] = ()
    if guessed:
        notes += (
            f"{table.grid.origin} gives no type for {listed(guessed, 3)}. A sensor is taken to read the pressure at a "
            "junction, the level of a tank or the flow in a link.",
        )
    if at.us_units and any(
        noise and not unit for noise, unit in zip(*map(table.cells, ("noise", "unit")), strict=True)
    ):
        notes += (f"{table.grid.origin}: a noise with no unit is in m or L/s, though the network is in US units.",)
    return sensors_table(table, terms, notes)


def _size(unit: str, own: str) -> float:
    """A reading's unit in that of its state."""
    units, usual = (HEAD_UNITS, "m, ft, bar, kPa or psi") if own == "m" else (FLOW_UNITS, "L/s, m³/h, gpm or MGD")
    if own == "m" and unit == "%":
        raise InputError("a level in % needs a `gain`: the percent in one metre.")
    if (size := units.get(unit_key(unit or own))) is None:
        raise InputError(f"the unit is {unit!r}, but must be one such as {usual}. For another, give a `gain`.")
    return size


class _Places:
    """A network's nodes and links by id. A node and a link may have the same one."""

    def __init__(self, at: Snapshot, system: System) -> None:
        self._at, self._states = at, system.states
        self._nodes, self._links = sorted(at.nodes, key=name_key), sorted(at.links, key=name_key)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self._at.nodes)}

    def state(self, place: str, quantity: str | None, unit: str) -> tuple[int, float]:
        """The state that a sensor reads, and the elevation that its reading includes."""
        node, link = (find_cell(names, place) for names in (self._nodes, self._links))
        if node is None and link is None and (state := find_cell(self._states, place)) is not None:
            return state, 0.0
        if quantity is None:
            if node is not None and link is not None and not unit:
                raise InputError(f"{place!r} is both a node and a link. Give the sensor a type: pressure or flow.")
            quantity = FLOW if unit_key(unit) in FLOW_UNITS or node is None else PRESSURE
        if quantity == FLOW and link is not None:
            return self._find(FLOW, self._links[link]), 0.0
        if quantity == FLOW or node is None:
            raise InputError(self._misplaced(place, quantity, node, link))
        name = self._nodes[node]
        is_junction = self._at.kinds[self._numbers[name]] == JUNCTION
        if quantity == (LEVEL if is_junction else DEMAND):
            kind = "a junction, which has a pressure" if is_junction else "a tank or a reservoir, which has a level"
            raise InputError(f"{name!r} is {kind} but no {quantity}. Check the type and the location.")
        read = DEMAND if quantity == DEMAND else PRESSURE if is_junction else LEVEL
        return self._find(read, name), float(self._at.elevation[self._numbers[name]]) * (quantity == _HEAD)

    def _find(self, quantity: str, name: str) -> int:
        state = find_cell(self._states, state_name(quantity, name))
        assert state is not None
        return state

    def _misplaced(self, place: str, quantity: str, node: int | None, link: int | None) -> str:
        at = self._at
        if node is not None:
            touching = (at.ends == self._numbers[self._nodes[node]]).any(axis=1).tolist()
            links = listed([repr(name) for name, touches in zip(at.links, touching, strict=True) if touches])
            return f"a flow meter is on a link, but {place!r} is a node. Its links are {links}."
        if link is not None:
            start, end = (at.nodes[each] for each in at.ends[at.links.index(self._links[link])])
            return f"a {quantity} is read at a node, but {place!r} is a link. It runs from {start!r} to {end!r}."
        names = self._states if STATE.fullmatch(place) else [*self._nodes, *self._links]
        return f"{place!r} is no node or link of the network.{suggestion(place, names)}"
