"""What PowSyBl does not take from a PSS/E .raw file, or does not explain: its version, frequency and switches."""

import re
from dataclasses import dataclass

from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import number

_VERSIONS = (32, 33, 34, 35)
# From version 34 the sections are system-wide data, buses, loads, shunts, generators, branches and these switches.
_SWITCH_SECTION, _SWITCH_STATUS = 6, 16
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(?:/.*|,|(?=\S)|$)""")


@dataclass(frozen=True)
class Case:
    """The text to load, the grid's frequency if it gives one, and the bus numbers that each closed switch joins."""

    text: str
    hertz: float | None = None
    switches: tuple[tuple[str, str], ...] = ()


def prepared(source: Source) -> Case:
    """Check that the case is whole and of a version that is read."""
    lines = [line for line in source.text.split("\n") if not line.lstrip().startswith("@!")]
    header = [number(field) for field in _fields(lines[0])] + [None] * 6
    if header[2] not in _VERSIONS:
        version = f"version {header[2]:g}" if header[2] else "a version before 31"
        raise source.error(
            f"it is a PSS/E case of {version}, and versions 32 to 35 are read. Save it as version 33, "
            "or convert it with MATPOWER: psse2mpc('case.raw', 'case.m')."
        )
    sections: list[list[list[str]]] = [[]]
    for line in lines[3:]:
        if re.match(r"\s*0\s*(/|$)", line):
            sections.append([])
        elif line.strip() == "Q":
            break
        elif len(sections) == _SWITCH_SECTION + 1 and line.strip():
            sections[-1].append(_fields(line))
    else:
        if len(sections) <= (8 if header[2] >= 34 else 6):
            raise source.error("it ends before its transformers do. Is it cut off? If not, end it with a line 'Q'.")
    devices = sections[_SWITCH_SECTION] if header[2] >= 34 and len(sections) > _SWITCH_SECTION else []
    closed = (row for row in devices if len(row) > 1 and row[_SWITCH_STATUS : _SWITCH_STATUS + 1] != ["0"])
    return Case("\n".join(lines), header[5], tuple((row[0], row[1].lstrip("-")) for row in closed))


def _fields(line: str) -> list[str]:
    return _FIELD.findall(line)
