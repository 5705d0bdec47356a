"""A System as its native tables, with every value that reading them back needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, triu

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.model.fields import Kind, values_of
from reobserve.analytics.model.labels import LOST_REASONS, Labels
from reobserve.analytics.model.matrices import entry_rows
from reobserve.analytics.model.names import find
from reobserve.analytics.model.system import System
from reobserve.ingest.overlay import UNKNOWN_GAIN


@dataclass(frozen=True, eq=False)
class Tables:
    """A system's tables. NaN and '' are blank cells, and a column that would hold only its default is left out."""

    edges: pd.DataFrame
    states: pd.DataFrame
    sensors: pd.DataFrame
    links: pd.DataFrame
    inputs: pd.DataFrame = field(default_factory=pd.DataFrame)
    correlations: pd.DataFrame = field(default_factory=pd.DataFrame)
    balances: pd.DataFrame = field(default_factory=pd.DataFrame)

    def filled(self) -> dict[str, pd.DataFrame]:
        """The tables that have rows, by name."""
        return {table.name: frame for table in fields(self) if len(frame := getattr(self, table.name))}


def to_tables(system: System, labels: Labels | None = None) -> Tables:
    """A system as pandas tables: `edges`, `states`, `sensors`, `links`, `inputs`, `correlations` and `balances`.

    Parameters
    ----------
    system
        The system. `load` takes the result, and gives it back.
    labels
        The labels of an analysis, for extra columns. `export` passes them.

    Returns
    -------
    Tables
        A DataFrame under each of those names.

    Examples
    --------
    >>> to_tables(System.from_matrices([[0, 0], [0.5, 0]])).edges.to_dict("records")
    [{'source': 'x1', 'target': 'x2', 'weight': 0.5}]
    """
    labelled = _states(system, labels), _sensors(system, labels)
    # The balances of a static model name its states, so it needs no edges for that.
    edges = _edges(system) if system.A.nnz or not system.static else pd.DataFrame(columns=["source", "target"])
    return Tables(edges, *labelled, _links(system), _inputs(system), _correlations(system), _balances(system))


def _named(names: Sequence[str], positions: IntArray) -> Any:
    """The names at the positions, with '' at −1."""
    return np.array([*names, ""], dtype=object)[positions]


def _declared(part: object, rows: Any = slice(None)) -> dict[str, Any]:
    """The declared columns that hold more than their default."""
    return {
        each.name: (np.array(values, dtype=object) if each.kind is Kind.TEXT else values)[rows]
        for each, values in values_of(part).items()
        if not each.is_blank(values)
    }


def _edges(system: System) -> pd.DataFrame:
    order = np.argsort(system.A.indices, kind="stable")
    sources, targets = system.A.indices[order], entry_rows(system.A)[order]
    # A zero is no edge but does name a state, so the table alone keeps the states that have no edge.
    alone = np.setdiff1d(np.arange(len(system.states), dtype=np.int32), np.append(sources, targets))
    columns = {
        "source": _named(system.states, np.append(sources, alone)),
        "target": _named(system.states, np.append(targets, alone)),
        "weight": np.append(system.A.data[order], np.zeros(len(alone))),
    }
    # Without a third column, an edge from 'source' to 'target' would read as a repeat of the header.
    if np.isnan(columns["weight"]).all() and find(system.states, "source") is None:
        del columns["weight"]
    for name, values in _declared(system.graph, order).items():
        columns[name] = np.append(values, np.full(len(alone), np.nan))
    return pd.DataFrame(columns)


def _states(system: System, labels: Labels | None) -> pd.DataFrame:
    given = system.attributes
    frame = pd.DataFrame({"state": system.states, "cost": given.cost, "allowed": given.allowed} | _declared(given))
    if labels is not None:
        for name in ("scc", "parent_scc", "contraction"):
            frame[name] = _named(system.states, getattr(labels, name))
        frame["lost"] = _named([reason or "" for reason in LOST_REASONS], labels.lost.astype(np.int32))
    return frame


def _gains(system: System, noun: str, names: Sequence[str], matrix: csr_array) -> tuple[dict[str, Any], IntArray]:
    """A row for each entry of H or of Bᵀ, and whose each row is. One with no entry takes a row with a gain of 0."""
    entries, idle = matrix.tocoo(), np.flatnonzero(np.diff(matrix.indptr) == 0)
    order = np.argsort(np.append(entries.row, idle), kind="stable")
    rows, states = np.append(entries.row, idle)[order], np.append(entries.col, np.zeros_like(idle))[order]
    gains = [UNKNOWN_GAIN if np.isnan(gain) else gain for gain in np.append(entries.data, 0.0 * idle)[order].tolist()]
    return {noun: _named(names, rows), "state": _named(system.states, states), "gain": gains}, rows


def _sensors(system: System, labels: Labels | None) -> pd.DataFrame:
    sensors, hubs = system.sensors, system.network.hubs
    columns, rows = _gains(system, "sensor", sensors.names, system.H)
    declared = _declared(sensors, rows)
    columns |= {"status": sensors.status[rows]} | ({"noise": declared["noise"]} if "noise" in declared else {})
    columns |= ({"hub": hubs[rows]} if hubs is not None and len(rows) else {}) | declared
    if labels is not None and len(rows):
        columns |= {"beta": labels.beta[rows], "critical": labels.critical[rows]}
    return pd.DataFrame(columns)


def _inputs(system: System) -> pd.DataFrame:
    if not system.inputs:
        return pd.DataFrame(columns=["input", "state", "gain"])
    columns, rows = _gains(system, "input", system.inputs.names, system.inputs.B.T.tocsr())
    return pd.DataFrame(columns | _declared(system.inputs, rows))


def _correlations(system: System) -> pd.DataFrame:
    if system.correlation is None:
        return pd.DataFrame(columns=["state", "other", "correlation"])
    pairs = triu(system.correlation, 1)
    ends = {"state": _named(system.states, pairs.row), "other": _named(system.states, pairs.col)}
    return pd.DataFrame(ends | {"correlation": pairs.data})


def _balances(system: System) -> pd.DataFrame:
    if system.balances is None:
        return pd.DataFrame(columns=["balance", "state", "coefficient"])
    columns, _ = _gains(system, "balance", system.balances.names, system.balances.M)
    return pd.DataFrame(columns).rename(columns={"gain": "coefficient"})


def _links(system: System) -> pd.DataFrame:
    names = system.sensors.names
    rows: list[tuple[str, str, str, float]] = []
    for kind, matrix in (("prediction", system.network.W), ("measurement", system.network.measurement)):
        if matrix is not None:
            links = matrix.tocoo()
            weights = links.data if kind == "prediction" else np.full(links.nnz, np.nan)
            rows += zip(_named(names, links.col), _named(names, links.row), [kind] * links.nnz, weights, strict=True)
    return pd.DataFrame(rows, columns=["source", "target", "kind", "weight"])
