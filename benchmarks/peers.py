"""Other libraries' maximum matching and SCCs. Each runs on one thread, on a graph that is built beforehand."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

# The work to time. It gives the unmatched states and the SCCs.
Work = Callable[[], tuple[int, int]]


def by_igraph(A: csr_array) -> Work:
    """Push-relabel matching."""
    import igraph

    n, edges = A.shape[0], np.column_stack(A.tocoo().coords)
    digraph, bipartite = igraph.Graph(n, edges, directed=True), igraph.Graph(2 * n, edges + np.array([0, n]))
    sides = [False] * n + [True] * n

    def work() -> tuple[int, int]:
        # The base class's methods return plain lists, without the wrappers that would cost more than the search.
        mates = igraph.GraphBase._maximum_bipartite_matching(bipartite, sides)
        return mates.count(-1) // 2, max(igraph.GraphBase.connected_components(digraph, "strong")) + 1

    return work


def by_scipy(A: csr_array) -> Work:
    """Hopcroft–Karp matching, which may not finish."""
    from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

    ones = csr_array((np.ones(A.nnz), A.indices, A.indptr), shape=A.shape)
    return lambda: (
        int((maximum_bipartite_matching(ones) < 0).sum()),
        connected_components(ones, connection="strong")[0],
    )


def by_networkx(A: csr_array) -> Work:
    """Hopcroft–Karp matching, which recurses."""
    import networkx as nx

    n, edges = A.shape[0], np.column_stack(A.tocoo().coords)
    digraph, bipartite = nx.empty_graph(n, nx.DiGraph), nx.empty_graph(2 * n)
    digraph.add_edges_from(edges.tolist())
    bipartite.add_edges_from((edges + np.array([0, n])).tolist())
    return lambda: (
        n - len(nx.bipartite.hopcroft_karp_matching(bipartite, range(n))) // 2,
        nx.number_strongly_connected_components(digraph),
    )


PEERS = {"igraph": by_igraph, "SciPy": by_scipy, "NetworkX": by_networkx}
