"""Strong connectivity of G_β: links that restore or protect it, and the nodes and links that it hangs on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.components import strong_components
from reobserve.analytics.structure.network import online_weights

_MOST_PRUNED = 60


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


def sturdy_links(W: csr_array, device: IntArray) -> list[tuple[int, int]]:
    """Few links (source, target) with which a strongly connected digraph stays so when any one device's nodes go.

    A two-way cycle that passes each device's nodes in a row is enough. It is laid along the present links, so a ring
    gains just its reverse, which is the least possible. On a small network the links that prove needless are dropped.
    """
    from scipy.sparse.csgraph import connected_components, depth_first_order

    count, devices = len(device), np.unique(device)
    if len(devices) < 2 or (len(devices) == count and _spreads(W) and not _weak_vertices(W)):
        return []
    order = depth_first_order(W.T, 0, return_predecessors=False)
    first = dict.fromkeys(device[order].tolist())
    place = dict(zip(first, range(len(first)), strict=True))
    ring = sorted(order.tolist(), key=lambda node: place[device[node]])
    present = set(zip(*(ends.tolist() for ends in W.tocoo().coords[::-1]), strict=True))
    onward = list(zip(ring, ring[1:] + ring[:1], strict=True))
    links = [link for link in dict.fromkeys(onward + [link[::-1] for link in onward]) if link not in present]
    if count > _MOST_PRUNED:
        return links
    joined = W.toarray().T != 0
    joined[tuple(np.array(links, dtype=int).reshape(-1, 2).T)] = True
    for link in links:
        joined[link] = False
        bare = len(devices) == count > 2 and min(joined[link[0]].sum(), joined[:, link[1]].sum()) < 3
        rests = (joined[np.ix_(device != gone, device != gone)] for gone in devices)
        joined[link] = bare or any(connected_components(rest, connection="strong")[0] > 1 for rest in rests)
    return [link for link in links if joined[link]]


def _spreads(W: csr_array) -> bool:
    """Whether every node hears two others, as it must to survive."""
    return bool(np.diff(W.indptr).min() > 2)


def weak_points(system: System) -> WeakPoints:
    """The strong articulation points and strong bridges of G_β, by dominators (Italiano, Laura and Santaroni, 2012).

    With a vertex in the middle of each link, a vertex splits its SCC exactly when it dominates another node from the
    SCC's root, forwards or backwards. Two roots settle the roots themselves.
    """
    names = pick(system.sensors.names, indices(system.sensors.online))
    weak = _weak_vertices(online_weights(system))
    links = sorted(link for link in weak if isinstance(link, tuple))
    return WeakPoints(
        tuple(name for node, name in enumerate(names) if node in weak),
        tuple((names[source], names[target]) for source, target in links),
    )


def _weak_vertices(W: csr_array) -> set[int | tuple[int, int]]:
    import networkx as nx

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
    return weak
