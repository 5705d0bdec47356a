"""The native tables as text inside a graph or matrix file, which has no place of its own for sensors or a time base."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from reobserve.ingest.edges import with_edge_fields
from reobserve.ingest.manifest import parse_manifest
from reobserve.ingest.options import Model
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.columns import EDGES, TABLE_COLUMNS
from reobserve.ingest.tabular.rows import text_grid
from reobserve.ingest.tabular.table import read_table

PREFIX = "reobserve_"


def with_embedded(model: Model, extras: Mapping[str, Any], origin: str) -> Model:
    """Take the manifest and the tables that an export left among a file's own properties."""
    sources = {
        part: Source(f"{origin}, {PREFIX}{part}", str(extras[PREFIX + part]).encode())
        for part in ("system", "edges", *TABLE_COLUMNS)
        if extras.get(PREFIX + part)
    }
    if "system" not in sources:
        return model
    manifest = parse_manifest(sources["system"])
    grids: dict[str, Any] = {
        columns.kind: text_grid(sources[columns.kind], columns.score) if columns.kind in sources else None
        for columns in TABLE_COLUMNS.values()
    }
    system = with_edge_fields(model.system, read_table(sources["edges"], EDGES)) if "edges" in sources else model.system
    return replace(model, system=manifest.stamp(system), own=replace(manifest.options, **grids))
