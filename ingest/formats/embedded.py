"""The native tables as text inside a graph or matrix file, which has no place of its own for sensors or a time base."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from reobserve.ingest.manifest import parse_manifest
from reobserve.ingest.options import Model
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.columns import LINKS, SENSORS, STATES
from reobserve.ingest.tabular.rows import text_grid

PREFIX = "reobserve_"


def with_embedded(model: Model, extras: Mapping[str, Any], origin: str) -> Model:
    """Take the manifest and the tables that an export left among a file's own properties."""
    sources = {
        part: Source(f"{origin}, {PREFIX}{part}", str(extras[PREFIX + part]).encode())
        for part in ("system", "states", "sensors", "links")
        if extras.get(PREFIX + part)
    }
    if "system" not in sources:
        return model
    manifest = parse_manifest(sources["system"])
    grids: dict[str, Any] = {
        columns.kind: text_grid(sources[columns.kind], columns.score) if columns.kind in sources else None
        for columns in (STATES, SENSORS, LINKS)
    }
    return replace(model, system=manifest.stamp(model.system), own=replace(manifest.options, **grids))
