"""A System as its native tables, with every value that reading them back needs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.model.labels import LOST_REASONS, Labels
from reobserve.analytics.model.names import find
from reobserve.analytics.model.system import System
from reobserve.ingest.overlay import UNKNOWN_GAIN


@dataclass(frozen=True, eq=False)
class Tables:
    """The four tables. NaN and '' are blank cells, and a column that would be all blank is left out."""

    edges: pd.DataFrame
    states: pd.DataFrame
    sensors: pd.DataFrame
    links: pd.DataFrame

    def filled(self) -> dict[str, pd.DataFrame]:
        """The tables that have rows, by name."""
        return {table.name: frame for table in fields(self) if len(frame := getattr(self, table.name))}


def to_tables(system: System, labels: Labels | None = None) -> Tables:
    """The edges, states, sensors and links as pandas tables, with the labels of an analysis if given."""
    return Tables(_edges(system), _states(system, labels), _sensors(system, labels), _links(system))


def _named(names: Sequence[str], positions: IntArray) -> Any:
    """The names at the positions, with '' at −1."""
    return np.array([*names, ""], dtype=object)[positions]


def _frame(required: dict[str, Any], optional: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(required | optional)
    return frame.drop(columns=[name for name in optional if (frame[name].isna() | (frame[name] == "")).all()])


def _edges(system: System) -> pd.DataFrame:
    edges = system.A.T.tocsr().tocoo()
    # A zero is no edge but does name a state, so the table alone keeps the states that have no edge.
    alone = np.setdiff1d(np.arange(len(system.states), dtype=np.int32), np.append(edges.row, edges.col))
    ends = {
        "source": _named(system.states, np.append(edges.row, alone)),
        "target": _named(system.states, np.append(edges.col, alone)),
    }
    weights = {"weight": np.append(edges.data, np.zeros(len(alone)))}
    # Without a third column, an edge from 'source' to 'target' would read as a repeat of the header.
    return _frame(ends, weights) if find(system.states, "source") is None else _frame(ends | weights, {})


def _states(system: System, labels: Labels | None) -> pd.DataFrame:
    given = system.attributes
    optional: dict[str, Any] = {"noise": given.noise, "description": given.description, "x": given.x, "y": given.y}
    frame = _frame({"state": system.states, "cost": given.cost, "allowed": given.allowed}, optional)
    if labels is not None:
        for name in ("scc", "parent_scc", "contraction"):
            frame[name] = _named(system.states, getattr(labels, name))
        frame["lost"] = _named([reason or "" for reason in LOST_REASONS], labels.lost.astype(np.int32))
    return frame


def _sensors(system: System, labels: Labels | None) -> pd.DataFrame:
    sensors, H = system.sensors, system.H.tocoo()
    # A sensor that reads nothing takes a row with a gain of 0.
    idle = np.flatnonzero(np.diff(system.H.indptr) == 0)
    order = np.argsort(np.append(H.row, idle), kind="stable")
    rows, states = np.append(H.row, idle)[order], np.append(H.col, np.zeros_like(idle))[order]
    gains = np.append(H.data, np.zeros(len(idle)))[order]
    required = {
        "sensor": _named(sensors.names, rows),
        "state": _named(system.states, states),
        "gain": [UNKNOWN_GAIN if np.isnan(gain) else gain for gain in gains.tolist()],
        "status": sensors.status[rows],
    }
    optional = {
        "noise": sensors.noise[rows],
        "hub": "" if system.network.hubs is None else system.network.hubs[rows],
        "added": sensors.added[rows] if sensors.added.any() else "",
        "replaces": _named(sensors.replaces, rows),
    }
    if labels is not None:
        optional |= {"beta": labels.beta[rows], "critical": labels.critical[rows]}
    return _frame(required, optional)


def _links(system: System) -> pd.DataFrame:
    names = system.sensors.names
    rows: list[tuple[str, str, str, float]] = []
    for kind, matrix in (("prediction", system.network.W), ("measurement", system.network.measurement)):
        if matrix is not None:
            links = matrix.tocoo()
            weights = links.data if kind == "prediction" else np.full(links.nnz, np.nan)
            rows += zip(_named(names, links.col), _named(names, links.row), [kind] * links.nnz, weights, strict=True)
    return pd.DataFrame(rows, columns=["source", "target", "kind", "weight"])
