"""Balances into a static System, and the `balances` table, as a model of its own or laid over one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.assembly import sort_states
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.names import inverse, pick, unique_order
from reobserve.analytics.model.system import Balances, StateAttributes, System
from reobserve.ingest.edges import edge_system, noted
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.tabular.gathering import entries
from reobserve.ingest.tabular.table import Table

_NO_EDGES = np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32), np.empty(0)


def static_system(
    origin: str,
    states: Sequence[str],
    balances: Sequence[str],
    rows: IntArray,
    columns: IntArray,
    coefficients: FloatArray,
    attributes: StateAttributes | None = None,
) -> System:
    """The static system with these entries of balances × states. Names come in any order, and repeats add up."""
    if (order := unique_order(balances, "balance")) is not None:
        balances, rows = pick(balances, order), inverse(order)[rows]
    system = edge_system(origin, states, *_NO_EDGES, attributes=attributes, ordered=True)
    M = sparse_matrix(rows, columns, coefficients, (len(balances), len(states)))
    return sort_states(replace(system, balances=Balances(tuple(balances), M)))


def balances_model(table: Table) -> Model:
    """The static model of the states that a table of balances names."""
    system = edge_system(table.grid.origin, table.owners("state")[0], *_NO_EDGES, ordered=True)
    return Model(with_balances(system, table), "", ReadOptions(time="static"))


def with_balances(system: System, table: Table) -> System:
    """Tie the states by the table's balances, in place of any that the model has."""
    names, rows = table.owners("balance")
    if not names:
        raise InputError(f"{table.grid.origin}: it has no balances.")
    table.filled("coefficient")
    columns = table.locate("state", system.states, "state")
    M = entries(table, "coefficient", rows, columns, table.numbers("coefficient"), (len(names), len(system.states)))
    notes = [f"{table.grid.origin} takes the place of the model's own balances."] * system.static
    if repeats := len(table) - M.nnz:
        notes.append(f"{table.grid.origin}: dropped {repeats:,} of the rows, as repeats or with a coefficient of 0.")
    return noted(replace(system, balances=Balances(names, M)), *table.notes, *notes)
