"""Matrix Market: one matrix, or a set whose file names differ in the letter A, B, C or H, and E."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.model.names import counted, numbered
from reobserve.analytics.model.system import Digraph, Sensors, System
from reobserve.ingest.edges import edge_system, merged, noted
from reobserve.ingest.formats.embedded import PREFIX, with_embedded
from reobserve.ingest.formats.statespace.dense import COLUMN_TO_ROW
from reobserve.ingest.formats.statespace.matrices import input_matrix, state_space
from reobserve.ingest.formats.statespace.mtx_file import read_entries
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source, open_source, placed
from reobserve.ingest.tabular.columns import STATES
from reobserve.ingest.tabular.table import read_table

LETTER_A = re.compile(r"(?<![A-Za-z0-9])A(?![A-Za-z0-9])")


@dataclass(frozen=True, eq=False)
class _Matrix:
    entries: csr_array
    notes: tuple[str, ...]


def read(source: Source, options: ReadOptions) -> Model:
    """Read A, with the B, the C or H and the E that lie beside it."""
    A = _matrix(source)
    if A.entries.shape[0] != A.entries.shape[1]:
        raise source.error("A must be square, but it is {} × {}.".format(*A.entries.shape))
    if extras := _extras(source):
        return _exported(source, A, extras)
    beside = companions(source.path) if source.path else {}
    if "C" in beside and "H" in beside:
        raise source.error(f"both {beside['C'].name} and {beside['H'].name} could be its sensors. Keep one of them.")
    notes = list(A.notes)
    outputs = beside.get("C") or beside.get("H")
    B = input_matrix(_matrix(open_source(beside["B"])).entries, A.entries) if "B" in beside else None
    if "B" in beside:
        taken = "Ignored {}, which does not fit A." if B is None else f"Read {counted(B.shape[1], 'input')} from {{}}."
        notes.append(taken.format(beside["B"].name))
    if "E" in beside:
        E = _matrix(open_source(beside["E"]))
        # Algebraic states have columns in C too, so it is read before they are eliminated.
        C = _outputs(open_source(outputs), A.entries.shape[0]) if outputs else None
        with placed(beside["E"].name):
            system = state_space(_known(A.entries), C and _known(C.entries), E.entries, B=B)
        notes += [f"Read E from {beside['E'].name}.", *E.notes, *(C.notes if C else ())]
    else:
        with placed(source.origin):
            system = state_space(csr_array(A.entries.shape), B=B)
        system = replace(system, graph=Digraph(system.states, A.entries))
        system = with_outputs(system, open_source(outputs)) if outputs else system
    return Model(noted(system, *notes), COLUMN_TO_ROW)


def companions(path: Path) -> dict[str, Path]:
    """The files named like this one with B, C, H or E in place of its last lone A: `C.mtx`, `rail.E`, `plant_C.mtx`."""
    letters = list(LETTER_A.finditer(path.name))
    paths = {
        letter: path.with_name(f"{path.name[: at.start()]}{letter}{path.name[at.end() :]}")
        for at in letters[-1:]
        for letter in "BCHE"
    }
    return {letter: other for letter, other in paths.items() if other.is_file()}


def with_outputs(system: System, source: Source) -> System:
    """Install each row of a matrix as a sensor."""
    C = _outputs(source, len(system.states))
    if system.states != numbered("x", len(system.states)):
        raise source.error("its columns have no names to match with the model's states. Give a sensors table.")
    return noted(replace(system, sensors=Sensors.installed(numbered("y", C.entries.shape[0]), C.entries)), *C.notes)


def _outputs(source: Source, states: int) -> _Matrix:
    C = _matrix(source)
    count, columns = C.entries.shape
    if columns != states:
        raise source.error(f"it has {counted(columns, 'column')}, but A has {counted(states, 'state')}.")
    return _Matrix(C.entries, (f"Read {counted(count, 'sensor')} from {source.origin}.", *C.notes))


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
    """The weights, with NaN where an entry gives structure only."""
    entries, field = read_entries(source)
    values, notes = entries.data, []
    if field == "complex":
        notes.append(f"{source.origin}: complex entries serve for structure only.")
    elif infinite := int(np.isinf(values).sum()):
        held = counted(infinite, "infinite weight")
        notes.append(f"{source.origin}: it holds {held}, so the matrix serves for structure only.")
    if notes or field == "pattern":
        values = np.where(values == 0, 0.0, np.nan)
    matrix, changes = merged(source.origin, entries.row, entries.col, values, entries.shape)
    return _Matrix(matrix, (*notes, *changes))
