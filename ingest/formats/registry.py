"""Every format. A new one is a module with `read(source, options) -> Model`, and a line here."""

import importlib
import re
from dataclasses import dataclass

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import listed, suggestion
from reobserve.ingest.formats.foreign import foreign_kind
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


# A PSS/E case starts with 0, its base MVA and its version, and its sections end with a 0 and a comment.
_PSSE = r"\A(@!.*\n)* *0[ ,]+\d+\.?\d*([ ,]+3\d[ ,]+[01][ ,]+[01][ ,]+[\d.]+ *[/\n]|.*\n[\s\S]*?^ *0 */ *END OF BUS)"

FORMATS = (
    Format("table", "graph.edge_table", (".csv", ".tsv")),
    Format("edges", "graph.edge_table"),
    Format("matrix", "graph.edge_table"),
    Format("xlsx", "graph.workbook", (".xlsx", ".xlsm")),
    Format("mtx", "statespace.matrix_market", (".mtx", ".mm"), r"\A\s*%%?MatrixMarket"),
    Format("mat", "statespace.matlab", (".mat",), r"\AMATLAB \d\.\d MAT-file|^# name: \w+\n# type: "),
    Format("npz", "statespace.numpy_files", (".npz", ".npy"), r"\A.NUMPY|\APK[\s\S]{28}\w+\.npy"),
    Format("graphml", "graph.graphml", (".graphml",), r"\A\s*<[\s\S]*?graphml\b"),
    Format("gml", "graph.gml", (".gml",), r"^[ \t]*graph\s*\["),
    Format("pajek", "graph.pajek", (".net", ".paj"), r"^[ \t]*\*vertices\s+\d"),
    Format("matpower", "power.matpower", (".m",), r"^[ \t]*mpc\.\w+[ \t]*="),
    Format("psse", "power.psse", (".raw",), _PSSE),
    Format("cgmes", "power.powsybl", (), r"\A\s*(?=<)[\s\S]*?<rdf:RDF[^>]*iec\.ch/TC57/"),
    Format("ucte", "power.powsybl", (".uct", ".ucte"), r"\A##C \d{4}\.\d\d\.\d\d"),
    Format("cdf", "power.powsybl", (".cdf",), r"\A(.*\n){1,3}BUS DATA FOLLOWS"),
    Format("xiidm", "power.powsybl", (".xiidm",), r"\A\s*(?=<)[\s\S]*?<iidm:network\b"),
    Format("epanet", "water.model", (".inp",), r"^[ \t]*\[(JUNCTIONS|PIPES)\]"),
)

_BY_NAME = {format.name: format for format in FORMATS}
_FOREIGN = Format("foreign", "foreign")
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
    if named:
        return named
    if foreign_kind(source, by_suffix=False):
        return _FOREIGN
    for format in FORMATS:
        if format.signature and re.search(format.signature, source.head, re.IGNORECASE | re.MULTILINE):
            return format
    if source.data.startswith(b"PK") and source.suffix != ".npz" and _holds_profiles(source):
        return _BY_NAME["cgmes"]
    if foreign_kind(source, by_suffix=True):
        return _FOREIGN
    # MATLAB's `save -ascii` writes a bare matrix under the same suffix.
    bare = source.suffix == ".mat" and re.fullmatch(r"[-+.\deE\s]+", source.head)
    return next((format for format in FORMATS if source.suffix in format.suffixes and not bare), FORMATS[0])


def _holds_profiles(source: Source) -> bool:
    """Whether a zip archive has a file named as CGMES names its equipment profile."""
    return bool(re.search(rb"(?i)(?<![a-z])(EQ|Equipment)(?![a-z])[\w .-]{0,60}\.(xml|zip)", source.data[-(2**20) :]))
