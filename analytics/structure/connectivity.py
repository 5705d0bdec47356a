"""Strong connectivity of G_β: the fewest links that restore it, and the nodes and links that it hangs on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import indices
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.components import strong_components
from reobserve.analytics.structure.network import online_weights


@dataclass(frozen=True)
class WeakPoints:
    """The online nodes, and the links as (source, target), whose loss alone would split G_β or a part of it."""

    nodes: tuple[str, ...]
    links: tuple[tuple[str, str], ...]

    def to_dict(self) -> dict[str, Any]:
        """The `network` object of `failures --json`."""
        return {"nodes": list(self.nodes), "links": [list(link) for link in self.links]}


def connecting_links(W: csr_array) -> list[tuple[int, int]]:
    """The fewest links (source, target) that make a digraph strongly connected (Eswaran and Tarjan, 1976).

    That is one for each source or each sink among its SCCs, whichever are more. Each SCC's first node stands for it.
    """
    component = strong_components(W).of
    first = np.unique(component, return_index=True)[1]
    if len(first) <= 1:
        return []
    links = W.tocoo()
    successors: dict[int, list[int]] = {node: [] for node in sorted(first.tolist())}
    targets, sources = first[component[links.row]], first[component[links.col]]
    crossing = targets != sources
    for source, target in zip(sources[crossing].tolist(), targets[crossing].tolist(), strict=True):
        successors[source].append(target)
    entered = set(targets[crossing].tolist())

    seen: set[int] = set()
    pairs, lone_sources = [], []
    for source in (node for node in successors if node not in entered):
        sink = _unseen_sink(successors, source, seen)
        if sink is None:
            lone_sources.append(source)
        else:
            pairs.append((source, sink))
    lone_sinks = [node for node, after in successors.items() if not after and node not in seen]

    # The pairs close into one cycle. It reaches every lone sink, and every lone source reaches it.
    cycle = [(sink, pairs[(index + 1) % len(pairs)][0]) for index, (_, sink) in enumerate(pairs)]
    spare = len(lone_sources) - len(lone_sinks)
    return cycle + list(zip(lone_sinks + [pairs[0][1]] * spare, lone_sources + [pairs[0][0]] * -spare, strict=True))


def _unseen_sink(successors: dict[int, list[int]], source: int, seen: set[int]) -> int | None:
    stack = [source]
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            if not successors[node]:
                return node
            stack.extend(successors[node])
    return None


def weak_points(system: System) -> WeakPoints:
    """The strong articulation points and strong bridges of G_β, by dominators (Italiano, Laura and Santaroni, 2012).

    With a vertex in the middle of each link, a vertex splits its SCC exactly when it dominates another node from the
    SCC's root, forwards or backwards. Two roots settle the roots themselves.
    """
    import networkx as nx

    W = online_weights(system)
    names = pick(system.sensors.names, indices(system.sensors.online))
    component, coo = strong_components(W).of, W.tocoo()
    inside = (coo.row != coo.col) & (component[coo.row] == component[coo.col])
    links = sorted(zip(coo.col[inside].tolist(), coo.row[inside].tolist(), strict=True))
    graph = nx.DiGraph([edge for link in links for edge in ((link[0], link), (link, link[1]))])
    roots: dict[int, list[int]] = {}
    for node in sorted({source for source, _ in links}):
        roots.setdefault(component[node], []).append(node)
    weak = set()
    for direction in (graph, graph.reverse(copy=False)):
        for root in (root for members in roots.values() for root in members[:2]):
            dominator = nx.immediate_dominators(direction, root)
            for node in (node for node in dominator if isinstance(node, int) and node != root):
                above = dominator[node]
                weak |= {above, dominator[above] if isinstance(above, tuple) else above} - {root}
    return WeakPoints(
        tuple(name for node, name in enumerate(names) if node in weak),
        tuple((names[source], names[target]) for source, target in links if (source, target) in weak),
    )
