"""A utility's list of instruments mixes quality sensors with gauges and meters, which the model has no state for."""

import re

from reobserve.ingest.formats.water.run import Hydraulics
from reobserve.ingest.tabular.cells import unguarded
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.tabular.table import Table

_TYPE_HEADERS = ("type", "sensortype", "kind", "quantity", "parameter")
_HYDRAULIC = re.compile(r"(?<![a-z])(pressure|flow|level|head(?![a-z])|demand)")
_QUALITY = re.compile(r"chlor|residual|quality|concentration|fluorid")
_HYDRAULIC_UNITS = {
    unit: quantity
    for quantity, units in {
        "pressure": "bar barg psi psig kpa mpa mh2o mwc",
        "flow": "l/s lps l/min m3/s m3/h m³/s m³/h gpm mgd cfs",
    }.items()
    for unit in units.split()
}
_LINK_KINDS = ("pipe", "pipe", "pump")


def quality_sensors(run: Hydraulics, table: Table) -> Table:
    """Refuse a sensor that stands on a link, or whose type or unit is that of a hydraulic quantity."""
    nodes, links = set(run.nodes), {name: at for at, name in enumerate(run.links)}
    keys = list(map(header_key, table.header))
    typed = [keys.index(key) for key in _TYPE_HEADERS if key in keys]
    types = Table(table.grid, {"type": typed[0]} if typed else {}).cells("type")
    types = [_HYDRAULIC_UNITS.get(unit.casefold(), kind) for unit, kind in zip(table.cells("unit"), types, strict=True)]
    for row, (sensor, place, kind) in enumerate(zip(table.cells("sensor"), table.cells("state"), types, strict=True)):
        if (name := unguarded(place)) in links and name not in nodes:
            start, end = (run.nodes[at] for at in run.ends[links[name]])
            link = "".join(_LINK_KINDS[run.link_kinds[links[name]] :][:1]) or "valve"
            raise table.error(
                row,
                f"{name!r} is a {link}, and the states are concentrations at nodes: flow meters are not modelled. "
                f"Remove the row, or put a quality sensor on {start!r} or {end!r}.",
            )
        if (quantity := _HYDRAULIC.search(kind.casefold())) and not _QUALITY.search(kind.casefold()):
            raise table.error(
                row,
                f"{sensor!r} measures {quantity[1]}, but the states are concentrations, which it says nothing about. "
                "Keep only the water-quality sensors.",
            )
    return table
