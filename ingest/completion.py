"""From what a format's reader gives to the finished system: the direction, the time base, noise and the tables."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.matrices import checked_matrix, entry_rows
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.notes import Note, NoteKind
from reobserve.analytics.model.system import System
from reobserve.ingest.balances import with_balances
from reobserve.ingest.formats.power.gains import with_meter_warning
from reobserve.ingest.formats.registry import format_of
from reobserve.ingest.options import Model, ReadOptions, TableSource
from reobserve.ingest.overlay import given_table, with_correlations, with_inputs, with_links, with_sensors, with_states
from reobserve.ingest.source import open_source
from reobserve.ingest.tabular.columns import BALANCES, CORRELATIONS, INPUTS, LINKS, STATES
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import read_table


def complete(model: Model, given: ReadOptions, name: str) -> System:
    """Apply the user's options, over the model's own. `name` is for a system that nothing else names."""
    options = given.over(model.own)
    system = model.system
    if options.balances is not None:
        system = with_balances(system, given_table(options.balances, BALANCES))
    system = _static(system, options) if system.static else _with_time(_directed(model, options.reverse), options)
    states = None if options.states is None else given_table(options.states, STATES)
    system = options.supposed(system if states is None else with_states(system, states))
    # The rule may need the table's demands, but the table's priorities count for more, unless the model brought it.
    if options.priority and states is not None and (given.states is not None or not given.priority):
        system = with_states(system, states)
    if options.inputs is not None:
        system = with_inputs(system, given_table(options.inputs, INPUTS))
    if options.correlations is not None:
        system = with_correlations(system, given_table(options.correlations, CORRELATIONS))
    if options.process_noise is not None:
        noise = np.nan_to_num(system.attributes.noise, nan=options.process_noise)
        system = replace(system, attributes=replace(system.attributes, noise=noise))
    if options.sensors is not None:
        system = with_meter_warning(_with_sensors(system, options.sensors, model))
    if options.sensor_noise is not None:
        noise = np.nan_to_num(system.sensors.noise, nan=options.sensor_noise)
        system = replace(system, sensors=replace(system.sensors, noise=noise))
    # Links that the product designed for other sensors are designed again, and what the user gives is not designed.
    outdated = given.sensors is not None and given.links is None and "links" in system.network.designed
    if options.links is not None and not outdated:
        system = with_links(system, given_table(_as_links(options.links, system.sensors.names), LINKS))
    chosen = {"hubs"} if given.sensors is not None else set()
    chosen |= {"links", "weights"} if given.links is not None or outdated else set()
    network = replace(system.network, designed=system.network.designed - chosen)
    return replace(system, network=network, name=options.name or name)


def _directed(model: Model, reverse: bool) -> System:
    system, direction = model.system, model.direction
    if reverse:
        system = replace(system, graph=system.graph.moved(system.states, system.A.indices, entry_rows(system.A)))
        direction = f"Reversed from the usual reading ({direction[0].lower()}{direction[1:]})"
    said = Note.of(direction)
    return replace(system, notes=(Note(f"{said}{_sample_edge(system)}.", said.kind, said.brief), *system.notes))


def _sample_edge(system: System) -> str:
    """An edge to check the direction by, which is best one with no edge back."""
    A, sample = system.A, ""
    for entry in range(min(A.nnz, 200)):
        target, source = int(np.searchsorted(A.indptr, np.int32(entry), side="right")) - 1, int(A.indices[entry])
        one_way = target not in A.indices[A.indptr[source] : A.indptr[source + 1]]
        if one_way or (not sample and source != target):
            sample = f": {system.states[source]!r} influences {system.states[target]!r}"
        if one_way:
            break
    return sample


def _static(system: System, options: ReadOptions) -> System:
    dynamic = {"time": options.time not in (None, "static"), "reverse": options.reverse}
    dynamic |= {name: getattr(options, name) is not None for name in ("process_noise", "inputs", "correlations")}
    for name in (name for name, is_given in dynamic.items() if is_given):
        raise InputError(f"the model is static: balances tie its states, with no dynamics. Leave out {name}.")
    # An export names the states that have no edge by zeros, which a static model need not hear of.
    return replace(
        system,
        continuous=None,
        notes=tuple(note for note in system.notes if Note.of(note).kind is not NoteKind.ZEROS_DROPPED),
    )


def _with_time(system: System, options: ReadOptions) -> System:
    if options.time == "static":
        raise InputError("time is 'static', but the model has no balances. Give a grid, or a table of balances.")
    if options.meters is not None or options.zero_injections is not None:
        raise InputError("meters and zero_injections apply to static models. For a grid's, give --time static.")
    if options.time is not None:
        return replace(system, continuous={"continuous": True, "discrete": False, "unknown": None}[options.time])
    if options.dt and system.continuous is None:
        return replace(system, continuous=True, assumptions=(*system.assumptions, NoteKind.TIME_BASE_GUESSED()))
    return system


def _with_sensors(system: System, sensors: TableSource, model: Model) -> System:
    source = open_source(sensors) if isinstance(sensors, str | Path) else None
    if source and format_of(source).name == "mtx":
        from reobserve.ingest.formats.statespace.matrix_market import with_outputs

        return with_outputs(system, source)
    table = read_table(source, model.sensor_columns) if source else given_table(sensors, model.sensor_columns)
    return with_sensors(system, model.sensors_table(table) if model.sensors_table else table)


def _as_links(links: Any, names: tuple[str, ...]) -> Any:
    """A table of links as it is. A graph, or a matrix whose entry [i, j] is the link j → i, becomes one."""
    if isinstance(links, str | Path | Rows):
        return links
    import pandas as pd

    if hasattr(links, "to_directed"):
        edges = links.to_directed().edges(data=True)
        rows = [(source, target, data.get("kind"), data.get("weight")) for source, target, data in edges]
        return pd.DataFrame(rows, columns=["source", "target", "kind", "weight"])
    if isinstance(links, pd.DataFrame):
        if set(links.index) != set(links.columns):
            return links
        names = names if isinstance(links.columns, pd.RangeIndex) else tuple(map(str, links.index))
        links = links[list(links.index)].to_numpy()
    W = checked_matrix(links, "links").tocoo()
    if W.shape != (len(names),) * 2:
        raise InputError(f"links is {W.shape[0]} × {W.shape[1]}, but there are {len(names):,} sensors.")
    weights = None if np.all(W.data == 1) else W.data
    return pd.DataFrame({"source": pick(names, W.col), "target": pick(names, W.row), "weight": weights})
