"""One Matrix Market file. SciPy reads the body; it skips what follows a number, so it is given only tidy bodies."""

import io
import math
import re
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from reobserve.analytics.model.names import counted
from reobserve.ingest.limits import check_declared, check_unlisted
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import number

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\b"
)
_NUMBERS_IN_A_VALUE = {"pattern": 0, "complex": 2}
_DIGITS_AS_0 = bytes.maketrans(b"123456789\t", b"000000000 ")
_PIECE_BYTES = 2**18


@dataclass(frozen=True)
class _Header:
    """`line` is the number of the line with the sizes, and the body starts at the character `end`."""

    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    count: int
    line: int
    end: int

    @property
    def indices(self) -> int:
        return 2 if self.layout == "coordinate" else 0

    @property
    def width(self) -> int:
        return self.indices + _NUMBERS_IN_A_VALUE.get(self.field, 1)


def read_entries(source: Source) -> tuple[coo_array, str]:
    """Both triangles of the matrix, with its repeats and explicit zeros, and its field: real, complex or pattern."""
    header = _header(source)
    if not header.count:
        return coo_array(header.shape), header.field
    body = source.text[header.end :].encode() + b"\n"
    try:
        entries = _parsed(header, body) if _is_tidy(header, body) else None
    except (ValueError, OverflowError):
        entries = None
    return _parsed(header, _tidied(source, header)) if entries is None else entries, header.field


def _header(source: Source) -> _Header:
    found = enumerate(re.finditer(r".*\n?", source.text), 1)
    lines = ((at, line[0].strip(), line.end()) for at, line in found if line[0].strip())
    at, line, end = next(lines, (1, "", 0))
    if not (banner := _BANNER.match(line.lower())) or banner.group(1, 2) == ("array", "pattern"):
        raise source.error("it must start with a line such as '%%MatrixMarket matrix coordinate real general'.", at)
    layout, field, symmetry = banner.groups()
    at, line, end = next((line for line in lines if not line[1].startswith("%")), (at, "", end))
    sparse = layout == "coordinate"
    if not re.fullmatch(r"[0-9]{1,30}( [0-9]{1,30})" + "{2}" * sparse, " ".join(line.split())):
        raise source.error(f"the numbers of rows, columns{' and entries' * sparse} are missing.", at)
    height, width, *declared = map(int, line.split())
    if symmetry != "general" and height != width:
        raise source.error(f"a {symmetry} matrix must be square, but it is {height} × {width}.", at)
    half = height * (height + 1) // 2 - (symmetry == "skew-symmetric") * height
    count = declared[0] if sparse else height * width if symmetry == "general" else half
    check_declared(f"{source.origin}, line {at}", max(height, width), count)
    check_unlisted(f"{source.origin}, line {at}", min(height, width), 2 * count)
    return _Header(layout, field if field in _NUMBERS_IN_A_VALUE else "real", symmetry, (height, width), count, at, end)


def _parsed(header: _Header, body: bytes) -> coo_array:
    sizes = " ".join(map(str, (*header.shape, header.count)[: 3 if header.indices else 2]))
    start = f"%%MatrixMarket matrix {header.layout} {header.field} {header.symmetry}\n{sizes}\n"
    from scipy.io import mmread

    return coo_array(mmread(io.BytesIO(start.encode() + body), spmatrix=False))


def _is_tidy(header: _Header, body: bytes) -> bool:
    """Whether the body is plain numbers: no decimal comma, Fortran exponent, comment, extra column or broken index.

    With each run of digits or spaces cut to one character, a million lines have only a handful of forms.
    """
    value = rb" +[-+]?(0\.?0?|\.0)([eE][-+]?0)?"
    entry = re.compile(b"(%s)? *" % (b" +0" * header.indices + value * (header.width - header.indices)))
    start, forms = 0, set()
    while start < len(body):
        end = body.find(b"\n", start + _PIECE_BYTES) + 1 or len(body)
        marks = np.frombuffer(body[start:end].translate(_DIGITS_AS_0), np.uint8)
        kept = np.append(True, (marks[1:] != marks[:-1]) | ((marks[1:] != ord("0")) & (marks[1:] != ord(" "))))
        start = end
        forms.update(marks.compress(kept).tobytes().split(b"\n"))
    return all(entry.fullmatch(b" " + form) for form in forms)


def _tidied(source: Source, header: _Header) -> bytes:
    """The body written out again, a line at a time, or the error of its first wrong line."""
    entries, (height, width) = [], header.shape
    for at, line in enumerate(source.text[header.end :].split("\n"), header.line + 1):
        if not (words := line.partition("%")[0].split()):
            continue
        numbers = [value for value in map(number, words) if value is not None]
        if not len(numbers) == len(words) == header.width:
            raise source.error(f"{' '.join(words)[:60]!r} is not an entry of {counted(header.width, 'number')}.", at)
        place, values = numbers[: header.indices], numbers[header.indices :]
        if not all(1 <= index <= size and index % 1 == 0 for index, size in zip(place, header.shape, strict=False)):
            raise source.error(
                f"the entry is outside the {height} × {width} matrix, whose rows and columns count from 1.", at
            )
        if any(map(math.isnan, values)):
            raise source.error("the entry is NaN, but weights must be finite.", at)
        entries.append(" ".join(map(repr, (*map(int, place), *values))) + "\n")
    if len(entries) != header.count:
        cause = "Is it cut off?" if len(entries) < header.count else "Correct that line."
        raise source.error(
            f"it declares {header.count:,} entries, but the file has {len(entries):,}. {cause}", header.line
        )
    return "".join(entries).encode()
