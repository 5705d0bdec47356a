"""Which readings a column of quality codes marks as bad. Codes that follow no standard get a question in the notes."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray
from reobserve.analytics.model.names import counted, listed
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.telemetry.contents import BAD_QUALITY, BLANKS
from reobserve.ingest.telemetry.names import split_unit
from reobserve.ingest.telemetry.sheet import Column, Sheet

_CLASSIC = ("quality", "opcquality", "qualitycode", "dataintegrity")
_AFFIRMING, _DENYING = ("good", "isgood", "valid"), ("questionable", "invalid")
_KINDS = (*_CLASSIC, *_AFFIRMING, *_DENYING, "status", "statuscode", "flag", "qc", "qcflag", "qf")
_OWN = re.compile(rf"(.+?)[ ._/:(\[-]+({'|'.join(_KINDS)}|status[ _]code|quality[ _]code|qc[ _]flag)[)\]]?", re.I)
_GOOD = re.compile(r"(?!.*fail)(?:good|ok\b|okay|valid|normal|true|yes|raw|interp|calc|pass)", re.I)
# OPC classic: the top two bits of the low byte are 11 for good, 01 for uncertain and 00 for bad. Then come a reason
# in four bits, and two for a limit.
_CLASSIC_FAULTS = frozenset(code + limit for code in (*range(4, 36, 4), 64, 68, 80, 84, 88) for limit in range(4))
# OPC UA: the top two of 32 bits are 00 for good.
_UA_FAULT = 1 << 30
# The ocean and weather services' flags: passed, not tested, suspect, failed and missing.
_TESTED, _TESTED_GOOD = {1, 2, 3, 4, 9}, (1, 2)


def is_quality(header: str) -> bool:
    """Whether a header names a column that says which readings can be used."""
    return header_key(header) in _KINDS


def quality_columns(header: Sequence[str], wanted: Sequence[bool]) -> dict[int, int | None]:
    """In a table with a column for each tag: each quality column with the one that it judges, or None for the row."""
    names = [header_key(cell).removesuffix("value") for cell in header]
    free = [at for at, cell in enumerate(header) if not wanted[at] or is_quality(split_unit(cell)[1])]
    bare = [column for column in free if is_quality(header[column])]
    found: dict[int, int | None] = {column: column - 1 for column in bare}
    if len(bare) == 1:
        # Alone, a `status` or a `flag` is as likely to be the plant's as the readings'.
        found = {column: None for column in bare if re.search("quality|statuscode", names[column])}
    for column in free:
        if (own := _OWN.fullmatch(header[column])) and header_key(own[1]) in names:
            owner = names.index(header_key(own[1]))
            if owner != column:
                found[column] = owner
    return found


def bad_by_quality(sheet: Sheet, judged: Mapping[int, Column | None]) -> tuple[dict[int, BoolArray], list[str]]:
    """For each quality column, the rows that it marks as bad; and questions about codes that had to be guessed.

    `judged` has the readings that each column is about, or None if it is about the whole row. A blank is not bad.
    Columns of one kind are taken to share their codes, which helps with a column whose code never changes.
    """
    kinds, coded = {at: _kind(sheet.header[at]) for at in judged}, {at: sheet.columns[at].coded() for at in judged}
    found, questions = {}, []
    for at, (cells, codes) in coded.items():
        seen = {cell for other in judged if kinds[other] == kinds[at] for cell in coded[other][0]}
        seen = {cell for cell in seen if cell.casefold() not in BLANKS}
        bad = _by_standard(kinds[at], seen)
        doubtful = bad is None
        if bad is None:
            bad = _by_evidence(kinds[at], cells, codes, judged[at]) & seen
        found[at] = np.array([cell in bad for cell in cells], dtype=bool)[codes]
        own = sorted(seen.intersection(cells))
        if doubtful and (len(own) > 1 or ((own == ["0"]) == (kinds[at] in _CLASSIC) and own)):
            questions.append(_question(sheet.header[at], own, bad, int(found[at].sum())))
    more = f" The same goes for {counted(len(questions) - 2, 'more column')}." * (len(questions) > 2)
    return found, [*questions[:1], *(question + more for question in questions[1:2])]


def _kind(header: str) -> str:
    """The one of the kinds that a header is or ends in, as `TT101.Quality` and `TT101 (valid)` do."""
    key = header_key(header) if is_quality(header) else re.sub(r"[\W_]", "", header.casefold())
    return max(filter(key.endswith, _KINDS), key=len, default="")


def _code(cell: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]+", cell, re.I):
        return int(cell, 16)
    value = number(cell)
    return int(value) if value is not None and value.is_integer() else None


def _by_standard(kind: str, seen: set[str]) -> set[str] | None:
    """The cells that are not good, or None if no standard or plain word says which."""
    codes = {cell: code for cell in seen if (code := _code(cell)) is not None}
    values, good = set(codes.values()), {cell for cell in seen if _GOOD.match(cell)}
    if kind in (*_AFFIRMING, *_DENYING) and values <= {0, 1, -1}:
        affirmed = good | {cell for cell in codes if codes[cell]}
        return affirmed if kind in _DENYING else seen - affirmed
    if kind == "flag" and {cell.casefold() for cell in seen} <= {"true", "false"}:
        return None
    if any(abs(code) >= _UA_FAULT for code in values) or (kind == "statuscode" and all(c % 256 == 0 for c in values)):
        return seen - good - {cell for cell, code in codes.items() if 0 <= code < _UA_FAULT}
    faults = (
        kind in _CLASSIC and values - {0} <= _CLASSIC_FAULTS and max(values, default=0) >= (20 if 0 in values else 8)
    )
    if faults or any(192 <= code < 256 for code in values):
        return seen - good - {cell for cell, code in codes.items() if code >= 0 and code % 256 >= 192}
    if kind in ("qc", "qcflag", "qf", "flag") and values <= _TESTED and values & {4, 9}:
        return {cell for cell in seen if codes.get(cell) not in _TESTED_GOOD}
    return seen - good if good or (seen and all(map(BAD_QUALITY.match, seen))) else None


def _by_evidence(kind: str, cells: Sequence[str], codes: IntArray, readings: Column | None) -> set[str]:
    """Guess the bad codes from the readings: those under which they are frozen or blank, while under another they move.

    Failing that, if most rows have the code 0, every other code is bad.
    """
    counts = dict(zip(cells, np.bincount(codes).tolist(), strict=True))
    worded = {cell for cell in cells if BAD_QUALITY.match(cell) and cell.casefold() != "false"}
    if readings is not None and len(cells) <= 64:
        numbers = readings.numbers()
        levels = [len(np.unique(own[~np.isnan(own)])) for own in (numbers[codes == at] for at in range(len(cells)))]
        frozen = {cell for cell, count in zip(cells, levels, strict=True) if count <= (counts[cell] >= 3)}
        if frozen and max(levels) >= 3:
            zero = [cell for cell in cells if _code(cell) == 0 and cell not in frozen]
            return worded | (set(cells) - {*zero} if zero else frozen)
    # 0 is the usual code for "no flag raised". Where it is rare, that would drop most readings on a guess.
    lowered = {cell for cell in cells if _code(cell) == 0 or cell.casefold() in ("false", *BLANKS)}
    return set(cells) - lowered if 2 * sum(counts[cell] for cell in lowered) > len(codes) else worded


def _question(header: str, codes: Sequence[str], bad: set[str], count: int) -> str:
    left = listed([repr(code[:20]) for code in codes if code in bad])
    taken = f"Left out {counted(count, 'row')} with {left}." if count else "All its readings are kept."
    return (
        f"Which of the codes in {header!r} mean a good reading? It has {listed([repr(code[:20]) for code in codes])}. "
        f"{taken} To settle it, write Good and Bad, or end the column's name in 'valid' (1 is good) or 'invalid'."
    )
