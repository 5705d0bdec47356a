"""Every format. A new one is a module with `read(source, options) -> Model`, and a line here."""

import importlib
import re
from dataclasses import dataclass

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import listed, suggestion
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.workbooks import is_workbook


@dataclass(frozen=True)
class Format:
    """`signature` is a pattern that the start of such a file matches. The module is imported only when it is needed."""

    name: str
    module: str
    suffixes: tuple[str, ...] = ()
    signature: str | None = None

    def read(self, source: Source, options: ReadOptions) -> Model:
        """Run the format's reader."""
        model: Model = importlib.import_module(f"reobserve.ingest.formats.{self.module}").read(source, options)
        return model


FORMATS = (
    Format("table", "graph.edge_table", (".csv", ".tsv")),
    Format("edges", "graph.edge_table"),
    Format("matrix", "graph.edge_table"),
    Format("xlsx", "graph.workbook", (".xlsx", ".xlsm")),
    Format("mtx", "statespace.matrix_market", (".mtx", ".mm"), r"\A\s*%%?MatrixMarket"),
    Format("mat", "statespace.matlab", (".mat",), r"\AMATLAB \d\.\d MAT-file"),
    Format("npz", "statespace.numpy_files", (".npz", ".npy"), r"\A.NUMPY|\APK[\s\S]{28}\w+\.npy"),
    Format("graphml", "graph.graphml", (".graphml",), r"\A\s*<[\s\S]*?graphml\b"),
    Format("gml", "graph.gml", (".gml",), r"^[ \t]*graph\s*\["),
    Format("pajek", "graph.pajek", (".net", ".paj"), r"^[ \t]*\*vertices\s+\d"),
    Format("matpower", "power.matpower", (".m",), r"^[ \t]*mpc\.\w+[ \t]*="),
    Format("epanet", "water.epanet", (".inp",), r"^[ \t]*\[(JUNCTIONS|PIPES)\]"),
)

_BY_NAME = {format.name: format for format in FORMATS}
_ALIASES = {"csv": "table", "tsv": "table", "edgelist": "edges", "matrixmarket": "mtx", "matlab": "mat"}


def format_named(name: str) -> Format:
    """The format of a name or a suffix, in any case."""
    key = re.sub(r"[\W_]", "", name.lower())
    by_suffix = (format for format in FORMATS if f".{key}" in format.suffixes)
    if found := _BY_NAME.get(_ALIASES.get(key, key)) or next(by_suffix, None):
        return found
    names = list(_BY_NAME)
    raise InputError(f"{name!r} is not a format.{suggestion(name, names)} The formats are {listed(names, 20)}.")


def format_of(source: Source, name: str | None = None) -> Format:
    """The named format, or else the one that the content shows, or else the suffix. Other text is a table."""
    named = format_named(name) if name else None
    if is_workbook(source) and (named is None or named.module == "graph.edge_table"):
        return _BY_NAME["xlsx"]
    flags = re.IGNORECASE | re.MULTILINE
    by_content = (format for format in FORMATS if format.signature and re.search(format.signature, source.head, flags))
    by_suffix = (format for format in FORMATS if source.suffix in format.suffixes)
    return named or next(by_content, None) or next(by_suffix, FORMATS[0])
