"""Matrix Market: one matrix, or a set whose file names differ in the letter A, C or H, and E."""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.model.names import counted, numbered
from reobserve.analytics.model.system import Sensors, System
from reobserve.ingest.edges import edge_system, merged, noted
from reobserve.ingest.formats.embedded import PREFIX, with_embedded
from reobserve.ingest.formats.statespace.dense import COLUMN_TO_ROW
from reobserve.ingest.formats.statespace.matrices import state_space, with_matrix
from reobserve.ingest.limits import check_declared
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source, open_source, placed
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.columns import STATES
from reobserve.ingest.tabular.table import read_table

LETTER_A = re.compile(r"(?<![A-Za-z0-9])A(?![A-Za-z0-9])")

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\b"
)
_NUMBERS_IN_A_VALUE = {"pattern": 0, "complex": 2}


@dataclass(frozen=True, eq=False)
class _Matrix:
    entries: csr_array
    notes: tuple[str, ...]


def read(source: Source, options: ReadOptions) -> Model:
    """Read A, with the C or H and the E that lie beside it."""
    A = _matrix(source)
    if A.entries.shape[0] != A.entries.shape[1]:
        raise source.error("A must be square, but it is {} × {}.".format(*A.entries.shape))
    if extras := _extras(source):
        return _exported(source, A, extras)
    beside = companions(source.path) if source.path else {}
    if "C" in beside and "H" in beside:
        raise source.error(f"both {beside['C'].name} and {beside['H'].name} could be its sensors. Keep one of them.")
    notes = list(A.notes)
    if "E" in beside:
        E = _matrix(open_source(beside["E"]))
        with placed(beside["E"].name):
            system = state_space(_known(A.entries), E=E.entries)
        notes += [f"Read E from {beside['E'].name}.", *E.notes]
    else:
        with placed(source.origin):
            system = with_matrix(state_space(csr_array(A.entries.shape)), A.entries)
    if outputs := beside.get("C") or beside.get("H"):
        system = with_outputs(system, open_source(outputs))
    return Model(noted(system, *notes), COLUMN_TO_ROW)


def companions(path: Path) -> dict[str, Path]:
    """The files named like this one with C, H or E in place of its last lone A: `C.mtx`, `rail.E`, `plant_C.mtx`."""
    letters = list(LETTER_A.finditer(path.name))
    paths = {
        letter: path.with_name(f"{path.name[: at.start()]}{letter}{path.name[at.end() :]}")
        for at in letters[-1:]
        for letter in "CHE"
    }
    return {letter: other for letter, other in paths.items() if other.is_file()}


def with_outputs(system: System, source: Source) -> System:
    """Install each row of a matrix as a sensor."""
    C = _matrix(source)
    count, columns = C.entries.shape
    if columns != len(system.states):
        raise source.error(f"it has {counted(columns, 'column')}, but A has {counted(len(system.states), 'state')}.")
    if system.states != numbered("x", columns):
        raise source.error("its columns have no names to match with the model's states. Give a sensors table.")
    system = replace(system, sensors=Sensors.installed(numbered("y", count), C.entries))
    return noted(system, f"Read {counted(count, 'sensor')} from {source.origin}.", *C.notes)


def _extras(source: Source) -> dict[str, str]:
    """The texts that an export wrote as comments, a line at a time."""
    texts: dict[str, list[str]] = {}
    for key, line in re.findall(rf"(?m)^%({PREFIX}\w+) (.*)$", source.text) if f"%{PREFIX}" in source.head else ():
        texts.setdefault(key, []).append(line)
    return {key: "\n".join(lines) + "\n" for key, lines in texts.items()}


def _exported(source: Source, A: _Matrix, extras: dict[str, str]) -> Model:
    """The embedded states table names the rows, in order."""
    names = read_table(extras.get(f"{PREFIX}states", "").encode(), STATES, f"{source.origin}, {PREFIX}states").names(
        "state"
    )
    if len(names) != A.entries.shape[0]:
        raise source.error(f"its comments name {counted(len(names), 'state')}, but it has {A.entries.shape[0]:,} rows.")
    entries = A.entries.tocoo()
    system = noted(edge_system(source.origin, names, entries.col, entries.row, entries.data), *A.notes)
    return with_embedded(Model(system, COLUMN_TO_ROW), extras, source.origin)


def _known(matrix: csr_array) -> csr_array:
    return matrix != 0 if np.isnan(matrix.data).any() else matrix


def _matrix(source: Source) -> _Matrix:
    stream = io.StringIO(source.text)
    lines = ((at, line) for at, line in enumerate(iter(stream.readline, ""), 1) if line.strip())
    at, line = next(lines, (1, ""))
    if not (banner := _BANNER.match(line.strip().lower())):
        raise source.error("it must start with a line such as '%%MatrixMarket matrix coordinate real general'.", at)
    layout, field, symmetry = banner.groups()
    at, line = next(((at, line) for at, line in lines if not line.lstrip().startswith("%")), (at, ""))
    indices = 2 if layout == "coordinate" else 0
    if not re.fullmatch(r"[0-9]{1,30}( [0-9]{1,30})" + ("{2}" if indices else ""), " ".join(line.split())):
        raise source.error(f"the numbers of rows, columns{' and entries' if indices else ''} are missing.", at)
    height, width, *declared = map(int, line.split())
    if symmetry != "general" and height != width:
        raise source.error(f"a {symmetry} matrix must be square, but it is {height} × {width}.", at)
    skew = symmetry == "skew-symmetric"
    full = height * width if symmetry == "general" else height * (height + 1) // 2 - skew * height
    count = declared[0] if declared else full
    check_declared(f"{source.origin}, line {at}", max(height, width), count)
    body = _Body(source, stream, at, count, indices + _NUMBERS_IN_A_VALUE.get(field, 1))
    if indices:
        places = body.table[:, :2]
        body.refuse(
            ~((places >= 1) & (places <= (height, width)) & (np.floor(places) == places)).all(axis=1),
            f"the entry is outside the {height} × {width} matrix, whose rows and columns count from 1.",
        )
        rows, columns = (places.T - 1).astype(np.int32)
    else:
        columns, rows = (
            np.divmod(np.arange(count), height or 1) if symmetry == "general" else np.triu_indices(height, int(skew))
        )
    values, notes = _values(body, indices, field)
    if not indices:
        rows, columns, values = rows[values != 0], columns[values != 0], values[values != 0]
    if symmetry != "general":
        mirrored = rows != columns
        rows, columns = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
        values = np.append(values, (-1 if skew else 1) * values[mirrored])
    entries, changes = merged(source.origin, rows, columns, values, (height, width))
    return _Matrix(entries, notes + changes)


class _Body:
    """The entries as a table of numbers. Their lines are worked out only when there is an error to place."""

    def __init__(self, source: Source, stream: io.StringIO, size_line: int, count: int, width: int) -> None:
        self.source, self._size_line = source, size_line
        start = stream.tell()
        try:
            empty = not re.compile(r"^[ \t]*[^%\s]", re.MULTILINE).search(source.text, start)
            self.table: FloatArray = np.empty((0, width)) if empty else np.loadtxt(stream, comments="%", ndmin=2)
        except ValueError:
            self.table = np.array([self._entry(at, words, width) for at, words in self._lines()])
        if self.table.shape[1] != width:
            self._entry(*self._lines()[0], width)
        if len(self.table) != count:
            cause = "Is it cut off?" if len(self.table) < count else "Correct that line."
            raise source.error(
                f"it declares {count:,} entries, but the file has {len(self.table):,}. {cause}", size_line
            )

    def refuse(self, wrong: BoolArray, problem: str) -> None:
        if wrong.any():
            raise self.source.error(problem, self._lines()[int(np.argmax(wrong))][0])

    def _lines(self) -> list[tuple[int, list[str]]]:
        lines = enumerate(self.source.text.split("\n")[self._size_line :], self._size_line + 1)
        return [(at, words) for at, line in lines if (words := line.partition("%")[0].split())]

    def _entry(self, at: int, words: list[str], width: int) -> list[float | None]:
        values = list(map(number, words))
        if len(values) != width or None in values:
            raise self.source.error(f"{' '.join(words)[:60]!r} is not an entry of {counted(width, 'number')}.", at)
        return values


def _values(body: _Body, indices: int, field: str) -> tuple[FloatArray, tuple[str, ...]]:
    """The weights, with NaN where an entry gives structure only."""
    numbers, origin = body.table[:, indices:], body.source.origin
    body.refuse(np.isnan(numbers).sum(axis=1) > 0, "the entry is NaN, but weights must be finite.")
    if field == "pattern":
        return np.full(len(numbers), np.nan), ()
    if field == "complex":
        return np.where(numbers.any(axis=1), np.nan, 0.0), (f"{origin}: complex entries serve for structure only.",)
    if infinite := int(np.isinf(numbers).sum()):
        note = f"{origin}: it holds {counted(infinite, 'infinite weight')}, so the matrix serves for structure only."
        return np.where(numbers[:, 0] == 0, 0.0, np.nan), (note,)
    return numbers[:, 0], ()
