"""What a table may hold besides its data: rows of units and totals, and cells that stand for a blank.

Many tables use a header such as `priority` or `offset` for something else. So beyond the few columns in `_STRICT`, a
cell that cannot be read is a blank with a note, and never stops the table from loading.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from reobserve.analytics.model.fields import Field, Kind, fields_of, seconds_in
from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.model.parts import Digraph, Inputs, Sensors, StateAttributes
from reobserve.ingest.tabular.cells import FLAGS, doubtful_numbers, lookalikes, number, whole
from reobserve.ingest.tabular.rows import Rows

_TOTALS = re.compile(r"(?:grand |sub-? ?)?totals?:?|sum(?:me)?:?|gesamt:?", re.I)
_PARTS: dict[str, type] = {"edges": Digraph, "states": StateAttributes, "sensors": Sensors, "inputs": Inputs}
_STRICT = ("noise", "cost", "x", "y", "allowed", "status", "added", "replaces", "description")
_NOTHING = re.compile(r"[-–—?]+|#?n/a|n\.a\.|none|null|tb[cd]|unknown", re.I)
_NO_NUMBER = re.compile(rf"{_NOTHING.pattern}|na", re.I)
# What a row of units has under a column of names.
_NO_NAME = re.compile(r"|[-–—]+|[(\[].*[)\]]|units?:?|text|string|name|id", re.I)
_LARGEST = 1e100


def lenient_fields(kind: str) -> dict[str, Field]:
    """The declared columns of a kind of table that never stop it from loading."""
    return {field.name: field for field in _declared(kind) if field.name not in _STRICT}


def without_units_and_totals(
    body: Rows, names: Sequence[int], fits: Callable[[list[str]], bool]
) -> tuple[Rows, list[str]]:
    """Drop the rows of units or totals, and give the units.

    `names` are the positions of the columns of names. A row is data, whatever it looks like, if `fits` takes its names.
    """
    units, dropped, width = [], {}, max(names, default=0) + 1
    totals = set(filter(_TOTALS.fullmatch, {cell for row in body.rows for cell in row[:width]}))
    for at, row in enumerate(body.rows if totals else body.rows[:1]):
        if at and totals.isdisjoint(row[:width]):
            continue
        named = [row[column] if column < len(row) else "" for column in names]
        words = [cell for cell in named if not _NO_NAME.fullmatch(cell)]
        if fits(named):
            continue
        if totals.intersection(row[:width]) and all(cell in totals or number(cell) is not None for cell in words):
            dropped[at] = "totals"
        elif not words and all(number(cell) is None for cell in row):
            dropped[at], units = "units", [cell.strip("()[]-–—") for cell in row]
    if not dropped:
        return body, units
    kept = [at for at in range(len(body.rows)) if at not in dropped]
    notes = (*body.notes, *(f"{body.place(at)}: skipped a row of {what}." for at, what in list(dropped.items())[:3]))
    return replace(body, rows=[body.rows[at] for at in kept], lines=[body.lines[at] for at in kept], notes=notes), units


def with_blanks(body: Rows, kind: str, positions: Mapping[str, int]) -> tuple[Rows, list[str]]:
    """Empty the cells that stand for a blank. Also gives the columns that hold nothing else, which can be ignored."""
    useless = []
    for field in (field for field in _declared(kind) if field.name in positions):
        at, lenient = positions[field.name], field.name not in _STRICT
        cells = _column(body, at)
        blank = unreadable(field, cells, body.delimiter)
        if blank and lenient and field.kind is not Kind.TEXT and blank.issuperset(filter(None, cells)):
            useless.append(field.name)
            continue
        if rows := [row for row, cell in enumerate(cells) if cell in blank] if blank else []:
            body = _emptied(body, at, rows, blank_note(field, cells[rows[0]], len(rows)))
        if lenient and (owner := positions.get(kind.removesuffix("s"))) is not None:
            owners = _column(body, owner)
            if rows := _contradicting(field, owners, _column(body, at)):
                note = f"{owners[rows[0]]!r} has another {field.name} in a later row, so it is taken to have none."
                body = _emptied(body, at, rows, note)
    return body, useless


def unreadable(field: Field, cells: Sequence[str], delimiter: str = "") -> set[str]:
    """The cells of a column that are taken as blank, although they are not empty."""
    filled = set(cells) - {""}
    if field.name == "device":
        return set(filter(_NOTHING.fullmatch, filled))
    if field.name in _STRICT:
        return set(filter(_NO_NUMBER.fullmatch, filled)) if field.kind.numeric else set()
    if field.kind is Kind.FLAG:
        return {cell for cell in filled if whole(cell).casefold() not in FLAGS}
    if not field.kind.numeric:
        return set()
    found = {cell for cell in filled if not max(field.kind.least, -_LARGEST) <= amount(field, cell) <= _LARGEST}
    bare = {cell: re.sub(r" *[a-zA-Z]+$", "", cell) for cell in filled - found} if "," in "".join(filled) else {}
    doubtful = doubtful_numbers(list(bare.values()), delimiter)
    return found | {cell for cell, digits in bare.items() if digits in doubtful}


def amount(field: Field, cell: str) -> float:
    """The number in a cell, which for a delay may have a unit of time, or NaN."""
    timed = field.kind is Kind.DELAY and cell[-1:].isalpha()
    value = seconds_in(cell.replace(",", ".")) if timed else number(cell)
    return math.nan if value is None else value


def blank_note(field: Field, cell: str, count: int) -> str:
    """Say that this cell and `count` − 1 others were taken as blank, and why."""
    value, why = amount(field, cell), f" It must be {field.kind.value}."
    if _NO_NUMBER.fullmatch(cell):
        why = ""
    elif _LARGEST < abs(value) < math.inf:
        why = f" It must be at most {_LARGEST:g}."
    elif field.kind.numeric and field.kind.least <= value < math.inf:
        why = " It could be a decimal or thousands."
    meaning = f", and so as {field.default:g}" if isinstance(field.default, float) else ""
    others = f" So {'is' if count == 2 else 'are'} {counted(count - 1, 'other')}." * (count > 1)
    return f"the {field.name} {cell[:60]!r} is taken as blank{meaning}.{others}{why}"


def column_notes(body: Rows, kind: str, positions: Mapping[str, int], header: list[str]) -> Iterator[str]:
    """Say how `device`, `priority` and `offset` are read. They change answers, and a table may mean something else."""

    def numbers(column: str) -> set[float | None]:
        return set(map(number, set(_column(body, positions[column])) - {""})) if column in positions else set()

    if kind == "sensors" and {"device", "sensor"} <= positions.keys():
        pairs = dict.fromkeys(zip(*(_column(body, positions[each]) for each in ("device", "sensor")), strict=True))
        sizes = Counter(device for device, _ in pairs if device)
        if alike := lookalikes(sizes):
            yield f"{alike[0]!r} and {alike[1]!r} look alike, but are read as two devices that fail apart."
        device, size = (sizes.most_common(1) or [("", 0)])[0]
        if size > 1 and not device.upper().startswith("RTU"):
            members = listed([sensor for owner, sensor in pairs if owner == device], 3)
            yield (
                f"sensors with the same device fail together, such as {members} ({device!r}). "
                "If that column gives a type of instrument, rename it."
            )
    exported = header[:3] == ["state", "cost", "allowed"] or header[:4] == ["sensor", "state", "gain", "status"]
    if kind == "states" and numbers("priority") - ({0, 1} if exported else {1}):
        yield "a state with a larger priority counts for more, and 0 for nothing. If that column is a rank, rename it."
    if kind in ("states", "sensors") and not exported and numbers("offset") - {0}:
        yield "the offset is read as the value at the operating point. If that column means something else, rename it."


def _contradicting(field: Field, owners: list[str], cells: list[str]) -> list[int]:
    """The filled rows of each state, sensor or input whose rows give it different values."""
    if len(set(owners)) == len(owners):
        return []
    read = {cell: FLAGS.get(whole(cell).casefold(), cell) if field.kind is Kind.FLAG else whole(cell) for cell in cells}
    values = (amount(field, cell) if field.kind.numeric else read[cell] for cell in cells)
    given = {(owner, value) for owner, value, cell in zip(owners, values, cells, strict=True) if cell}
    counts = Counter(owner for owner, _ in given)
    return [row for row, owner in enumerate(owners) if counts[owner] > 1 and cells[row]]


def _emptied(body: Rows, at: int, rows: list[int], note: str) -> Rows:
    emptied = list(body.rows)
    for row in rows:
        emptied[row] = [*emptied[row][:at], "", *emptied[row][at + 1 :]]
    return replace(body, rows=emptied, notes=(*body.notes, f"{body.place(rows[0])}: {note}"))


def _declared(kind: str) -> tuple[Field, ...]:
    return fields_of(_PARTS[kind]) if kind in _PARTS else ()


def _column(body: Rows, at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for row in body.rows]
