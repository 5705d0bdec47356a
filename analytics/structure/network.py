"""The sensor network: design what the user left out, and judge distributed observability.

With G_β strongly connected and W nonsingular, (W ⊗ A, D_H) is generically observable exactly when every parent SCC is
read and each node receives measurements that bring A to full structural rank. The pattern of W ⊗ A cannot be tested
directly, because its entries are not independent.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.structure.components import strong_components
from reobserve.analytics.structure.observability import alphabetical, observability
from reobserve.analytics.structure.weights import is_singular, link_weights, normalised


@dataclass(frozen=True, eq=False)
class Fusion:
    """The network as it runs now: the online `nodes`, W among them, and the working sensors that each node hears."""

    nodes: IntArray
    W: csr_array
    receives: csr_array


@dataclass(frozen=True)
class NetworkHealth:
    """The three things that the network must provide, beyond structural observability."""

    connected: bool
    nonsingular: bool
    measurements_arrive: bool

    @property
    def problems(self) -> tuple[str, ...]:
        """What is wrong, in plain words."""
        sentences = (
            (self.connected, "predictions cannot travel from every node to every other"),
            (self.nonsingular, "the prediction weights W are singular"),
            (self.measurements_arrive, "a measurement that every node needs is not sent to all of them"),
        )
        return tuple(sentence for holds, sentence in sentences if not holds)


def with_network(system: System) -> System:
    """Choose the hubs, links and weights that are missing, and record which were chosen."""
    network = system.network
    hubs, W, designed = network.hubs, network.W, set(network.designed)
    if system.static and (hubs is None or W is None):
        # With no dynamics there is no distributed estimator, so nothing is a hub and nothing is linked.
        alone = np.arange(len(system.sensors))
        links = sparse_matrix(alone, alone, 1.0, (len(alone), len(alone)))
        return replace(system, network=Network(alone < 0, links, None, frozenset({"hubs", "links", "weights"})))
    if hubs is None:
        hubs = choose_hubs(system)
        designed.add("hubs")
    if W is None:
        W = link_weights(_ring(system.sensors.online))
        designed |= {"links", "weights"}
    elif np.isnan(W.data).any() or not W.diagonal().all():
        W = link_weights(W)
        designed.add("weights")
    if hubs is network.hubs and W is network.W:
        return system
    return replace(system, network=Network(hubs, W, network.measurement, frozenset(designed)))


def choose_hubs(system: System) -> BoolArray:
    """A smallest set of sensors that brings [A; H] to its full structural rank.

    It is one choice among many: working sensors come before those that are down, then present hubs, then names.
    """
    structure = observability(system)
    stack, working = structure.stack, structure.working
    present = np.zeros_like(working) if system.network.hubs is None else system.network.hubs
    if working.all() and not present.any():
        return marked(len(working), structure.promotable)
    groups = (working & present, working & ~present, ~working & present, ~working & ~present)
    order = np.concatenate([alphabetical(system, group) for group in groups])
    columns = np.arange(stack.graph.columns, dtype=np.int32)
    return marked(len(working), stack.take(stack.matching(np.zeros_like(working)), order, columns))


def hubs_and_weights(system: System) -> tuple[BoolArray, csr_array]:
    """The hubs and W, designed if need be."""
    network = with_network(system).network
    assert network.hubs is not None and network.W is not None
    return network.hubs, network.W


def online_weights(system: System) -> csr_array:
    """W among the online nodes, with the weight of those that are gone shared out."""
    W, nodes = hubs_and_weights(system)[1], indices(system.sensors.online)
    return W if len(nodes) == W.shape[0] else normalised(W[nodes][:, nodes].sorted_indices())


def fusion(system: System) -> Fusion:
    """Who hears whom. Every node hears every hub, so this is for networks of the size that the estimator takes."""
    system = with_network(system)
    sensors, links = system.sensors, system.network.measurement
    hears = np.eye(len(sensors), dtype=bool) | hubs_and_weights(system)[0]
    if links is not None:
        hears[links.tocoo().coords] = True
    nodes = indices(sensors.online)
    return Fusion(nodes, online_weights(system), csr_array((hears & sensors.working)[nodes].astype(float)))


def network_health(system: System) -> NetworkHealth:
    """Check the online network of a system that has one."""
    W = online_weights(system)
    return NetworkHealth(len(strong_components(W).exits) <= 1, not is_singular(W), measurements_arrive(system))


def measurements_arrive(system: System) -> bool:
    """Whether each online node receives measurements of the same structural rank as all the working sensors'."""
    structure = observability(system)
    missing, links = len(structure.promotable), system.network.measurement
    for node in indices(system.sensors.online) if missing else ():
        heard = np.array([node], dtype=np.int32)
        if links is not None:
            heard = np.union1d(heard, links.indices[links.indptr[node] : links.indptr[node + 1]])
        heard = heard[structure.working[heard] & ~hubs_and_weights(system)[0][heard]]
        if (
            len(heard) < missing
            or len(structure.stack.take(structure.hub_mate.copy(), heard, structure.hub_deficient)) < missing
        ):
            return False
    return True


def needed_hubs(system: System, states: IntArray, inherits: BoolArray) -> tuple[BoolArray, IntArray]:
    """Mark the new sensors on `states` that must become hubs, and give the installed ones that must.

    New sensors that inherit the role come first, then surviving sensors, then the other new ones.
    """
    structure = observability(system)
    graph, mate, columns = structure.stack.graph, structure.hub_mate.copy(), structure.parts.core.column[states]
    graph.take(mate, columns[inherits & (columns >= 0)], structure.hub_deficient)
    promote = structure.stack.take(mate, structure.promotable, structure.hub_deficient)
    others = indices(~inherits & (columns >= 0))
    return marked(len(states), others[graph.take(mate, columns[others], structure.hub_deficient)]), np.sort(promote)


def _ring(online: BoolArray) -> csr_array:
    # The fewest links that are strongly connected. An offline node sits beside the ring, ready for its return.
    count = len(online)
    ring = indices(online) if online.any() else np.arange(count, dtype=np.int32)
    aside = np.setdiff1d(np.arange(count), ring)
    after = np.searchsorted(ring, aside)
    sources = np.concatenate([np.roll(ring, 1), ring[after - 1], aside])
    targets = np.concatenate([ring, aside, ring[after % max(len(ring), 1)]])
    return sparse_matrix(targets, sources, 1.0, (count, count))
