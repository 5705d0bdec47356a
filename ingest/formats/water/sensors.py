"""A utility's one list of instruments: which model it selects, and the rows that the water-quality model takes."""

from __future__ import annotations

import re
from collections.abc import Container, Sequence
from dataclasses import replace
from itertools import compress

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.model.notes import NoteKind
from reobserve.analytics.model.units import unit_key
from reobserve.ingest.formats.instruments import preview
from reobserve.ingest.formats.water.toolkit import LINK_KINDS, Network
from reobserve.ingest.options import ReadOptions, TableSource
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import by_word, unguarded
from reobserve.ingest.tabular.columns import SENSORS, Columns, header_key
from reobserve.ingest.tabular.table import Table

_TYPE_HEADERS = ("type", "sensortype", "kind", "quantity", "parameter")
GAUGES = Columns(
    "sensors",
    {**SENSORS.required, "state": f"{SENSORS.required['state']} link link_id pipe junction element"},
    {**SENSORS.optional, "type": " ".join(_TYPE_HEADERS[1:])},
)
STATE = re.compile(r"(pressure|flow|level|demand)_(.+)")
# Types such as `battery level` and `pressure setpoint`, whose tags do not follow the water.
NO_READING = re.compile(r"batter|signal level|alarm|switch|set.?point")

_HYDRAULIC = re.compile(r"(?<![a-z])(pressure|flow|level|head(?![a-z])|demand)")
_QUALITY = re.compile(r"chlor|residual|quality|concentration|fluorid")
_ANALYSER = re.compile(r"turbid|conductiv|tracer|(?<![a-z])(ph|toc|orp|cl|cl2|wq|[mµμu]g/l|ppm|ntu)(?![a-z])")
# Only these units select the hydraulic model. Others, such as m, may also stand in a list of quality sensors.
_HYDRAULIC_UNITS = by_word(
    {"pressure": "bar barg psi psig kpa mpa mh2o mwc", "flow": "l/s lps l/min m3/s m3/h m³/s m³/h gpm mgd cfs"}
)


def types_of(table: Table) -> list[str]:
    """What each row says that it measures, in lower case."""
    keys = list(map(header_key, table.header))
    typed = [keys.index(key) for key in _TYPE_HEADERS if key in keys]
    return [cell.casefold() for cell in Table(table.grid, {"type": typed[0]} if typed else {}).cells("type")]


def quantity_of(kind: str, unit: str) -> str | None:
    """`pressure`, `head`, `level`, `flow` or `demand`, where a row's type or else its unit says so."""
    if (found := _HYDRAULIC.search(kind)) and not is_analyser(kind, ""):
        return found[1]
    return _HYDRAULIC_UNITS.get(unit.casefold())


def is_analyser(kind: str, unit: str) -> bool:
    """Whether a row's type or unit is that of a water-quality sensor."""
    return bool(_QUALITY.search(kind) or _ANALYSER.search(f"{kind} {unit_key(unit)}"))


def gauge_rows(source: Source, sensors: TableSource | None) -> list[bool]:
    """Mark the gauges and meters in a list, before the network is solved. Its text stands in for its nodes' names."""
    table = preview(sensors, GAUGES)
    return [] if table is None else _gauge_rows(table, source.data.decode(source.encoding, errors="replace"))


def _gauge_rows(table: Table, nodes: Container[str]) -> list[bool]:
    """A node may itself be called `pressure_zone`, so such a name counts only if it is not among the nodes."""
    rows = zip(types_of(table), table.cells("unit"), table.cells("state"), strict=True)
    return [bool(quantity_of(kind, unit) or (STATE.fullmatch(at) and at not in nodes)) for kind, unit, at in rows]


def asks_for_leaks(options: ReadOptions, gauges: Sequence[bool]) -> bool:
    """Whether the hydraulic model is meant: by `time`, by an option that only one model has, or else by any gauge."""
    if options.time is not None:
        return options.time == "static"
    if any(value is not None for value in (options.leak, options.demand_noise, options.hour, options.meters)):
        return True
    timed = any(value is not None for value in (options.settings.get("within"), options.dt, options.process_noise))
    return any(gauges) and (all(gauges) or not timed)


def quality_sensors(run: Network, table: Table) -> Table:
    """The quality sensors of a mixed list, and all that could be one in any other. One on a link is refused."""
    nodes, links = set(run.nodes), {name: at for at, name in enumerate(run.links)}
    hydraulic, kinds = _gauge_rows(table, nodes), types_of(table)
    mixed, rows = any(hydraulic), zip(hydraulic, kinds, table.cells("unit"), strict=True)
    kept = [
        not is_gauge and (not kind or is_analyser(kind, unit) or not (mixed or NO_READING.search(kind)))
        for is_gauge, kind, unit in rows
    ]
    if mixed and not any(kept):
        raise InputError(
            f"{table.grid.origin}: it has gauges and meters, but no water-quality sensor. "
            "Give --time static to ask where a leak could hide."
        )
    if not all(kept):
        table = own_rows(table, kept, hydraulic, "hydraulic sensor", "--time static asks where a leak could hide")
    for row, name in enumerate(map(unguarded, table.cells("state"))):
        if name in links and name not in nodes:
            start, end = (run.nodes[at] for at in run.ends[links[name]])
            link = LINK_KINDS[run.link_kinds[links[name]]]
            raise table.error(
                row,
                f"{name!r} is a {link}, and the states are concentrations at nodes. Put a quality sensor on {start!r} "
                f"or {end!r}. If it is a flow meter, give it the type 'flow'.",
            )
    return table


def own_rows(table: Table, kept: Sequence[bool], others: Sequence[bool], noun: str, way: str) -> Table:
    """The `kept` rows of a mixed list, with notes on the rest.

    `others` marks the rows that the other model takes, `noun` is what they are called, and `way` says how to select it.
    """
    grid, names = table.grid, table.filled("sensor")
    theirs, unused = (
        list(dict.fromkeys(name for name, *marks in zip(names, kept, others, strict=True) if marks == [False, other]))
        for other in (True, False)
    )
    notes: list[str] = [NoteKind.OTHER_MODEL(grid.origin, f"{counted(len(theirs), noun)}: {listed(theirs, 3)}. {way}")]
    notes = notes * bool(theirs) + [f"{grid.origin}: by type, no model uses {listed(unused, 3)}."] * bool(unused)
    rows, lines = list(compress(grid.rows, kept)), list(compress(grid.lines, kept))
    return replace(table, grid=replace(grid, rows=rows, lines=lines, notes=(*grid.notes, *notes)))
