"""The tables of states, sensors, links, inputs and correlations, laid over a model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, indices, marked
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.matrices import tidy
from reobserve.analytics.model.names import counted, listed, locate, name_key, pick
from reobserve.analytics.model.system import Inputs, Network, Sensors, System
from reobserve.ingest.edges import noted
from reobserve.ingest.options import TableSource
from reobserve.ingest.source import Source, open_source, placed
from reobserve.ingest.tabular.cells import tidy_names
from reobserve.ingest.tabular.columns import Columns
from reobserve.ingest.tabular.gathering import agreed, entries, flags, gathered
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import Table, find_cell, read_table, table_of

UNKNOWN_GAIN = "unknown"

_KINDS = {"prediction": 0, "predictions": 0, "beta": 0, "measurement": 1, "measurements": 1, "alpha": 1}


def given_table(source: TableSource, columns: Columns) -> Table:
    """The table that an option gives, as a file, a DataFrame or rows."""
    if isinstance(source, Rows):
        return table_of(source, columns)
    opened = source if isinstance(source, str | Path) else frame_source(source, f"the {columns.kind} table")
    return read_table(opened, columns)


def frame_source(frame: object, origin: str) -> Source:
    """A pandas table as the CSV text that holds it, so that it is read by the same rules."""
    import csv

    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{origin} must be a path or a pandas DataFrame, not {type(frame).__name__}.")
    is_matrix = len(frame) == frame.shape[1] and set(frame.index) == set(frame.columns)
    named = is_matrix or any(frame.index.names)
    return open_source(frame.to_csv(index=named, quoting=csv.QUOTE_NONNUMERIC).encode(), origin)


def with_states(system: System, table: Table) -> System:
    """Set the attributes that the table gives. One that lists every state may also bring in states with no edge."""
    table = table.without_units_and_totals(system.states)
    system = _with_isolated(system, table)
    advice = " To add a state that has no edge, list every state."
    rows = table.locate("state", system.states, "state", advice)
    attributes = replace(system.attributes, **gathered(table, system.attributes, rows, system.states))
    if any(own := system.attributes.inflow_delays):
        # A table that was exported from an earlier run of the network must not bring back that run's flows.
        attributes = replace(attributes, inflow_delays=own)
    if "forbidden" in table:
        either = np.fmin(flags(table, "allowed"), 1 - flags(table, "forbidden"))
        allowed = agreed(table, "allowed", either, rows, system.states)
        attributes = replace(attributes, allowed=np.where(np.isnan(allowed), attributes.allowed, allowed > 0))
    priced = marked(len(system.states), rows[~np.isnan(table.numbers("cost"))])
    unpriced = int(np.count_nonzero(~priced & attributes.allowed & (attributes.cost == 1))) if priced.any() else 0
    note = f"{table.grid.origin} gives no cost for {counted(unpriced, 'state')}, so a sensor there costs 1."
    return noted(replace(system, attributes=attributes), *[note] * bool(unpriced), *table.notes)


def with_sensors(system: System, table: Table) -> System:
    """Install the table's sensors in place of any that the model has."""
    table = table.without_units_and_totals(system.states)
    names, rows = table.owners("sensor")
    gains, blank = _gains(table)
    H = entries(
        table, "gain", rows, table.locate("state", system.states, "state"), gains, (len(names), len(system.states))
    )
    sensors = Sensors(names, H)
    sensors = replace(sensors, **gathered(table, sensors, rows, names))
    hubs = agreed(table, "hub", flags(table, "hub"), rows, names)
    notes, assumptions = list(table.notes), system.assumptions
    if len(system.sensors):
        notes.append(
            f"{table.grid.origin} takes the place of the model's own {counted(len(system.sensors), 'sensor')}."
        )
    if repeats := len(table) - H.nnz:
        notes.append(f"{table.grid.origin}: dropped {counted(repeats, 'row')} with a repeated reading or a zero gain.")
    if np.any(blank & (np.diff(H.indptr)[rows] > 1)):
        assumptions += ("A sensor that reads several states with no gains given is assumed to read their sum.",)
    if summed := pick(names, indices((np.diff(H.indptr) > 1) & np.array([not name for name in sensors.device], bool))):
        notes.append(
            f"{table.grid.origin}: the rows of {listed(summed, 3)} add up to one reading{' each' * (len(summed) > 1)}. "
            "For separate readings that fail together, give each its own sensor name and the same device."
        )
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
        W = entries(table, "weight", targets, sources, weights, shape, np.flatnonzero(~shares))
        if not blank.any():
            with placed(table.grid.origin):
                W = checked_weights(W, names)
    if (sent := np.flatnonzero(shares & (sources != targets) & (weights != 0))).size:
        measurement = entries(table, "weight", targets, sources, np.ones(len(table)), shape, sent)
    return noted(replace(system, network=replace(system.network, W=W, measurement=measurement)), *table.notes)


def with_inputs(system: System, table: Table) -> System:
    """Set B, in place of any inputs that the model has."""
    table = table.without_units_and_totals(system.states)
    names, columns = table.owners("input")
    states, shape = table.locate("state", system.states, "state"), (len(system.states), len(names))
    inputs = Inputs(names, entries(table, "gain", states, columns, _gains(table)[0], shape))
    inputs = replace(inputs, **gathered(table, inputs, columns, names))
    own = [f"{table.grid.origin} takes the place of the model's own inputs."] if system.inputs else []
    return noted(replace(system, inputs=inputs or None), *table.notes, *own)


def with_correlations(system: System, table: Table) -> System:
    """Set the correlation of the process noise. A pair of states may stand in either order, or in both."""
    first, second = (table.locate(end, system.states, "state") for end in ("state", "other"))
    table.filled("correlation")
    values, count = table.numbers("correlation"), len(system.states)
    for row in np.flatnonzero((abs(values) > 1) | ((first == second) & (values != 1)))[:1].tolist():
        expected = "1 for a state with itself" if first[row] == second[row] else "from −1 to 1"
        raise table.error(row, f"the correlation is {values[row]:g}, but must be {expected}.")
    ends, apart = (np.minimum(first, second), np.maximum(first, second)), np.flatnonzero(first != second)
    upper = entries(table, "correlation", *ends, values, (count, count), apart)
    return noted(replace(system, correlation=tidy(upper + upper.T) if upper.nnz else None), *table.notes)


def _gains(table: Table) -> tuple[FloatArray, BoolArray]:
    """The gains, and which of them were left blank and so are 1."""
    blank = np.array([not cell for cell in table.cells("gain")], dtype=bool)
    return np.where(blank, 1.0, table.numbers("gain", blanks=frozenset({UNKNOWN_GAIN}))), blank


def _with_isolated(system: System, table: Table) -> System:
    cells = set(table.filled("state"))
    if len(cells) <= len(system.states):
        return system
    found = {cell: find_cell(system.states, cell) for cell in cells}
    new = sorted(set(tidy_names([cell for cell, at in found.items() if at is None])))
    # A misspelt name cannot pass for a new state: it leaves the right one out.
    if not new or len(set(found.values()) - {None}) < len(system.states):
        return system
    states = tuple(sorted((*system.states, *new), key=name_key))
    note = f"{table.grid.origin} adds {counted(len(new), 'state')} with no edge, such as {new[0]!r}."
    return noted(system.with_states_at(states, locate(states, system.states, "state")), note)
