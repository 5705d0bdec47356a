"""A grid file into PowSyBl's network, with what PowSyBl dropped or refused put in plain words."""

import io
import logging
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from typing import Any
from urllib.parse import unquote_plus

from defusedxml.ElementTree import ParseError, fromstring

from reobserve.analytics.errors import import_extra
from reobserve.analytics.model.names import counted
from reobserve.ingest.limits import check_unpacked
from reobserve.ingest.source import Source

_DROPPED = re.compile(
    r"will be ignored|^(Ignored|Invalid|Missing)\b.*\b(ACLineSegment|PowerTransformer|SeriesCompensator|Breaker)\b"
)
_BRANCH = re.compile(rb"""<\w+:(ACLineSegment|PowerTransformer|SeriesCompensator)\s+rdf:ID=["']_?([^"']+)""")
_SIDES = {"TWO": 2, "THREE": 3}


@dataclass(frozen=True)
class Dialect:
    """PowSyBl tells a format by its suffix. `numbered` says that it calls bus 7 'B7'."""

    title: str
    suffix: str
    hertz: float
    numbered: bool = False
    advice: str = "Is it whole?"


KINDS = {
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


def load_network(source: Source, kind: Dialect) -> tuple[Any, dict[str, str], list[str]]:
    """The network, the file's own name for each bus that PowSyBl has under another, and a clause on dropped records."""
    names: dict[str, str] = {}
    records = _captured_warnings()
    powsybl = import_extra("pypowsybl", "grids", f"Reading {kind.title}")
    try:
        if kind.suffix == "zip":
            network = powsybl.network.load_from_binary_buffer(_profiles(source))
            names = _node_names(source, network)
        else:
            _check_xml(source, (text := source.text).encode())
            text = _plain_cdf(source, text) if kind == KINDS["cdf"] else text
            text, names = _plain_ucte(text) if kind == KINDS["ucte"] else (text, {})
            network = powsybl.network.load_from_string(f"grid.{kind.suffix}", text)
    except powsybl.PyPowsyblError as error:
        cause = " ".join(re.sub(r"(\w+\.)+\w+(Exception|Error):?", "", str(error)).split())[:200].rstrip(".")
        said = "" if not cause or re.search(r"null|Unsupported file format|out of bounds", cause) else f" ({cause})"
        raise source.error(f"it looks like {kind.title}, but PowSyBl cannot load it{said}. {kind.advice}") from error
    dropped = [message for record in records if _DROPPED.search(message := record.getMessage())]
    dropped = dropped or (_missing_branches(source, network) if kind.suffix == "zip" else [])
    notes = [f"PowSyBl dropped {counted(len(dropped), 'record')}, first: {first[:150]}" for first in dropped[:1]]
    return network, names, notes


def _captured_warnings() -> list[logging.LogRecord]:
    """The list into which PowSyBl logs from now on. This is a child process, so no one else listens."""
    logger, handler = logging.getLogger("powsybl"), BufferingHandler(2**62)
    logger.handlers = [handler]
    logger.setLevel(logging.WARNING)
    return handler.buffer


def _missing_branches(source: Source, network: Any) -> list[str]:
    """The CGMES branches that the network lacks. PowSyBl skips one with no reactance or terminal, and logs nothing."""
    known = {*network.get_identifiables().index, *network.get_aliases()["alias"]}
    known = {unquote_plus(name).lstrip("_") for name in known}
    found = (each for data in _xml_files(source, 2) for each in _BRANCH.findall(data))
    branches = {unquote_plus(name.decode(errors="replace")).lstrip("_"): kind.decode() for kind, name in found}
    return [f"{kind} {name}, which is incomplete" for name, kind in branches.items() if name not in known]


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


def _plain_ucte(text: str) -> tuple[str, dict[str, str]]:
    """PowSyBl takes an X-node for the middle of one tie line. Any other X-node becomes a bus, under a spare letter.

    An open line between two X-nodes joins no bus, and is left out.
    """
    text = re.sub(r"(?m)^X.{7} X.{7} . [789] .*\n?", "", text)
    lines = re.findall(r"(?m)^([^#].{7}) (.{8}) . (\d)", "".join(re.findall(r"(?ms)^##L.*?(?=^##[^C]|\Z)", text)))
    closed = Counter(node for *ends, status in lines if status < "7" for node in ends if node[0] == "X")
    buses = {node for node, count in closed.items() if count > 2}
    buses |= {node for *ends, _ in lines if ends[0][0] == ends[1][0] == "X" for node in ends}
    spare = (letter for letter in "ABCDEFGHIJLMNOPQRSTUVWYZ" if all(letter + node[1:6] not in text for node in buses))
    letter = next(spare, "X")
    for node in buses:
        text = re.sub(rf"(?m)(^|^.{{8}} ){re.escape(node)}", lambda found: found[1] + letter + found[0][-7:], text)
    return text, {letter + node[1:]: node for node in buses}


def _node_names(source: Source, network: Any) -> dict[str, str]:
    """The name of the CGMES node under each bus of PowSyBl's bus view, which drops it where it models breakers."""
    if not network.get_voltage_levels(all_attributes=True)["topology_kind"].eq("NODE_BREAKER").any():
        return {}
    fields: dict[str, dict[str, str]] = defaultdict(dict)
    for data in _xml_files(source, 2):
        with suppress(ParseError, ValueError):
            for element in fromstring(data):
                if element.tag.endswith(("}Terminal", "}TopologicalNode", "}ConnectivityNode")):
                    for field in element:
                        fields[_cim_id(element)][field.tag.rpartition(".")[2]] = field.text or _cim_id(field)
    aliases, terminals = network.get_aliases(), network.get_terminals()
    terminal_of = dict(zip(zip(aliases.index, aliases["alias_type"], strict=True), aliases["alias"], strict=True))
    names: dict[str, str] = {}
    for element, side, bus in zip(terminals.index, terminals["element_side"], terminals["bus_id"], strict=True):
        terminal = fields[terminal_of.get((element, f"CGMES.Terminal{_SIDES.get(side, 1)}"), "").lstrip("_")]
        node = fields[terminal.get("ConnectivityNode", "")]
        topological = fields[terminal.get("TopologicalNode") or node.get("TopologicalNode", "")]
        if name := topological.get("name") or node.get("name"):
            names.setdefault(bus, name)
    return names


def _cim_id(element: Any) -> str:
    """The rdf:ID, rdf:about or rdf:resource, without the marks by which they differ."""
    return str(next(iter(element.attrib.values()), "")).removeprefix("urn:uuid:").lstrip("#_")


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
