"""Other libraries' objects into a System, and back out: NetworkX, python-control, pandas, SciPy and NumPy."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from reobserve.analytics.errors import InputError, import_extra
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.names import numbered
from reobserve.analytics.model.system import System
from reobserve.ingest.completion import complete
from reobserve.ingest.export.frames import Tables, to_tables
from reobserve.ingest.export.writing import delimited
from reobserve.ingest.formats.embedded import PREFIX
from reobserve.ingest.formats.graph import edge_table
from reobserve.ingest.formats.graph.declared import networkx_model
from reobserve.ingest.formats.statespace.dense import COLUMN_TO_ROW
from reobserve.ingest.formats.statespace.matrices import input_matrix, state_space
from reobserve.ingest.manifest import manifest_keys, manifest_text
from reobserve.ingest.options import TABLES, Model, ReadOptions
from reobserve.ingest.overlay import frame_source

__all__ = ["Tables", "to_control", "to_networkx", "to_system", "to_tables"]

MAX_DENSE_STATES = 10_000

_NO_OPTIONS = ReadOptions()


def to_system(source: Any, options: ReadOptions = _NO_OPTIONS) -> System:
    """Read a NetworkX graph, a StateSpace, a DataFrame of edges or of a matrix, `Tables`, or an array as A."""
    if _is(source, "networkx", "Graph"):
        return complete(networkx_model("the graph", source), options, str(source.name or "system"))
    if _is(source, "control", "StateSpace") or _is(source, "scipy.signal", "StateSpace"):
        return complete(_state_space(source), options, "system")
    if isinstance(source, Tables):
        own: dict[str, Any] = {table: source.filled().get(table) for table in TABLES}
        model = own.pop("balances") if own["balances"] is not None and not len(source.edges) else source.edges
        return to_system(model, options.over(ReadOptions(**own)))
    if _is(source, "pandas", "DataFrame"):
        if source.shape[0] == source.shape[1] and _is(source.columns, "pandas", "RangeIndex") and not options.format:
            return to_system(source.to_numpy(), options)
        return complete(edge_table.read(frame_source(source, "the edges table"), options), options, "system")
    if issparse(source) or isinstance(source, np.ndarray | list):
        return complete(Model(state_space(source), COLUMN_TO_ROW), options, "system")
    raise InputError(
        f"a {type(source).__name__} is not a model. Give a path, NetworkX graph, StateSpace, DataFrame or matrix."
    )


def to_networkx(system: System, labels: Labels | None = None) -> Any:
    """The system digraph as a NetworkX DiGraph, whose nodes and edges have the columns of their tables.

    Parameters
    ----------
    system
        The system. Its settings and other tables are text among the graph's attributes, so `load` gives it back.
    labels
        The labels of an analysis, for extra attributes. `export` passes them.

    Returns
    -------
    networkx.DiGraph
        A node for each state, and an edge from each state to those that it influences.

    Examples
    --------
    >>> list(to_networkx(System.from_matrices([[0, 0], [0.5, 0]])).edges(data=True))
    [('x1', 'x2', {'weight': 0.5})]
    """
    import networkx as nx

    tables = to_tables(system, labels)
    graph = nx.DiGraph(name=system.name, **embedded_texts(system, tables, tuple(set(TABLES) - {"states"})))
    read = tables.sensors[tables.sensors["gain"] != 0].groupby("state")["sensor"].agg(", ".join).to_dict()
    for row in tables.states.to_dict("records"):
        state = row.pop("state")
        graph.add_node(state, **_filled(row | {"sensors": read.get(state, "")}))
    # A weight of 0 only names a state that has no edge.
    rows = (row for row in tables.edges.to_dict("records") if row.get("weight") != 0)
    graph.add_edges_from((row.pop("source"), row.pop("target"), _filled(row)) for row in rows)
    return graph


def _filled(row: dict[Any, Any]) -> dict[str, Any]:
    """A table's row without its blanks and NaN."""
    return {key: value for key, value in row.items() if value != "" and value == value}


def to_control(system: System) -> Any:
    """A python-control StateSpace with every installed sensor as an output, and process noise as its inputs.

    Parameters
    ----------
    system
        A system with all its weights, and at most 10,000 states. Its known inputs are in `system.inputs`.

    Returns
    -------
    control.StateSpace
        In the system's own time base.

    Examples
    --------
    >>> to_control(System.from_matrices([[0.5]], [[1]])).poles().real.tolist()
    [0.5]
    """
    control = import_extra("control", "control", "Making a StateSpace")
    count = len(system.states)
    if system.static:
        raise InputError(f"{system.name} is a static model, and a StateSpace needs dynamics.")
    if not system.has_weights:
        raise InputError(f"{system.name} has edges or sensors with no weights, and a StateSpace needs them all.")
    if count > MAX_DENSE_STATES:
        raise InputError(f"{system.name} has {count:,} states, and a dense StateSpace fits {MAX_DENSE_STATES:,}.")
    dt = {True: 0, False: system.dt or True, None: None}[system.continuous]
    matrices = system.A.toarray(), np.eye(count), system.H.toarray(), np.zeros((len(system.sensors), count))
    try:
        return control.ss(*matrices, dt, states=list(system.states), outputs=list(system.sensors.names))
    except ValueError as error:
        raise InputError(f"python-control does not take {system.name}: {error}.") from error


def embedded_texts(system: System, tables: Tables, wanted: tuple[str, ...]) -> dict[str, str]:
    """The manifest and the wanted tables, as a graph or matrix file carries them."""
    texts = {PREFIX + name: delimited(frame) for name, frame in tables.filled().items() if name in wanted}
    return {f"{PREFIX}system": manifest_text(manifest_keys(system)), **texts}


def _is(value: object, module: str, name: str) -> bool:
    """An object's library is loaded if the object exists, so none has to be imported to ask."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _state_space(source: Any) -> Model:
    def named(labels: list[str] | None, default: str, prefix: str) -> tuple[str, ...] | None:
        if labels is None:
            return None
        return (
            numbered(prefix, len(labels))
            if labels == [f"{default}[{at}]" for at in range(len(labels))]
            else tuple(labels)
        )

    states = named(getattr(source, "state_labels", None), "x", "x")
    sensors = named(getattr(source, "output_labels", None), "y", "y")
    B, inputs = input_matrix(source.B, source.A), named(getattr(source, "input_labels", None), "u", "u")
    system = state_space(
        source.A, source.C, None, states, sensors, B=B, inputs=None if B is None else inputs, D=source.D
    )
    # SciPy's None is continuous time, and python-control's is a time base left open.
    dt = 0 if source.dt is None and not _is(source, "control", "StateSpace") else source.dt
    period = None if dt is True or not dt else float(dt)
    return Model(replace(system, continuous=None if dt is None else not dt, dt=period), COLUMN_TO_ROW)
