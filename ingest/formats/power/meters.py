"""A control room's list of meters, by type, bus and branch, as a sensors table on the states of the DC model."""

from dataclasses import replace
from pathlib import Path

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System
from reobserve.ingest.completion import given_table
from reobserve.ingest.formats.power.gains import as_meters
from reobserve.ingest.formats.power.sites import Sites
from reobserve.ingest.options import TableSource
from reobserve.ingest.source import placed
from reobserve.ingest.tabular.cells import unguarded, whole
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

_TYPES = {
    word: kind
    for kind, words in {
        "flow": "flow mwflow pflow branchflow lineflow powerflow pf",
        "injection": "injection mwinjection pinjection pinj inj businjection",
        "angle": "angle voltageangle va",
        "pmu": "pmu",
        # A control room's list also holds these, which say nothing of active power in the DC model.
        "": "voltage v kv vm voltagemagnitude qflow mvarflow qf qinjection mvarinjection qinj reactiveflow "
        "reactiveinjection current frequency",
    }.items()
    for word in words.split()
}
_POWER = {"mw": 1.0, "kw": 1e3, "w": 1e6, "gw": 1e-3}
_ANGLE = {"°": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "rad": 0.017453292519943295}


def is_meter_list(sensors: TableSource) -> bool:
    """Whether a table names meters by their type and bus, or by a state that only the DC model has."""
    if isinstance(sensors, str | Path) and not Path(sensors).expanduser().is_file():
        return False
    try:
        table = given_table(sensors, METERS)
    except InputError:
        return False
    # A table of the swing model's states may also say each one's type and bus, so the states decide where it has any.
    states = Table(table.grid, SENSORS.positions(table.header)).cells("state")
    if any(cell.startswith(("flow_", "injection_")) for cell in states):
        return True
    of_swing = bool(states) and all("angle_" in cell or "frequency_" in cell for cell in states)
    return "type" in table and "bus" in table and not of_swing


def meter_sensors(sites: Sites, system: System, angle_noise: float | None, table: Table) -> Table:
    """The table with a row for each reading, on its state. A flow is read as leaving `bus`, towards `to`."""
    if "state" not in table and not ("type" in table and "bus" in table):
        raise InputError(f"{table.grid.origin}: a list of meters needs the columns 'type' and 'bus', or 'state'.")
    own = ("sensor", "state", "gain", "device", "noise", "unit", "offset")
    kept = [column for column in table.positions if column not in (*own, "type", "bus", "to", "circuit")]
    cells = {column: table.cells(column) for column in (*own, *kept, "type", "bus", "to", "circuit")}
    gains = table.numbers("gain", blanks=frozenset()).tolist()
    rows, lines, skipped = [], [], []
    for row, name in enumerate(table.filled("sensor")):
        given = {column: values[row] for column, values in cells.items()}
        with placed(table.grid.place(row)):
            readings = _readings(sites, given)
            if len(readings) > 1:
                # A PMU's noise and unit are those of its flows, since one figure cannot serve for its angle too.
                given["device"] = given["device"] or name
            for state, sign in readings:
                read = {**given, "sensor": f"{name}:{state}" if len(readings) > 1 else name, "state": state}
                if len(readings) > 1 and state.startswith("angle_"):
                    read |= {"noise": "", "unit": ""}
                _scale(read, sign * (gains[row] if given["gain"] else 1.0), system, angle_noise)
                rows.append([read[column] for column in (*own, *kept)])
                lines.append(table.grid.lines[row])
        skipped += [name] * (not readings)
    rows, lines = as_meters(sites, system, table.grid.origin, rows, lines)
    notes = table.notes
    if skipped:
        notes += (
            f"{table.grid.origin}: left out {len(skipped):,} of the meters, such as {skipped[0]!r}. The DC model has "
            "no voltage magnitude, reactive power, current or frequency.",
        )
    header = (*own, *kept)
    grid = replace(table.grid, rows=rows, lines=lines, notes=notes)
    return Table(grid, {column: at for at, column in enumerate(header)}, header)


def _readings(sites: Sites, row: dict[str, str]) -> list[tuple[str, int]]:
    """The states that one row reads, each with its sign."""
    if row["state"]:
        return [(row["state"], 1)]
    if (kind := _TYPES.get(header_key(row["type"]))) is None:
        said = repr(row["type"]) if row["type"] else "missing"
        raise InputError(f"the type is {said}, but must be flow, injection, angle or pmu.")
    if not kind:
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


def _scale(read: dict[str, str], gain: float, system: System, angle_noise: float | None) -> None:
    """Set a reading's gain and operating point in its own unit, and an angle's noise where none is given."""
    is_angle, state = read["state"].startswith("angle_"), find_cell(system.states, read["state"])
    units = _ANGLE if is_angle else _POWER
    if read["unit"] and not read["gain"]:
        if read["unit"].casefold() not in units:
            raise InputError(
                f"the unit is {read['unit']!r}, but must be {'deg or rad' if is_angle else 'MW, kW or W'}."
            )
        gain *= units[read["unit"].casefold()]
    read["gain"] = repr(gain)
    if not read["noise"] and is_angle and angle_noise is not None:
        read["noise"] = repr(angle_noise * abs(gain))
    if state is not None:
        read["unit"] = read["unit"] or system.attributes.unit[state] * (abs(gain) == 1)
        if not read["offset"] and system.attributes.offset[state]:
            read["offset"] = repr(gain * float(system.attributes.offset[state]))
