"""Files that come from a browser or go to one. An upload can never make the server read a file of its own."""

import io
import re
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.system import System
from reobserve.ingest.export.files import export_system
from reobserve.ingest.export.writing import table_bytes, workbook_bytes
from reobserve.ingest.formats.packaged import is_packaged
from reobserve.ingest.formats.registry import FORMATS
from reobserve.ingest.formats.statespace.matrix_market import LETTER_A
from reobserve.ingest.manifest import parse_manifest
from reobserve.ingest.options import TABLES
from reobserve.ingest.reader import ReadOptions, read_system
from reobserve.ingest.source import open_source

__all__ = [
    "EXPORTS",
    "FORMAT_NAMES",
    "TABLES",
    "ReadOptions",
    "Upload",
    "exported",
    "file_name",
    "guess_roles",
    "read_upload",
    "tables_file",
]

FORMAT_NAMES = tuple(format.name for format in FORMATS)
EXPORTS = {".zip": "Tables with a system.toml", ".xlsx": "Workbook", ".graphml": "GraphML", ".mtx": "Matrix Market"}

_PLAIN_NAME = re.compile(r"(?!\.+$)[^/\\\x00-\x1f:]+")


@dataclass(frozen=True)
class Upload:
    """A file's name, with no folder, and its content."""

    name: str
    data: bytes = field(repr=False)


def guess_roles(names: Sequence[str]) -> dict[str, str]:
    """Which file is the `model`, and which are its `sensors` and other tables, by their names alone."""
    if manifests := [name for name in names if _is_manifest(name)]:
        return {"model": manifests[0]}
    words = {table: table if table == "inputs" else table[:-1] for table in TABLES}  # input.csv is often the model.
    roles = {table: name for table in TABLES for name in reversed(names) if words[table] in name.lower()}
    if sites := [name for name in names if "site" in name.lower() and name.lower().endswith(".csv")]:
        roles.setdefault("sensors", sites[0])
    rest = [name for name in names if name not in roles.values()]
    if not rest:
        return {"model": names[0]}
    return {"model": min(rest, key=lambda name: not (LETTER_A.search(name) or "edge" in name.lower())), **roles}


def read_upload(files: Sequence[Upload], roles: Mapping[str, str], options: ReadOptions) -> System:
    """The system in some uploaded files. `roles` names the `model` among them, and any tables."""
    names = [file.name for file in files]
    for name in names:
        if not _PLAIN_NAME.fullmatch(name) or len(name.encode(errors="replace")) > 200:
            raise InputError(f"{name[:80]!r} is not a plain file name. Rename the file.")
        if names.count(name) > 1:
            raise InputError(f"two files are called {name!r}. Remove one.")
    for name in set(roles.values()).difference(names):
        raise InputError(f"{name[:80]!r} is not among the uploaded files.")
    for file in files:
        if _is_manifest(file.name):
            _check_manifest(file, names)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "upload")
        folder.mkdir()
        for file in files:
            (folder / file.name).write_bytes(file.data)
        tables: dict[str, Any] = {table: folder / roles[table] if table in roles else None for table in TABLES}
        try:
            system = read_system(folder / roles["model"], replace(options, **tables))
        except InputError as error:
            raise InputError(_without(folder, str(error))) from error
    return replace(system, notes=tuple(_without(folder, note) for note in system.notes))


def exported(system: System, labels: Labels, suffix: str) -> bytes:
    """A system as one file, of a kind in EXPORTS."""
    with tempfile.TemporaryDirectory() as scratch:
        if suffix != ".zip":
            return export_system(system, Path(scratch, f"system{suffix}"), labels)[0].read_bytes()
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in export_system(system, scratch, labels):
                archive.write(path, path.name)
        return content.getvalue()


def tables_file(tables: Mapping[str, pd.DataFrame], suffix: str) -> bytes:
    """A workbook of all the tables, or the first as CSV. No cell is a formula."""
    return workbook_bytes(tables) if suffix == ".xlsx" else table_bytes(next(iter(tables.values())), suffix)


def file_name(name: str, ending: str) -> str:
    """A name for a download that is safe on any machine."""
    return (re.sub(r"[^\w-]+", "-", name).strip("-")[:60] or "system") + ending


def _is_manifest(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(".toml")


def _check_manifest(file: Upload, names: Sequence[str]) -> None:
    """Look at the text alone, so that not even the existence of another file shows in a message."""
    manifest = parse_manifest(open_source(file.data, file.name))
    model = None if is_packaged(manifest.model or "") else manifest.model
    for named in filter(None, (model, *(getattr(manifest.options, table) for table in TABLES))):
        if named.removeprefix("./") not in names or named.removeprefix("./").startswith("~"):
            raise InputError(
                f"{file.name} names {named[:80]!r}, which is not among the uploaded files. "
                "Upload it too, and name it without a folder."
            )


def _without(folder: Path, text: str) -> str:
    return text.replace(str(folder / "_")[:-1], "")
