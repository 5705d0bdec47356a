"""The states, sensors and links tables, laid over a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, marked
from reobserve.analytics.model.assembly import sparse_matrix
from reobserve.analytics.model.names import counted, locate, name_key
from reobserve.analytics.model.system import Network, Sensors, Status, System
from reobserve.ingest.edges import noted
from reobserve.ingest.source import placed
from reobserve.ingest.tabular.cells import FLAGS, tidy_names, unguarded
from reobserve.ingest.tabular.table import Table, find_cell

STATUSES = {
    word: status
    for status, words in {
        Status.WORKING: "working ok up online active good healthy",
        Status.FAILED: "failed fail failure faulty fault broken bad",
        Status.OFFLINE: "offline off-line disconnected",
    }.items()
    for word in words.split()
}
UNKNOWN_GAIN = "unknown"

_SUMS = ("total", "totals", "grand total", "sum")
_KINDS = {"prediction": 0, "predictions": 0, "beta": 0, "measurement": 1, "measurements": 1, "alpha": 1}


def with_states(system: System, table: Table) -> System:
    """Set the attributes that the table gives. One that lists every state may also bring in states with no edge."""
    system = _with_isolated(system, table)
    advice = " To add a state that has no edge, list every state."
    rows, given = table.locate("state", system.states, "state", advice), system.attributes

    def column(name: str, values: FloatArray, present: FloatArray) -> FloatArray:
        if name not in table and name != "allowed":
            return present
        values = _agreed(table, name, values, rows, system.states)
        return np.where(np.isnan(values), present, values)

    allowed, forbidden = _flags(table, "allowed"), _flags(table, "forbidden")
    description = list(given.description)
    for row, cell in zip(rows.tolist(), table.cells("description"), strict=True):
        if cell:
            description[row] = unguarded(cell)
    costs = table.numbers("cost", negative=False)
    attributes = replace(
        given,
        cost=column("cost", costs, given.cost),
        allowed=column("allowed", np.fmin(allowed, 1 - forbidden), given.allowed.astype(float)) > 0,
        noise=column("noise", table.numbers("noise", negative=False), given.noise),
        description=tuple(description),
        x=column("x", table.numbers("x"), given.x),
        y=column("y", table.numbers("y"), given.y),
    )
    priced = marked(len(system.states), rows[~np.isnan(costs)])
    unpriced = int(np.count_nonzero(~priced & attributes.allowed & (attributes.cost == 1))) if priced.any() else 0
    note = f"{table.grid.origin} gives no cost for {counted(unpriced, 'state')}, so a sensor there costs 1."
    return noted(replace(system, attributes=attributes), *[note] * bool(unpriced), *table.notes)


def with_sensors(system: System, table: Table) -> System:
    """Install the table's sensors in place of any that the model has."""
    cells = table.names("sensor")
    names = sorted(set(cells), key=name_key)
    index = {name: at for at, name in enumerate(names)}
    rows = np.array([index[name] for name in cells], dtype=np.int32)
    states = table.locate("state", system.states, "state")
    gains = table.numbers("gain", blanks=frozenset({UNKNOWN_GAIN}))
    blank = np.array([not cell for cell in table.cells("gain")], dtype=bool)
    H = _entries(table, "gain", rows, states, np.where(blank, 1.0, gains), (len(names), len(system.states)))

    def each(column: str, values: FloatArray) -> FloatArray:
        return _agreed(table, column, values, rows, names)

    order = list(Status)
    given = table.choices(
        "status", {word: order.index(s) for word, s in STATUSES.items()}, "working, failed or offline"
    )
    status = np.array([s.value for s in order])[np.nan_to_num(each("status", np.array(given, float))).astype(int)]
    replaces = {name: unguarded(cell) for name, cell in zip(cells, table.cells("replaces"), strict=True) if cell}
    noise, hubs = each("noise", table.numbers("noise", negative=False)), each("hub", _flags(table, "hub"))
    added = each("added", _flags(table, "added")) > 0
    sensors = Sensors(tuple(names), H, noise, status, added, tuple(replaces.get(name, "") for name in names))
    notes, assumptions = list(table.notes), system.assumptions
    if len(system.sensors):
        notes.append(
            f"{table.grid.origin} takes the place of the model's own {counted(len(system.sensors), 'sensor')}."
        )
    if repeats := len(table) - H.nnz:
        notes.append(f"{table.grid.origin}: dropped {counted(repeats, 'row')} with a repeated reading or a zero gain.")
    if np.any(blank & (np.diff(H.indptr)[rows] > 1)):
        assumptions += ("A sensor that reads several states with no gains given is assumed to read their sum.",)
    network = Network(None if np.isnan(hubs).all() else hubs > 0, designed=system.network.designed)
    return noted(replace(system, sensors=sensors, network=network, assumptions=assumptions), *notes)


def with_links(system: System, table: Table) -> System:
    """Set G_β and the measurement links of G_α. A kind with no rows is left to be designed."""
    from reobserve.analytics.structure.weights import checked_weights

    names = system.sensors.names
    sources, targets = (table.locate(end, names, "sensor") for end in ("source", "target"))
    shares = np.array([kind == 1 for kind in table.choices("kind", _KINDS, "prediction or measurement")], dtype=bool)
    weights, shape = table.numbers("weight", negative=False), (len(names), len(names))
    W = measurement = None
    if not shares.all():
        blank = np.isnan(weights) & ~shares
        if blank.any() and not blank[~shares].all():
            raise table.error(int(np.argmax(blank)), "the weight is missing. Give every prediction link one, or none.")
        W = _entries(table, "weight", targets, sources, weights, shape, np.flatnonzero(~shares))
        if not blank.any():
            with placed(table.grid.origin):
                W = checked_weights(W, names)
    if (sent := np.flatnonzero(shares & (sources != targets) & (weights != 0))).size:
        measurement = _entries(table, "weight", targets, sources, np.ones(len(table)), shape, sent)
    return noted(replace(system, network=replace(system.network, W=W, measurement=measurement)), *table.notes)


def _with_isolated(system: System, table: Table) -> System:
    cells = set(table.filled("state"))
    if len(cells) <= len(system.states):
        return system
    found = {cell: find_cell(system.states, cell) for cell in cells}
    new = sorted(set(tidy_names([cell for cell, at in found.items() if at is None])))
    # A spreadsheet's row of sums is no new state. Nor can a misspelt name pass for one: it leaves the right one out.
    new = [name for name in new if name.casefold().rstrip(":") not in _SUMS]
    if not new or len(set(found.values()) - {None}) < len(system.states):
        return system
    states = tuple(sorted((*system.states, *new), key=name_key))
    note = f"{table.grid.origin} adds {counted(len(new), 'state')} with no edge, such as {new[0]!r}."
    return noted(system.with_states_at(states, locate(states, system.states, "state")), note)


def _flags(table: Table, column: str) -> FloatArray:
    return np.array(table.choices(column, FLAGS, "yes or no"), dtype=float)


def _agreed(table: Table, column: str, values: FloatArray, owners: IntArray, names: Sequence[str]) -> FloatArray:
    """One value for each name, which any of its rows may give, and NaN where none does."""
    result = np.full(len(names), np.nan)
    given = np.flatnonzero(~np.isnan(values))[::-1]
    result[owners[given]] = values[given]
    if (differing := given[result[owners[given]] != values[given]]).size:
        row = int(differing[-1])
        raise table.error(row, f"{names[owners[row]]!r} has another {column} in an earlier row. Keep one of them.")
    return result


def _entries(
    table: Table,
    column: str,
    rows: IntArray,
    columns: IntArray,
    values: FloatArray,
    shape: tuple[int, int],
    used: np.typing.NDArray[np.intp] | None = None,
) -> csr_array:
    """A matrix in which a repeated row of the table counts once, and must agree with the first."""
    used = np.arange(len(table)) if used is None else used
    pairs = rows[used].astype(np.int64) * shape[1] + columns[used]
    _, first, inverse = np.unique(pairs, return_index=True, return_inverse=True)
    kept = used[first]
    if (differing := used[~np.isclose(values[used], values[kept][inverse], 0, 0, equal_nan=True)]).size:
        raise table.error(int(differing[0]), f"it repeats an earlier row with another {column}. Keep one of them.")
    return sparse_matrix(rows[kept], columns[kept], values[kept], shape)
