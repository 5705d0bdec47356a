"""Pajek, as published: an id may be any word, and a section may carry its count."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from reobserve.ingest.formats.graph.declared import Edge, graph_model
from reobserve.ingest.limits import check_unlisted
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import number

_WORD = re.compile(r'"([^"]*)"|(\S+)')
# `2:` before an edge is its relation, and `[1-3,7-*]` after a vertex or edge the times at which it exists.
_MARKS = re.compile(r'("[^"]*")|^\s*\d+:(?=\s)|(?<!\S)\[[-\d*, ]+\]')
_EDGE_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


@dataclass(frozen=True)
class _Section:
    title: str
    count: int | None
    line: int
    rows: list[tuple[int, list[str]]] = field(default_factory=list)


def read(source: Source, options: ReadOptions) -> Model:
    """Read the file's one network. *Arcs are directed and *Edges go both ways."""
    sections, marked = _sections(source)
    if [section.title for section in sections[:1]] != ["*vertices"] or sections[0].count is None:
        raise source.error("a Pajek network starts with *Vertices and their number.")
    if len(sections) == 1:
        raise source.error("it has no *Arcs or *Edges. Is it cut off?")
    vertices, count = sections[0], sections[0].count
    check_unlisted(f"{source.origin}, line {vertices.line}", count, len(vertices.rows))
    listed: dict[str, list[str]] = {}
    for line, words in vertices.rows:
        if listed.setdefault(words[0], words) is not words:
            raise source.error(f"vertex {words[0]!r} is declared twice.", line)
    ids = list(listed) if len(listed) == count else [str(at) for at in range(1, count + 1)]
    if listed.keys() - set(ids):
        raise source.error(f"it declares {count:,} vertices, but lists {len(listed):,}.", vertices.line)
    nodes: dict[Hashable, dict[str, str]] = {key: _position(listed.get(key, [])) for key in ids}
    labels = ["".join(listed.get(key, [])[1:2]).strip() or key for key in ids]
    edges = [edge for section in sections[1:] for edge in _edges(source, section, ids)]
    notes = [f"{source.origin}: the edges of all its relations and times are taken together."] * marked
    return graph_model(source.origin, nodes, edges, labels, remarks=(*notes, *source.notes))


def _sections(source: Source) -> tuple[list[_Section], bool]:
    """The network's sections, and whether it had relation or time marks."""
    sections: list[_Section] = []
    is_network, marked = True, False
    for at, line in enumerate(source.text.split("\n"), 1):
        plain = _MARKS.sub(lambda mark: mark[1] or "", line) if ":" in line or "[" in line else line
        words = [quoted or bare for quoted, bare in _WORD.findall(plain)]
        if not words or line.lstrip().startswith(("%", "#")):
            continue
        title = words[0].lower()
        marked |= is_network and (plain != line or (title in _EDGE_SECTIONS and "".join(words[1:2]).startswith(":")))
        if not line.lstrip().startswith("*"):
            if sections and is_network:
                sections[-1].rows.append((at, words))
        elif title in ("*network", "*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
            is_network = title == "*network"
        elif is_network:
            if title not in (_EDGE_SECTIONS if sections else ("*vertices",)):
                raise source.error(f"{words[0]} is not expected here. A model is one *Vertices, then its edges.", at)
            counted = re.fullmatch(r"[0-9]{1,30}", "".join(words[1:2]))
            sections.append(_Section(title, int(counted[0]) if counted else None, at))
    return sections, marked


def _position(words: list[str]) -> dict[str, str]:
    placed = len(words) > 3 and number(words[2]) is not None and number(words[3]) is not None
    return {"x": words[2], "y": words[3]} if placed else {}


def _edges(source: Source, section: _Section, ids: list[str]) -> Iterator[Edge]:
    undirected, rows = section.title.startswith("*edges"), section.rows
    expected = len(ids) if section.title == "*matrix" else section.count or 0
    if len(rows) < expected or (section.title == "*matrix" and len(rows) > expected):
        raise source.error(f"this section needs {expected:,} rows, but has {len(rows):,}. Is it cut off?", section.line)
    for row, (line, words) in enumerate(rows):
        if section.title == "*matrix":
            if len(words) != len(ids):
                raise source.error(f"the row has {len(words)} entries for {len(ids)} vertices.", line)
            entries = zip(ids, words, strict=True)
            yield from (Edge(ids[row], target, entry, line=line) for target, entry in entries if number(entry) != 0)
        elif section.title.endswith("list"):
            yield from (Edge(words[0], target, None, undirected, line) for target in words[1:])
        elif len(words) < 2:
            raise source.error("an edge needs a source and a target. Is the file cut off?", line)
        else:
            # Drawing options, such as `c Blue`, may follow the ends with no weight between.
            weight = words[2] if len(words) == 3 or (len(words) > 3 and number(words[2]) is not None) else None
            yield Edge(words[0], words[1], weight, undirected, line)
