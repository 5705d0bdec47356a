"""Valid files that are not read. Each is named, with the way to convert it, and so never called damaged."""

import re
from dataclasses import dataclass

from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source


@dataclass(frozen=True)
class Foreign:
    """`signature` is a pattern for the start of the file. One of the `suffixes` is enough where there is no mark."""

    title: str
    advice: str
    signature: str | None
    suffixes: tuple[str, ...] = ()


def _networkx(reader: str) -> str:
    return f"Convert it with NetworkX: nx.write_gml({reader}, 'model.gml')"


_AS_RAW = "Export the grid from that program as a PSS/E .raw file of version 33"
_AS_TABLE = "Export its edges as a CSV table with the columns source and target"
_AS_MAT = "In Octave, load it and run: save -v7 model.mat A C"
_FROM_PANDAPOWER = "Convert it with pandapower: to_mpc(from_json(FILE), 'case.mat', init='flat')"

FOREIGN = (
    Foreign("a GEXF graph", _networkx("nx.read_gexf(FILE)"), r"\A\s*(?=<)[\s\S]*?<gexf\b"),
    Foreign(
        "a Graphviz DOT graph",
        "Convert it with Graphviz: gv2gml FILE > model.gml",
        r"\A(?:\s|//.*\n|#.*\n|/\*[^*]*\*+(?:[^/*][^*]*\*+)*/)*+(strict\s+)?(di)?graph(\s+(\w+|\"[^\"]*\"))?\s*\{",
    ),
    Foreign(
        "a Harwell-Boeing or Rutherford-Boeing matrix",
        "Convert it with SciPy: mmwrite('A.mtx', hb_read(FILE)), or take its Matrix Market form from the collection",
        r"\A.*\n[ \d]+\n[RCPIQ][SUHZR][AE] +\d+ +\d+ +\d+",
    ),
    Foreign("a pandapower network", _FROM_PANDAPOWER, r"\A\s*\{[\s\S]{0,400}pandapower"),
    Foreign(
        "a PYPOWER case, which is Python code and is never run",
        "Call its function and save the result: scipy.io.savemat('case.mat', {'mpc': ppc})",
        r"^[ \t]*(ppc\s*\[\s*[\"'](bus|baseMVA)[\"']\s*\]\s*=|ppc\s*=\s*\{)",
    ),
    Foreign(
        "a PSS/E dynamics file (.dyr), which holds machine models but no network",
        "Give the .raw case that goes with it, and the inertia with --inertia",
        r"^[ \t]*\d+[\s,]+'(GENROU|GENCLS|GENSAL|GENROE|GENTPJ\w*) *'",
        (".dyr",),
    ),
    Foreign(
        "a PSS/E case in binary or JSON", "In PSS/E, save it as a .raw file of version 33", None, (".sav", ".rawx")
    ),
    Foreign("a PSLF, PowerWorld or PowerFactory case", _AS_RAW, None, (".epc", ".pwb", ".aux", ".pfd", ".dgs")),
    Foreign("an OpenDSS circuit", "Give its buses and lines as a MATPOWER case", None, (".dss",)),
    Foreign("a SWMM drainage model, not an EPANET network", _AS_TABLE, r"^[ \t]*\[(CONDUITS|SUBCATCHMENTS|OUTFALLS)\]"),
    Foreign("an Abaqus model, not an EPANET network", "Export A and E as Matrix Market files", r"^\*Heading\s*$"),
    Foreign("an EPANET project", "In EPANET, choose File, Export, Network to get the .inp file", r"\A..<EPANET2>"),
    Foreign("an EPANET-MSX file of reactions", "Give the .inp network that goes with it", None, (".msx",)),
    Foreign("a Simulink model", "In MATLAB, run sys = linearize('NAME') and save sys", None, (".slx", ".mdl")),
    Foreign("in Octave's binary format", _AS_MAT, r"\AOctave-1-[LB]"),
    Foreign("an HDF5 file", "Save its matrices as A and C in a .npz file, or in a .mat file of version 7", r"\A.HDF\n"),
    Foreign("a Parquet or Arrow table", "Convert it with pandas' to_csv", r"\A(PAR1\x15|ARROW1\x00)"),
    Foreign("an SQLite database or GeoPackage", _AS_TABLE, r"\ASQLite format 3"),
    Foreign("a shapefile", _AS_TABLE, None, (".shp",)),
    Foreign("a Python pickle, which is never unpickled", "Save it with numpy.savez", None, (".pkl", ".pickle")),
    Foreign("an OpenDocument spreadsheet", "Save it as .xlsx or .csv", r"\APK[\s\S]{20,40}opendocument\.spreadsheet"),
    Foreign("a PDF document", _AS_TABLE, r"\A%PDF-\d"),
    Foreign("a bzip2, xz or 7-Zip archive", "Unpack it, or use gzip", r"\A(BZh\d1AY|.7zXZ\x00|7z..'\x1c)"),
    Foreign("a tar archive", "Unpack it, and give the model file", r"\A[\s\S]{250,257}ustar[\x00 ]"),
    Foreign(
        "a graph in node-link JSON",
        _networkx("nx.node_link_graph(json.load(open(FILE)))"),
        r'\A\s*\{[\s\S]*?"(nodes|links|edges)"\s*:\s*\[',
    ),
)
ARCHIVE = Foreign("a zip archive of other files", "Unpack it, and give the model file", None)


def foreign_kind(source: Source, by_suffix: bool) -> Foreign | None:
    """What the file is, going by its content and, if nothing else has claimed it, by its suffix."""
    for kind in FOREIGN:
        marked = kind.signature and re.search(kind.signature, source.head, re.IGNORECASE | re.MULTILINE)
        if marked or (by_suffix and source.suffix in kind.suffixes):
            return kind
    return ARCHIVE if by_suffix and source.data.startswith(b"PK\x03\x04") and source.suffix != ".npz" else None


def read(source: Source, options: ReadOptions) -> Model:
    """Always refuse."""
    kind = foreign_kind(source, by_suffix=True) or ARCHIVE
    raise source.error(f"it is {kind.title}. That format is not read. {kind.advice}.")
