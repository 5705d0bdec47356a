"""A grid file into PowSyBl's network, with what PowSyBl dropped or refused put in plain words."""

import io
import logging
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from typing import Any

from reobserve.analytics.errors import import_extra
from reobserve.analytics.model.names import counted
from reobserve.ingest.limits import check_unpacked
from reobserve.ingest.source import Source

_DROPPED = re.compile(
    r"will be ignored|^(Ignored|Invalid|Missing)\b.*\b(ACLineSegment|PowerTransformer|SeriesCompensator|Breaker)\b"
)
_PARAMETERS = {"psse.import.ignore-node-breaker-topology": "true"}


@dataclass(frozen=True)
class Dialect:
    """PowSyBl tells a format by its suffix. `numbered` says that it calls bus 7 'B7'."""

    title: str
    suffix: str
    hertz: float
    numbered: bool = False
    advice: str = "Is it whole?"


KINDS = {
    "psse": Dialect("a PSS/E case", "raw", 60, numbered=True),
    "cdf": Dialect("an IEEE CDF case", "txt", 60, numbered=True),
    "ucte": Dialect("a UCTE file", "uct", 50),
    "cgmes": Dialect(
        "a CGMES model",
        "zip",
        50,
        advice="Give one zip archive of its EQ, TP, SSH and boundary files, in CGMES 2.4.15 or 3.0.",
    ),
    "xiidm": Dialect("an XIIDM file", "xiidm", 50),
}


def load_network(source: Source, kind: Dialect, text: str) -> tuple[Any, list[str]]:
    """The network, and a clause on any records that were dropped. A CGMES model is taken from the file's own bytes."""
    with _log() as records:
        powsybl = import_extra("pypowsybl", "grids", f"Reading {kind.title}")
        try:
            if kind.suffix == "zip":
                network = powsybl.network.load_from_binary_buffer(_profiles(source))
            else:
                _check_xml(source, text.encode())
                text = _plain_cdf(source, text) if kind is KINDS["cdf"] else text
                network = powsybl.network.load_from_string(f"grid.{kind.suffix}", text, _PARAMETERS)
        except powsybl.PyPowsyblError as error:
            cause = " ".join(re.sub(r"(\w+\.)+\w+(Exception|Error):?", "", str(error)).split())[:200].rstrip(".")
            said = "" if not cause or re.search(r"null|Unsupported file format|out of bounds", cause) else f" ({cause})"
            raise source.error(
                f"it looks like {kind.title}, but PowSyBl cannot load it{said}. {kind.advice}"
            ) from error
        dropped = [message for record in records if _DROPPED.search(message := record.getMessage())]
    for message in dropped:
        if missing := re.search(r"bus not found \w+: (\S+), (\w+ record .*), \.\.\.", message):
            raise source.error(f"bus {missing[1]} is not among its buses, but the {missing[2]} uses it.")
    return network, [
        f"PowSyBl dropped {counted(len(dropped), 'record')}, first: {first[:150]}" for first in dropped[:1]
    ]


@contextmanager
def _log() -> Iterator[list[logging.LogRecord]]:
    """PowSyBl's warnings, which are kept off the terminal: most concern what the swing model does not use."""
    logger, handler = logging.getLogger("powsybl"), BufferingHandler(2**62)
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def _plain_cdf(source: Source, text: str) -> str:
    """The base MVA, buses and branches alone. PowSyBl refuses the loose titles and wrong counts of published cases."""
    title = text.upper().partition("BUS DATA")[0].rstrip().rpartition("\n")[2]
    base = re.search(r"\d+\.\d*", title[28:40])
    lines = [f" 01/01/00 {'':20} {base[0][:6] if base else '100.0':6} 2000 W"]
    for part in ("BUS", "BRANCH"):
        if not (section := re.search(rf"(?ims)^ *{part} DATA[^\n]*\n(.*?)^ *-999\b", text)):
            raise source.error(f"it has no {part} DATA that ends with -999. Is it cut off?")
        records = [line.rstrip() for line in section[1].split("\n") if line.strip()]
        lines += [f"{part} DATA FOLLOWS {len(records):20} ITEMS", *records, "-999"]
    return "\n".join([*lines, "END OF DATA", ""])


def _profiles(source: Source) -> io.BytesIO:
    """One flat archive of a model's XML files, which operators often zip one by one."""
    with zipfile.ZipFile(flat := io.BytesIO(), "w") as archive:
        for at, data in enumerate(_xml_files(source, 2)):
            _check_xml(source, data)
            archive.writestr(f"grid_{at}.xml", data)
            check_unpacked(source.origin, len(source.data), flat.tell())
    return io.BytesIO(flat.getvalue())


def _xml_files(source: Source, depth: int) -> Iterator[bytes]:
    if not source.data.startswith(b"PK"):
        yield source.data
    elif depth:
        members = [name for name in source.archive_members() if re.search(r"(?i)(^|/)[^./][^/]*\.(xml|zip)$", name)]
        with source.parsed_as("a zip archive"), zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            for name in members:
                yield from _xml_files(Source(source.origin, archive.read(name)), depth - 1)


def _check_xml(source: Source, data: bytes) -> None:
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise source.error("it defines XML entities, which are never expanded. Save it without them.")
