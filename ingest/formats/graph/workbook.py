"""An xlsx workbook, whose sheets may be edges, sensors, states, links, inputs, correlations, balances and system."""

from dataclasses import replace
from typing import Any

from reobserve.analytics.model.fields import Kind
from reobserve.analytics.model.names import listed
from reobserve.ingest.edges import noted
from reobserve.ingest.formats.graph.edge_table import read_rows
from reobserve.ingest.manifest import KEYS, Manifest, manifest_of
from reobserve.ingest.options import TABLES, Model, ReadOptions
from reobserve.ingest.source import Source, placed
from reobserve.ingest.tabular.cells import FLAGS, number, unguarded
from reobserve.ingest.tabular.columns import BALANCES, CORRELATIONS, EDGES, INPUTS, SENSORS
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import header_row
from reobserve.ingest.tabular.workbooks import read_sheets

_TITLES = {
    "edges": ("edges", "edge", "edgelist", "a", "matrix"),
    "sensors": ("sensors", "sensor", "sensorlist"),
    "states": ("states", "state", "nodes"),
    "links": ("links", "link"),
    "system": ("system",),
}


def read(source: Source, options: ReadOptions) -> Model:
    """Sheets are known by their titles. Edges and sensors on a sheet of another title are known by their header."""
    rest = read_sheets(source)
    sheets = {
        role: rest.pop(found[0]) for role, titles in _TITLES.items() if (found := [t for t in titles if t in rest])
    }
    for columns in (INPUTS, CORRELATIONS, BALANCES):  # Many workbooks have a sheet of such a title, for something else.
        if columns.kind in rest and header_row(rest[columns.kind], columns.score) is not None:
            sheets[columns.kind] = rest.pop(columns.kind)
    for columns in (EDGES, SENSORS):
        fitting = [title for title, grid in rest.items() if header_row(grid, columns.score) is not None]
        if columns.kind not in sheets and len(fitting) > 1:
            raise source.error(
                f"the sheets {listed(fitting)} could each be the {columns.kind}. Name one {columns.kind!r}."
            )
        if columns.kind not in sheets and fitting:
            sheets[columns.kind] = rest.pop(fitting[0])
    if "edges" not in sheets and "balances" in sheets:
        sheets["edges"] = sheets.pop("balances")
    if "edges" not in sheets and not rest and "links" in sheets:
        sheets["edges"] = sheets.pop("links")
    if "edges" not in sheets and len(rest) != 1:
        raise source.error("no sheet holds edges. Name one 'edges', with the columns source and target.")
    model = read_rows(sheets.get("edges") or rest.popitem()[1], options)
    manifest = _manifest(sheets["system"]) if "system" in sheets else Manifest()
    tables: dict[str, Any] = {table: sheets.get(table) for table in TABLES}
    system = noted(manifest.stamp(model.system), *(f"{grid.origin} was ignored." for grid in rest.values()))
    return replace(model, system=system, own=replace(manifest.options, **tables))


def _manifest(grid: Rows) -> Manifest:
    """A key and a value on each row. A list takes a row for each item."""
    keys: dict[str, Any] = {}
    for row in grid.rows:
        key, value = row[0].casefold().replace(" ", "_"), unguarded("".join(row[1:2]))
        if (kind := KEYS.get(key, Kind.TEXT)) is Kind.TEXTS:
            keys.setdefault(key, []).append(value)
        elif kind.numeric and value:
            keys[key] = value if number(value) is None else number(value)
        elif key != "key" and value:
            keys[key] = FLAGS.get(value.casefold(), value) if kind is Kind.FLAG else value
    with placed(grid.origin):
        return manifest_of(keys)
