"""A PSS/E .raw file of version 30 to 35, split into its sections and their records.

Fields are parted by commas or blanks, and a slash starts a comment. A blank or missing field takes its default.
A section ends at a line with only 0, and the data at a line with only Q.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from reobserve.analytics.errors import InputError
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import number

_LATER = "impedance_table multi_dc multi_section zone transfer owner facts"
_SECTIONS = {
    30: f"bus load machine branch transformer area dc vsc switched_shunt {_LATER}",
    31: f"bus load shunt machine branch transformer area dc vsc {_LATER} switched_shunt gne motor",
    34: f"bus load shunt machine branch switch transformer area dc vsc {_LATER} switched_shunt gne motor",
}
# Between commas, a name may hold an apostrophe.
_FIELD = re.compile(
    r"""((?<=,)\s*'[^,]*'(?=\s*,)|\s*(?:'[^']*'|"[^"]*"|[^\s,/]*))\s*(?:/.*|,|(?=\S)|$)""",
)


@dataclass(frozen=True)
class Record:
    """One line's fields, without their quotes."""

    source: Source
    line: int
    fields: list[str]

    def text(self, at: int, default: str = "") -> str:
        """The field at a position, counted from 0."""
        return (self.fields[at] if at < len(self.fields) else "") or default

    def number(self, at: int, name: str, default: float | None = None) -> float:
        """The field as a finite number. `name` is PSS/E's for it, and without a default it must be given."""
        text = self.text(at)
        value = number(text) if text else default
        if value is None or not math.isfinite(value):
            raise self.error(f"{name} is {text[:40]!r}, but must be a number." if text else f"{name} is missing.")
        return value

    def bus(self, at: int) -> str:
        """A bus number. A minus sign only marks the metered end."""
        if (value := abs(self.number(at, "the bus number"))) % 1:
            raise self.error(f"the bus number is {value:g}, but must be whole.")
        return str(int(value))

    def error(self, problem: str) -> InputError:
        """The error for a problem on this line."""
        return self.source.error(problem, self.line)

    @property
    def ends_section(self) -> bool:
        """Whether it is the 0 that ends a section."""
        return self.fields[:1] == ["0"] and not any(self.fields[1:])


@dataclass(frozen=True)
class Case:
    """`sections` has a record for each line. `substations` has each one's nodes, switching devices and terminals."""

    version: int
    base: float
    hertz: float
    sections: dict[str, list[Record]]
    substations: list[tuple[list[Record], ...]]
    notes: list[str]


def read_case(source: Source) -> Case:
    """Check that the case is whole and of a version that is read, and split it."""
    lines = [(at, line) for at, line in enumerate(source.text.split("\n"), 1) if not line.lstrip().startswith("@!")]
    while lines and not lines[0][1].strip():
        del lines[0]
    if not lines:
        raise source.error("it has only comments.")
    header = _record(source, *lines[0])
    if header.number(0, "IC, the first field of a PSS/E case,", 0):
        raise header.error("it holds changes to another case (IC = 1). Apply them in PSS/E, and save the whole case.")
    if (base := header.number(1, "SBASE", 100)) <= 0:
        raise header.error(f"SBASE is {base:g}, but must be above 0.")
    body = [_record(source, at, line) for at, line in lines[3:]]
    ended = next((at for at, record in enumerate(body) if record.text(0) in ("Q", "q")), None)
    body = body[:ended]
    version = int(header.number(2, "REV", 0)) or _likely_version(body)
    if not 30 <= version <= 35:
        raise header.error(f"it is a PSS/E case of version {version}, and 30 to 35 are read. Save it as one of those.")
    records, sections = iter(_after_settings(body) if version >= 34 else body), defaultdict(list)
    whole = ended is not None
    for name in _SECTIONS[max(first for first in _SECTIONS if first <= version)].split():
        sections[name], closed = _section(records, name)
        whole |= closed and name == "transformer"
    if not whole:
        raise source.error("it ends before its transformers do. Is it cut off? If not, end it with a line 'Q'.")
    notes = [] if header.text(2) else [f"it gives no version, and was read as version {version}"]
    hertz = header.number(5, "BASFRQ", 0)
    return Case(version, base, hertz if hertz > 0 else 60.0, sections, list(_substations(records)), notes)


def _record(source: Source, at: int, line: str) -> Record:
    fields = [field.strip() for field in _FIELD.findall(line)]
    fields = [field[1:-1].strip() if field[:1] in ("'", '"') else field for field in fields]
    # A line of commas is a record of defaults, and so differs from an empty line.
    return Record(source, at, fields if any(fields) or line.lstrip().startswith(",") else [])


def _likely_version(body: list[Record]) -> int:
    """Version 31 put the version in the header, and fixed shunts, of five fields, before the machines."""
    records = iter(body)
    _, _, third, fourth = (_section(records, "")[0] for _ in range(4))
    if third:
        return 33 if all(len(record.fields) <= 6 for record in third) else 30
    # A case has a machine, so an empty third section held the shunts.
    return 33 if fourth else 30


def _after_settings(body: list[Record]) -> list[Record]:
    """From version 34 the buses may follow a section of solver settings, whose lines start with a word."""
    for at, record in enumerate(body):
        if record.text(0)[:1].isdigit():
            return body[at + record.ends_section :]
    return []


def _section(records: Iterator[Record], name: str) -> tuple[list[Record], bool]:
    """The records up to the next 0, and whether there was one."""
    found: list[Record] = []
    for record in records:
        if record.ends_section:
            return found, True
        if not record.fields:
            continue
        found.append(record)
        # A transformer's further lines may be empty or a bare 0.
        for _ in range((4 if record.number(2, "K", 0) else 3) if name == "transformer" else 0):
            if (more := next(records, None)) is None:
                raise record.error("the file ends inside this transformer. Is it cut off?")
            found.append(more)
    return found, False


def _substations(records: Iterator[Record]) -> Iterator[tuple[list[Record], ...]]:
    while opening := _section(records, "")[0]:
        yield opening[1:], _section(records, "")[0], _section(records, "")[0]
