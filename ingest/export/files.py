"""A System out to files that read back as the same system."""

import io
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Kind, values_of
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.system import System
from reobserve.ingest.export.frames import to_tables
from reobserve.ingest.export.writing import plain_suffix, table_bytes, workbook_bytes, write_files
from reobserve.ingest.manifest import KEYS, MANIFEST_NAME, manifest_keys, manifest_text
from reobserve.ingest.objects import embedded_texts, to_networkx
from reobserve.ingest.options import TABLES

_Files = dict[Path, bytes]
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufeff\ufffe\uffff\ud800-\udfff]|\s$|^$")


def export_system(
    system: System, path: str | Path, labels: Labels | None = None, format: str | None = None
) -> tuple[Path, ...]:
    """Write a system in the given format, or else that of the path's suffix, and give the files written.

    A folder or a .toml path takes the native tables. Every format keeps the whole system but .csv and .tsv, which hold
    the edges alone, or a static model's balances.
    """
    path = Path(path).expanduser()
    suffix = "" if path.is_dir() else plain_suffix(path)
    kind = (format or suffix or "tables").lower().lstrip(".")
    if kind not in _WRITERS:
        raise InputError(f"{path}: cannot export as {kind!r}. The formats are {listed(list(_WRITERS), 10)}.")
    inputs = system.inputs.names if system.inputs else ()
    balances = system.balances.names if system.balances else ()
    for name in filter(_UNWRITABLE.search, (*system.states, *system.sensors.names, *inputs, *balances)):
        raise InputError(f"the name {name!r} is empty, ends in a space or holds a control character. Rename it.")
    files = _WRITERS[kind](system, labels, path)
    write_files(files)
    return tuple(files)


def _tables(system: System, labels: Labels | None, path: Path) -> _Files:
    """Tables beside a manifest of another name carry that name, so several systems can share a folder."""
    manifest = path if path.suffix.lower() == ".toml" else path / MANIFEST_NAME
    prefix = "" if manifest.name == MANIFEST_NAME else f"{manifest.stem}-"
    tables = to_tables(system, labels).filled()
    names = {table: f"{prefix}{table}.csv" for table in tables}
    files = {manifest.with_name(names[table]): table_bytes(frame, ".csv") for table, frame in tables.items()}
    return files | {manifest: manifest_text({"name": system.name} | names | manifest_keys(system)).encode()}


def _edges(suffix: str, system: System, labels: Labels | None, path: Path) -> _Files:
    tables = to_tables(system)
    return {path: table_bytes(tables.balances if system.static else tables.edges, suffix)}


def _workbook(system: System, labels: Labels | None, path: Path) -> _Files:
    keys = [
        (key, item)
        for key, value in manifest_keys(system).items()
        for item in (value if KEYS[key] is Kind.TEXTS else [value])
    ]
    sheets = to_tables(system, labels).filled() | {"system": pd.DataFrame(keys, columns=["key", "value"])}
    return {path: workbook_bytes(sheets)}


def _graphml(system: System, labels: Labels | None, path: Path) -> _Files:
    import networkx as nx

    content = io.BytesIO()
    nx.write_graphml_xml(to_networkx(system, labels), content, named_key_ids=True)
    # XML cannot hold the control characters that a description might.
    return {path: re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b" ", content.getvalue())}


def _matrix_market(system: System, labels: Labels | None, path: Path) -> _Files:
    """A file holds A, with the rest in comments. A folder also gets C, for other programs."""
    plain = all(each.is_blank(values) for each, values in values_of(system.graph).items())
    texts = embedded_texts(system, to_tables(system, labels), TABLES if plain else ("edges", *TABLES))
    comments = [f"%{key} {line}\n" for key, text in texts.items() for line in text.removesuffix("\n").split("\n")]
    if path.suffix and not path.is_dir():
        return {path: _coordinates(system.A, "A", comments)}
    outputs = {path / "C.mtx": _coordinates(system.H, "C", [])} if len(system.sensors) else {}
    return outputs | {path / "A.mtx": _coordinates(system.A, "A", comments)}


def _coordinates(matrix: csr_array, letter: str, comments: list[str]) -> bytes:
    entries, unknown = matrix.tocoo(), np.isnan(matrix.data)
    if unknown.any() and not unknown.all():
        raise InputError(f"only some weights of {letter} are known, which Matrix Market cannot say. Export tables.")
    columns = {"row": entries.row + 1, "column": entries.col + 1} | ({} if unknown.any() else {"value": entries.data})
    banner = f"%%MatrixMarket matrix coordinate {'pattern' if unknown.any() else 'real'} general\n"
    body = pd.DataFrame(columns).to_csv(sep=" ", header=False, index=False, lineterminator="\n")
    return "".join([banner, *comments, f"{matrix.shape[0]} {matrix.shape[1]} {matrix.nnz}\n", body]).encode()


_WRITERS: dict[str, Callable[[System, Labels | None, Path], _Files]] = {
    "tables": _tables,
    "toml": _tables,
    "xlsx": _workbook,
    "graphml": _graphml,
    "mtx": _matrix_market,
    "csv": partial(_edges, ".csv"),
    "tsv": partial(_edges, ".tsv"),
}
