"""A power grid as the linearised structure-preserving swing model (Bergen and Hill 1981).

With L the Laplacian of the branch susceptances: D dδ/dt = −L δ at a load bus, and dδ/dt = ω, M dω/dt = −L δ − D ω at
a generator bus, where M = 2 H S / (baseMVA · 2π f) for the inertia constant H and the rating S. Angles are in degrees
and frequencies in degrees a second, which leaves A as it is in radians.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.notes import NoteKind, about
from reobserve.analytics.model.system import StateAttributes
from reobserve.ingest.edges import edge_system, merged
from reobserve.ingest.formats.power.grid import Grid, join_buses
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.tabular.table import Table

_USUAL = ReadOptions(time="continuous", dt=1 / 30, inertia=5.0, damping=0.1, sensor_noise=0.25)
_ANGLE_NOISE, _FREQUENCY_NOISE = 0.1, 5.0


def swing_model(grid: Grid, options: ReadOptions) -> Model:
    """An angle for each bus in service, and a frequency for each bus with a generator in service."""
    if options.reverse or options.time == "discrete":
        raise InputError(f"{grid.origin}: a grid's model is in continuous time and has no direction to reverse.")
    grid, used = join_buses(grid), options.over(_USUAL)
    count, starts, ends = len(grid.buses), grid.starts, grid.ends
    # Parallel branches add up first, so that a pair that cancels leaves no edge.
    B, _ = merged(
        grid.origin, np.append(starts, ends), np.append(ends, starts), np.tile(1 / grid.reactances, 2), (count, count)
    )
    machines = np.flatnonzero(grid.ratings).astype(np.int32)
    inertia = 2 * float(used.inertia or 0) * grid.ratings[machines] / (grid.base * (2 * math.pi * grid.hertz))
    damping, speeds = float(used.damping or 0), np.arange(count, count + len(machines), dtype=np.int32)
    # The power that leaves a bus drives its frequency if it has one, and otherwise its angle.
    buses = np.arange(count, dtype=np.int32)
    driven, resistance = buses.copy(), np.full(count, damping)
    driven[machines], resistance[machines] = speeds, inertia
    lines = B.tocoo()
    sources = np.concatenate([lines.col, buses, speeds, speeds])
    targets = np.concatenate([driven[lines.row], driven, machines, speeds])
    weights = [
        lines.data / resistance[lines.row],
        -B.sum(axis=1) / resistance,
        np.ones(len(speeds)),
        -damping / inertia,
    ]
    states = [f"angle_{bus}" for bus in grid.buses] + [f"frequency_{grid.buses[bus]}" for bus in machines.tolist()]
    noise = np.repeat([_ANGLE_NOISE, _FREQUENCY_NOISE], [count, len(speeds)])
    attributes = replace(
        StateAttributes.blank(len(states)),
        demand=np.append(np.maximum(grid.loads, 0), np.zeros(len(speeds))),
        unit=("°",) * count + ("°/s",) * len(speeds),
    )
    attributes = replace(attributes, noise=noise) if options.process_noise is None else attributes
    # Only the first edges cross a branch. The others stay within a bus.
    fields = {"delay": (np.arange(len(sources)) < lines.nnz).astype(float)}
    system = edge_system(
        grid.origin, states, sources, targets, np.concatenate(weights), attributes=attributes, fields=fields
    )
    summary = f"Swing model: buses {count:,}, with a generator {len(machines):,}, branches in service {len(starts):,}."
    said = (NoteKind.ROUTINE(summary), *(about(grid.origin, note) for note in grid.notes + _remarks(grid, B)))
    system = replace(system, assumptions=_assumptions(options, used, grid.hertz), notes=said, domain="grid dynamics")
    direction = NoteKind.ROUTINE("A branch couples its buses both ways, and a frequency drives its angle")
    return Model(system, direction, _USUAL, sensors_table=partial(_on_joined_buses, grid.joined))


def _on_joined_buses(joined: dict[str, str], table: Table) -> Table:
    """A sensor on a bus that was tied to another reads that one."""
    moved = {f"{kind}_{bus}": f"{kind}_{other}" for bus, other in joined.items() for kind in ("angle", "frequency")}
    at = table.positions["state"]
    rows = [
        [moved.get(cell, cell) if column == at else cell for column, cell in enumerate(row)] for row in table.grid.rows
    ]
    return replace(table, grid=replace(table.grid, rows=rows))


def _remarks(grid: Grid, B: csr_array) -> list[str]:
    islands, island = connected_components(B, directed=False)
    pairs = np.minimum(grid.starts, grid.ends).astype(np.int64) * len(grid.buses) + np.maximum(grid.starts, grid.ends)
    remarks: list[str] = []
    if parallel := len(pairs) - len(np.unique(pairs)):
        remarks.append(NoteKind.ROUTINE(f"added {parallel:,} of the branches to others in parallel"))
    if negative := np.count_nonzero(grid.reactances < 0):
        growing = _growing_modes(B, np.unique(island, return_index=True)[1].astype(np.int32))
        verdict = "which may make the model unstable" if growing is None else "and the model is still stable"
        if growing:
            verdict = (
                f"so the model is unstable, with {counted(growing, 'growing mode')}. Its structure holds, but its "
                "errors and simulations are not the real grid's. Merge each series capacitor into its line"
            )
        remarks.append(f"kept the negative reactance of {negative:,} of the branches, {verdict}")
    return remarks + [f"the grid is in {islands:,} islands, and each needs a sensor of its own"] * int(islands > 1)


def _growing_modes(B: csr_array, grounded: IntArray) -> int | None:
    """Each negative eigenvalue of L is a growing mode. By Sylvester's law of inertia, the pivots of LDLᵀ count them."""
    from scipy.sparse.linalg import splu

    free = np.setdiff1d(np.arange(B.shape[0]), grounded)
    L = csr_array(diags_array(B.sum(axis=1)) - B)[free][:, free]
    try:
        factors = splu(L.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except (RuntimeError, ValueError):
        return None
    symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return int(np.count_nonzero(factors.U.diagonal() < 0)) if symmetric else None


def _assumptions(given: ReadOptions, used: ReadOptions, hertz: float) -> tuple[str, ...]:
    noise = f"{_ANGLE_NOISE:g}° on angles and {_FREQUENCY_NOISE:g}°/s on frequencies, per √s,"
    sentences = {
        "inertia": NoteKind.INERTIA(f"{used.inertia:g}", hertz),
        "damping": NoteKind.DAMPING(f"{used.damping:g}"),
        "dt": NoteKind.SAMPLE_RATE(30),
        "process_noise": NoteKind.NOISE("process", noise, " where none was given"),
        "sensor_noise": NoteKind.NOISE("sensor", f"{used.sensor_noise:g}° or °/s", " where none was given"),
    }
    return (
        NoteKind.SWING_MODEL(),
        *(sentence for option, sentence in sentences.items() if getattr(given, option) is None),
    )
