"""Edges into a System, by the one rule for every format: repeats add up, and zeros are not edges."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.assembly import sort_states
from reobserve.analytics.model.fields import fields_of
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.notes import NoteKind, about
from reobserve.analytics.model.system import Digraph, Sensors, StateAttributes, System
from reobserve.ingest.tabular.table import Table

_CANCELLED = 1e-14


def merged(
    origin: str, rows: IntArray, columns: IntArray, weights: FloatArray, shape: tuple[int, int]
) -> tuple[csr_array, tuple[str, ...]]:
    """The matrix of a list of entries, and notes that count what the rule changed. NaN is an unknown weight."""
    notes: list[str] = []
    if zeros := int(np.count_nonzero(weights == 0)):
        kept = weights != 0
        rows, columns, weights = rows[kept], columns[kept], weights[kept]
        notes.append(about(origin, NoteKind.ZEROS_DROPPED(counted(zeros, "explicit zero"))))
    places, weights = _sorted((rows.astype(np.int64) << (bits := shape[1].bit_length())) | columns, weights)
    if (repeats := np.flatnonzero(places[1:] == places[:-1]) + 1).size:
        added = "" if np.isnan(weights).all() else ", adding up the weights"
        notes.append(f"{origin}: merged {counted(len(repeats), 'repeated edge')}{added}.")
        firsts, groups = np.unique(np.searchsorted(places, places[repeats]), return_inverse=True)
        with np.errstate(over="ignore"):
            sums = weights[firsts] + np.bincount(groups, weights[repeats])
        if np.isinf(sums).any():
            raise InputError(f"{origin}: repeated edges add up to an infinite weight. Give the model in other units.")
        # 0.1 + 0.2 − 0.3 is zero in one order and not in another, and the graph must not depend on the order.
        gone = firsts[
            abs(sums) <= _CANCELLED * abs(weights[firsts]) + np.bincount(groups, _CANCELLED * abs(weights[repeats]))
        ]
        if len(gone):
            notes.append(f"{origin}: dropped {counted(len(gone), 'edge')} whose repeats add up to zero.")
        weights[firsts] = sums
        dropped = np.append(repeats, gone)
        places, weights = np.delete(places, dropped), np.delete(weights, dropped)
    indptr = np.zeros(shape[0] + 1, dtype=np.int32)
    np.cumsum(np.bincount(places >> bits, minlength=shape[0]), out=indptr[1:])
    return csr_array((weights, (places & (2**bits - 1)).astype(np.int32), indptr), shape=shape), tuple(notes)


def _sorted(places: NDArray[np.int64], weights: FloatArray) -> tuple[NDArray[np.int64], FloatArray]:
    """Sorting integers is several times faster than `argsort`, so each carries its index in its low bits."""
    if np.isnan(weights).all():
        return np.sort(places), weights.copy()
    bits = len(places).bit_length()
    if int(places.max()).bit_length() + bits > 63:
        order = np.argsort(places, kind="stable")
        return places[order], weights[order]
    keys = np.sort(places << bits | np.arange(len(places)))
    return keys >> bits, weights[keys & (2**bits - 1)]


def edge_system(
    origin: str,
    states: Sequence[str],
    sources: IntArray,
    targets: IntArray,
    weights: FloatArray,
    undirected: BoolArray | bool = False,
    *,
    attributes: StateAttributes | None = None,
    ordered: bool = False,
    fields: Mapping[str, FloatArray] | None = None,
) -> System:
    """The system of edges between positions in `states`, which are put in name order unless they are `ordered`.

    `fields` has a value for each edge, such as its `delay`, with NaN for none. Repeated edges keep the least.
    """
    fields = dict(fields or {})
    if not len(states):
        raise InputError(f"{origin}: it has no states and no edges.")
    notes: tuple[str, ...] = ()
    if 0 < (unknown := int(np.isnan(weights).sum())) < np.count_nonzero(weights):
        notes += (f"{origin}: the weight of {counted(unknown, 'edge')} is blank, and so unknown.",)
    if np.any(undirected):
        both = undirected & (sources != targets)
        sources, targets = np.append(sources, targets[both]), np.append(targets, sources[both])
        weights = np.append(weights, weights[both])
        fields = {name: np.append(values, values[both]) for name, values in fields.items()}
        notes += (f"{origin}: took {counted(int(both.sum()), 'undirected edge')} to go both ways.",)
    count = len(states)
    A, changes = merged(origin, targets, sources, weights, (count, count))
    nothing = np.empty(0, dtype=np.int32)
    sensors = Sensors.installed((), sparse_matrix(nothing, nothing, 1.0, (0, count)))
    graph = Digraph(tuple(states), A)
    if fields:
        real = weights != 0
        graph = graph.with_fields(sources[real], targets[real], {name: each[real] for name, each in fields.items()})
    system = System(graph, attributes or StateAttributes.blank(count), sensors, notes=notes + changes)
    return system if ordered else sort_states(system)


def edge_fields(table: Table) -> dict[str, FloatArray]:
    """The declared fields that a table of edges has a column for."""
    return {field.name: table.amounts(field) for field in fields_of(Digraph) if field.name in table}


def with_edge_fields(system: System, table: Table) -> System:
    """Take the fields of the system's edges from a table of them."""
    sources, targets = (table.locate(end, system.states, "state") for end in ("source", "target"))
    return replace(system, graph=system.graph.with_fields(sources, targets, edge_fields(table)))


def noted(system: System, *notes: str) -> System:
    """The same system with more notes on how it was read."""
    return replace(system, notes=tuple(dict.fromkeys((*system.notes, *notes))))
