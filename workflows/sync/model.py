"""Bring a stored system up to date with its model source."""

from __future__ import annotations

import hashlib
import re
import threading
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import urlsplit

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.model.system import System
from reobserve.ingest.reader import ReadOptions, read_system, source_files
from reobserve.ingest.telemetry.fetch import Request, fetch, is_url
from reobserve.store.connection.selection import Database
from reobserve.store.jobs.syncing import sync_state, with_sync_time
from reobserve.store.read.reading import pull
from reobserve.store.read.stored import Stored
from reobserve.store.write.commit import Change, commit
from reobserve.workflows.sync.config import Config, ModelSource
from reobserve.workflows.systems.ingesting import PendingIngest, propose

ACTOR = "sync"


def sync_model(
    db: Database, config: Config, name: str, source: ModelSource, dry_run: bool, stop: threading.Event | None
) -> PendingIngest | None:
    """Store the model, or in a dry run only decide what would be stored. None when the source is as last time."""
    state = sync_state(db, name)
    read = _read(config, source, state.model_source if state else None, stop)
    if read is None:
        return None
    model, digest = replace(read[0], name=name), read[1]
    proposals: list[PendingIngest] = []

    def decide(current: Stored | None = None) -> Change:
        if current:
            _refuse_shrunken(source, current.system, model)
        proposals[:] = [propose(current, model, False, with_sync_time(model_source=digest))]
        return proposals[0].change

    if dry_run:
        decide(pull(db, name) if state else None)
    else:
        commit(db, name, decide, ACTOR, create=decide)
    return proposals[0]


def _read(
    config: Config, source: ModelSource, known: str | None, stop: threading.Event | None
) -> tuple[System, str] | None:
    """The model and the hash of its files and options, or None if that hash is the `known` one."""
    with TemporaryDirectory(prefix="reobserve-") as folder:
        locations = {"model": source.source, **source.tables}
        paths: dict[str, Any] = {
            role: _on_disk(config.request(source, location), Path(folder, role), stop)
            for role, location in locations.items()
        }
        path = paths.pop("model")
        options = ReadOptions(**source.options, **paths)

        def digest() -> str:
            total = hashlib.sha256(repr((source.options, list(paths))).encode())
            for file in source_files(path, options):
                content = fetch(replace(config.request(source), location=str(file), label=file.name))
                total.update(hashlib.sha256(content.source.data).digest())
            return total.hexdigest()

        before = digest()
        if before == known:
            return None
        model = read_system(path, options)
        if digest() != before:
            raise ReobserveError("its files changed while they were read. The next sync reads them again.")
        return model, before


def _on_disk(request: Request, stem: Path, stop: threading.Event | None) -> str:
    """A path that holds the content. A download keeps only the suffix of its name, by which formats are told apart."""
    if not is_url(request.location):
        return request.location
    suffix = re.search(r"\.[a-z0-9]{1,8}$", urlsplit(request.location).path.lower().removesuffix(".gz"))
    if suffix and suffix[0] == ".toml":
        raise InputError(f"{request.label} would name files on this machine. Give the model's and tables' own URLs.")
    file = stem.with_suffix(suffix[0] if suffix else "")
    file.write_bytes(fetch(request, stop).source.data)
    return str(file)


def _refuse_shrunken(source: ModelSource, old: System, new: System) -> None:
    counts = {
        "states": (len(old.states), len(new.states)),
        "edges": (old.A.nnz, new.A.nnz),
        "sensors": (int((~old.sensors.added).sum()), len(new.sensors)),
    }
    for noun, (before, after) in counts.items():
        if source.shrank(before, after):
            raise ReobserveError(
                f"it shrank from {before:,} {noun} to {after:,}. "
                "If that is right, load it once with 'reobserve ingest', or raise max_shrink."
            )
