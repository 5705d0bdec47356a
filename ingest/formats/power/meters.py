"""A control room's list of meters, by type, bus and branch, as a sensors table on the states of the DC model."""

from __future__ import annotations

import re
from dataclasses import replace

from reobserve.analytics.balances.weighing import ANGLE_NOISE, POWER_NOISE
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System
from reobserve.ingest.formats.instruments import Term, cells_by_row, preview, sensors_table
from reobserve.ingest.formats.power.gains import as_meters
from reobserve.ingest.formats.power.sites import Sites
from reobserve.ingest.options import TableSource
from reobserve.ingest.source import placed
from reobserve.ingest.tabular.cells import by_word, unguarded, whole
from reobserve.ingest.tabular.columns import SENSORS, Columns, header_key
from reobserve.ingest.tabular.table import Table, find_cell

METERS = Columns(
    "sensors",
    {"sensor": f"{SENSORS.required['sensor']} meter meter_name meter_id measurement"},
    {
        **SENSORS.optional,
        "device": f"{SENSORS.optional['device']} rtu terminal",
        "state": "states state_name state_id measures measured_state reads variable",
        "type": "kind meter_type measurement_type sensor_type",
        "bus": "from from_bus fbus bus_from at_bus bus_id bus_number node node_id location",
        "to": "to_bus tbus bus_to towards",
        "circuit": "ckt circuit_id",
    },
)

_TYPES = by_word(
    {
        "flow": "flow mwflow pflow branchflow lineflow powerflow pf",
        "injection": "injection mwinjection pinjection pinj inj businjection",
        "angle": "angle voltageangle va",
        "pmu": "pmu",
        # A control room's list also holds these, which say nothing of active power in the DC model.
        "": "voltage v kv vm voltagemagnitude qflow mvarflow qf qinjection mvarinjection qinj reactiveflow "
        "reactiveinjection current frequency",
    }
)
# A type is looked up without its brackets, which may be all that tells `Flow (MVAr)` from `Flow (MW)`.
_REACTIVE = re.compile(r"[(\[]\s*(?:q|reactive|[kmg]?var)\b", re.I)
_POWER = {"mw": 1.0, "kw": 1e3, "w": 1e6, "gw": 1e-3}
_ANGLE = {"°": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "rad": 0.017453292519943295}


def is_meter_list(sensors: TableSource | None) -> bool:
    """Whether a table names meters by their type and bus, or by a state that only the DC model has."""
    if (table := preview(sensors, METERS)) is None:
        return False
    # A table of the swing model's states may also say each one's type and bus, so the states decide where it has any.
    states = Table(table.grid, SENSORS.positions(table.header)).cells("state")
    if any(cell.startswith(("flow_", "injection_")) for cell in states):
        return True
    of_swing = bool(states) and all("angle_" in cell or "frequency_" in cell for cell in states)
    return "type" in table and "bus" in table and not of_swing


def meter_sensors(sites: Sites, system: System, usual_noise: bool, table: Table) -> Table:
    """The table with a row for each reading, on its state. A flow is read as leaving `bus`, towards `to`.

    With `usual_noise`, a meter that is given no noise has the usual one of power or of angles, in its own unit.
    """
    if "state" not in table and not ("type" in table and "bus" in table):
        raise InputError(f"{table.grid.origin}: a list of meters needs the columns 'type' and 'bus', or 'state'.")
    terms, skipped, gains = [], [], table.numbers("gain").tolist()
    for row, (name, cells) in enumerate(zip(table.filled("sensor"), cells_by_row(table), strict=True)):
        with placed(table.grid.place(row)):
            readings = _readings(sites, cells)
            for state, sign in readings:
                own = cells
                if len(readings) > 1:
                    own = cells | {"sensor": f"{name}:{state}", "device": cells["device"] or name}
                    # A PMU's noise and unit are those of its flows, since one figure cannot serve for its angle too.
                    own |= {"noise": "", "unit": ""} if state.startswith("angle_") else {}
                terms.append(Term(row, own, state, sign * (gains[row] if own["gain"] else _gain(state, own["unit"]))))
        skipped += [name] * (not readings)
    notes = [
        f"{table.grid.origin}: left out {len(skipped):,} of the meters, such as {name!r}. The DC model has "
        "no voltage magnitude, reactive power, current or frequency."
        for name in skipped[:1]
    ]
    terms = [_with_defaults(term, system, usual_noise) for term in as_meters(sites, table, terms)]
    return sensors_table(table, terms, notes)


def _readings(sites: Sites, row: dict[str, str]) -> list[tuple[str, int]]:
    """The states that one row reads, each with its sign."""
    if row["state"]:
        return [(row["state"], 1)]
    if (kind := _TYPES.get(header_key(row["type"]))) is None:
        said = repr(row["type"]) if row["type"] else "missing"
        raise InputError(f"the type is {said}, but must be flow, injection, angle or pmu.")
    if not kind or _REACTIVE.search(f"{row['type']} ({row['unit']})"):
        return []
    if not row["bus"]:
        raise InputError("the bus is missing. Fill it in or remove the row.")
    bus = sites.bus(row["bus"])
    if kind == "flow":
        if not row["to"]:
            raise InputError("a flow meter needs `to`, the bus at the other end of its branch.")
        return [sites.flow(bus, sites.bus(row["to"]), whole(unguarded(row["circuit"])).strip("' "))]
    if whole(row["to"]) not in ("", "0", "-", whole(row["bus"])):
        raise InputError(f"a meter of type {kind} is at one bus, but `to` is {row['to']!r}. Is it a flow meter?")
    if kind == "injection":
        return [(sites.injection(bus), 1)]
    return [(sites.angle(bus), 1), *(sites.flows_at(bus) if kind == "pmu" else ())]


def _gain(state: str, unit: str) -> float:
    """What turns a state, in degrees or MW, into a reading in this unit."""
    units, expected = (_ANGLE, "deg or rad") if state.startswith("angle_") else (_POWER, "MW, kW or W")
    if unit and unit.casefold() not in units:
        raise InputError(f"the unit is {unit!r}, but must be {expected}.")
    return units.get(unit.casefold(), 1.0)


def _with_defaults(term: Term, system: System, usual_noise: bool) -> Term:
    """Add the noise, operating point and unit that follow from the term's state and gain."""
    if usual_noise:
        term = replace(term, noise=abs(term.gain) * (ANGLE_NOISE if term.state.startswith("angle_") else POWER_NOISE))
    if (state := find_cell(system.states, term.state)) is None:
        return term
    unit = term.cells["unit"] or system.attributes.unit[state] * (abs(term.gain) == 1)
    return replace(term, cells=term.cells | {"unit": unit}, offset=term.gain * float(system.attributes.offset[state]))
