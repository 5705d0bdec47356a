"""Files that come from a browser or go to one. An upload can never make the server read a file of its own."""

import io
import re
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.system import System
from reobserve.ingest.export.files import export_system
from reobserve.ingest.export.writing import table_bytes, workbook_bytes
from reobserve.ingest.formats.packaged import is_packaged
from reobserve.ingest.formats.registry import FORMATS, format_of
from reobserve.ingest.formats.statespace.matrix_market import LETTER_A
from reobserve.ingest.manifest import MANIFEST_NAME, parse_manifest
from reobserve.ingest.options import TABLES
from reobserve.ingest.reader import ReadOptions, read_system
from reobserve.ingest.source import Source, open_source
from reobserve.ingest.tabular.columns import EDGES, TABLE_COLUMNS, header_key
from reobserve.ingest.tabular.rows import HEADER_WITHIN, text_grid
from reobserve.ingest.tabular.workbooks import read_sheets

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
    "unpacked",
]

FORMAT_NAMES = tuple(format.name for format in FORMATS)
EXPORTS = {".zip": "Tables with a system.toml", ".xlsx": "Workbook", ".graphml": "GraphML", ".mtx": "Matrix Market"}

_SMALL_WORKBOOK_BYTES = 2**20
_PLAIN_NAME = re.compile(r"(?!\.+$)[^/\\\x00-\x1f:]+")


@dataclass(frozen=True)
class Upload:
    """A file's name, with no folder, and its content."""

    name: str
    data: bytes = field(repr=False)


def unpacked(files: Sequence[Upload]) -> list[Upload]:
    """The files, with the contents of a zip archive in its place if it holds a system.toml, as an export does."""
    found: list[Upload] = []
    for file in files:
        source = Source(file.name, file.data)
        zipped = source.suffix == ".zip" and file.data.startswith(b"PK")
        paths = [PurePosixPath(name) for name in source.archive_members() if name[-1:] != "/"] if zipped else []
        if (folder := next((path.parent for path in paths if path.name == MANIFEST_NAME), None)) is None:
            found.append(file)
            continue
        with source.parsed_as("a zip archive"), zipfile.ZipFile(io.BytesIO(file.data)) as archive:
            found += [Upload(path.name, archive.read(str(path))) for path in paths if path.parent == folder]
    return found


def guess_roles(files: Sequence[Upload]) -> dict[str, str]:
    """Which file is the `model`, if any is, and which are its `sensors` and other tables."""
    if manifests := [file.name for file in files if _is_manifest(file.name)]:
        return {"model": manifests[0]}
    kinds = {file.name: _kinds(file) for file in files}
    models = [name for name, own in kinds.items() if "model" in own]
    # Edges and links have the same headers, so a file that can be nothing but the model comes first.
    models.sort(key=lambda name: (not (LETTER_A.search(name) or "edge" in name.lower()), _named(name) is not None))
    roles = {"model": min(models, key=lambda name: kinds[name][0] != "model")} if models else {}
    for name, own in kinds.items():
        if name != roles.get("model") and (tables := [kind for kind in own if kind != "model"]):
            roles.setdefault(tables[0], name)
    return roles


def _kinds(file: Upload) -> list[str]:
    """What a file can be, likeliest first. Its header decides, and its name where the header leaves that open."""
    named, rows = _named(file.name), _first_rows(file)
    scores = {kind: max(map(columns.score, rows), default=0) for kind, columns in TABLE_COLUMNS.items()}
    if any(map(EDGES.score, rows)) and not scores["correlations"]:
        return [named, "model"] if named and scores[named] else ["model"]
    if named and scores[named]:
        return [named]
    if any(header_key(cell).startswith("sensor") for row in rows[:5] if scores["sensors"] for cell in row):
        return ["sensors"]
    # One known header is too little: a matrix may have "state" in its corner.
    if scores[best := max(scores, key=scores.__getitem__)] > 1:
        return [best]
    return [named, "model"] if named else ["model"]


def _named(name: str) -> str | None:
    words = {table: table if table == "inputs" else table[:-1] for table in TABLES}  # input.csv is often the model.
    return next((table for table, word in words.items() if word in name.lower()), None)


def _first_rows(file: Upload) -> list[list[str]]:
    """Where a table's header may be. Another kind of file has none, and nor has a workbook of several tables."""

    def score(row: Sequence[str]) -> int:
        return max(columns.score(row) for columns in (EDGES, *TABLE_COLUMNS.values()))

    with suppress(InputError):
        source = open_source(file.data, file.name)
        if (kind := format_of(source).name) == "table":
            return text_grid(Source(file.name, source.head.encode()), score).rows[:HEADER_WITHIN]
        if kind == "xlsx" and len(file.data) <= _SMALL_WORKBOOK_BYTES and len(sheets := read_sheets(source)) == 1:
            return next(iter(sheets.values())).rows[:HEADER_WITHIN]
    return []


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
