"""A power grid as the static DC model of a state estimator.

Each branch has the balance `flow = base (θ_from − θ_to − shift) / x`, and each bus `injection = Σ flows out`. Flows and
injections are in MW and angles in degrees.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.balances.weighing import ANGLE_NOISE, POWER_NOISE
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.notes import NoteKind, about
from reobserve.analytics.model.system import StateAttributes
from reobserve.ingest.balances import static_system
from reobserve.ingest.formats.power.grid import Grid, tie_note
from reobserve.ingest.formats.power.meters import METERS, meter_sensors
from reobserve.ingest.formats.power.sites import Sites
from reobserve.ingest.options import Model, ReadOptions


def dc_model(grid: Grid, options: ReadOptions) -> Model:
    """An angle and an injection for each bus, and a flow for each branch in service."""
    if options.reverse or options.inertia or options.damping:
        raise InputError(f"{grid.origin}: a grid's static model has no inertia, damping or direction to reverse.")
    sites = Sites(grid)
    buses, count = sites.buses, len(sites.buses)
    leaders, injecting = indices(sites.leader == np.arange(count)), indices(sites.has_injection)
    idle = injecting[~sites.injects[injecting]] if options.zero_injections is not False else injecting[:0]
    # States and balances are numbered alike: first the branches, and then one for each electrical bus.
    branches = np.arange(len(sites.flows), dtype=np.int32)
    at_bus = (len(branches) + np.searchsorted(leaders, sites.leader)).astype(np.int32)
    first = len(branches) + len(leaders)
    injection = (first + np.searchsorted(injecting, np.arange(count))).astype(np.int32)
    starts, ends, gains = at_bus[sites.starts], at_bus[sites.ends], grid.base * math.radians(1) / sites.reactances
    terms: list[tuple[Any, Any, Any]] = [
        (branches, branches, 1.0),
        (branches, starts, -gains),
        (branches, ends, gains),
        (starts, branches, -1.0),
        (ends, branches, 1.0),
        (at_bus[injecting], injection[injecting], 1.0),
        (first + np.arange(len(idle)), injection[idle], 1.0),
    ]
    rows, columns, values = (np.concatenate([np.broadcast_to(t[at], len(t[0])) for t in terms]) for at in range(3))
    states = [*sites.flows, *(f"angle_{buses[at]}" for at in leaders), *(f"injection_{buses[at]}" for at in injecting)]
    balances = [f"branch{flow.removeprefix('flow')}" for flow in sites.flows] + [f"bus_{buses[at]}" for at in leaders]
    balances += [f"zero_injection_{buses[at]}" for at in idle]
    sizes, real = [len(branches), len(leaders), len(injecting)], np.arange(count) < len(grid.buses)
    attributes = replace(
        StateAttributes.blank(len(states)),
        priority=np.concatenate([np.ones(len(branches)), np.zeros(len(leaders)), real[injecting]]),
        allowed=np.concatenate([np.ones(len(branches), dtype=bool), real[leaders], real[injecting]]),
        demand=np.append(np.full(first, np.nan), sites.loads[injecting]),
        description=tuple(np.repeat(["flow", "angle", "injection"], sizes).tolist()),
        unit=tuple(np.repeat(["MW", "°", "MW"], sizes).tolist()),
        offset=np.append(_circulation(starts, ends, gains, sites.shifts, len(leaders)), np.zeros(len(injecting))),
    )
    system = static_system(grid.origin, states, balances, rows, columns, values, attributes)
    summary = f"DC model: buses {len(grid.buses):,}, branches in service {len(branches):,}."
    system = replace(
        system,
        domain="grid",
        assumptions=_assumptions(options, len(idle)),
        notes=(
            NoteKind.ROUTINE(summary),
            *(about(grid.origin, note) for note in grid.notes + tie_note(buses, sites.leader)),
        ),
    )
    adapt = partial(meter_sensors, sites, system, options.sensor_noise is None)
    return Model(system, "", ReadOptions(time="static", sensor_noise=POWER_NOISE), adapt, METERS)


def _circulation(starts: IntArray, ends: IntArray, gains: FloatArray, shifts: FloatArray, buses: int) -> FloatArray:
    """The flows and then the angles that phase shifters cause when nothing is injected: the operating point."""
    count = len(gains)
    if not shifts.any():
        return np.zeros(count + buses)
    from scipy.sparse.csgraph import connected_components

    from reobserve.analytics.numerics.elimination import sparse_lu

    places = np.tile(np.arange(count), 2), np.append(starts, ends) - count
    incidence = csr_array((np.repeat([1.0, -1.0], count), places), shape=(count, buses))
    L = csr_array(incidence.T @ (incidence * gains[:, None]))
    grounded = np.unique(connected_components(L, directed=False)[1], return_index=True)[1]
    free, angles = np.setdiff1d(np.arange(buses), grounded), np.zeros(buses)
    try:
        angles[free] = sparse_lu(L[free][:, free], 0.1, "MMD_AT_PLUS_A").solve((incidence.T @ (gains * shifts))[free])
    except np.linalg.LinAlgError:
        raise InputError("the grid's reactances cancel, so its phase shifters give no one flow. Check them.") from None
    return np.append(gains * (incidence @ angles - shifts), angles)


def _assumptions(given: ReadOptions, idle: int) -> tuple[str, ...]:
    sentences = {
        NoteKind.DC_MODEL(): True,
        f"Buses with no load and no generator, here {idle:,}, are taken to inject nothing.": idle > 0,
        NoteKind.GRID_NOISE(POWER_NOISE, ANGLE_NOISE): given.sensor_noise is None,
    }
    return tuple(sentence for sentence, applies in sentences.items() if applies)
