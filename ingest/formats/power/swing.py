"""A power grid as the linearised structure-preserving swing model (Bergen and Hill 1981).

With L the Laplacian of the branch susceptances: D dδ/dt = −L δ at a load bus, and dδ/dt = ω, M dω/dt = −L δ − D ω at
a generator bus. Angles are in degrees and frequencies in degrees a second, which leaves A as it is in radians.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import StateAttributes
from reobserve.ingest.edges import edge_system, merged
from reobserve.ingest.options import Model, ReadOptions

# The columns that the model reads, counted from 0.
BUS_I, BUS_TYPE = 0, 1
GEN_BUS, MBASE, GEN_STATUS, PMAX = 0, 6, 7, 8
F_BUS, T_BUS, BR_X, TAP, BR_STATUS = 0, 1, 3, 8, 10
USED = {
    "bus": (BUS_I, BUS_TYPE),
    "gen": (GEN_BUS, MBASE, GEN_STATUS, PMAX),
    "branch": (F_BUS, T_BUS, BR_X, TAP, BR_STATUS),
}

_ISOLATED = 4
_SYNCHRONOUS_SPEED = 2 * math.pi * 60
_USUAL = ReadOptions(time="continuous", dt=1 / 30, inertia=5.0, damping=0.1, sensor_noise=0.25)
_ANGLE_NOISE, _FREQUENCY_NOISE = 0.1, 5.0


@dataclass(frozen=True, eq=False)
class Case:
    """The tables of a MATPOWER case, with reactances in per unit of `base` MVA."""

    origin: str
    base: float
    bus: FloatArray
    gen: FloatArray
    branch: FloatArray

    def error(self, table: str, row: int, problem: str) -> InputError:
        """The error for a row of a table, counted from 0."""
        return InputError(f"{self.origin}, row {row + 1} of mpc.{table}: {problem}")


def swing_model(case: Case, options: ReadOptions) -> Model:
    """An angle for each bus in service, and a frequency for each bus with a generator in service."""
    if options.reverse or options.time == "discrete":
        raise InputError(f"{case.origin}: a grid's model is in continuous time and has no direction to reverse.")
    case, used = _checked(case), options.over(_USUAL)
    live = case.bus[:, BUS_TYPE] != _ISOLATED
    numbers = case.bus[live, BUS_I].astype(np.int64).tolist()
    position = np.where(live, np.cumsum(live) - 1, -1).astype(np.int32)
    starts, ends, susceptances, notes = _branches(case, position)
    count = len(numbers)
    # Parallel branches add up first, so that a pair that cancels leaves no edge.
    B, _ = merged(
        case.origin, np.append(starts, ends), np.append(ends, starts), np.tile(susceptances, 2), (count, count)
    )
    ratings = _ratings(case, position, count)
    machines = np.flatnonzero(ratings).astype(np.int32)
    inertia = 2 * float(used.inertia or 0) * ratings[machines] / (case.base * _SYNCHRONOUS_SPEED)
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
    states = [f"angle_{number}" for number in numbers] + [f"frequency_{numbers[bus]}" for bus in machines.tolist()]
    noise = np.repeat([_ANGLE_NOISE, _FREQUENCY_NOISE], [count, len(speeds)])
    attributes = StateAttributes.blank(len(states))
    attributes = replace(attributes, noise=noise) if options.process_noise is None else attributes
    system = edge_system(case.origin, states, sources, targets, np.concatenate(weights), attributes=attributes)
    if not live.all():
        notes.append(f"left out {np.count_nonzero(~live):,} of the buses, marked as isolated (type 4)")
    if (islands := connected_components(B, directed=False)[0]) > 1:
        notes.append(f"the grid is in {islands:,} islands, and each needs a sensor of its own")
    summary = f"Swing model: buses {count:,}, with a generator {len(machines):,}, branches in service {len(starts):,}."
    said = (summary, *(f"{case.origin}: {note}." for note in notes))
    system = replace(system, assumptions=_assumptions(options, used), notes=said)
    return Model(system, "A branch couples its buses both ways, and a frequency drives its angle", _USUAL)


def _checked(case: Case) -> Case:
    if not 0 < case.base < math.inf:
        raise InputError(f"{case.origin}: mpc.baseMVA is {case.base:g}, but must be a positive number.")
    tables = {}
    for name, columns in USED.items():
        table = getattr(case, name)
        tables[name] = table = table if table.size else np.empty((0, max(columns) + 1))
        if table.shape[1] <= max(columns):
            raise InputError(f"{case.origin}: mpc.{name} has {table.shape[1]} columns, and needs {max(columns) + 1}.")
        bad = ~np.isfinite(table[:, [column for column in columns if (name, column) != ("gen", PMAX)]]).all(axis=1)
        if bad.any():
            raise case.error(name, int(np.argmax(bad)), "a value that the model needs is not a finite number.")
    numbers = tables["bus"][:, BUS_I]
    wrong = np.ones(len(numbers), dtype=bool)
    wrong[np.unique(numbers, return_index=True)[1]] = False
    if (wrong := wrong | (numbers != np.floor(numbers)) | (abs(numbers) > 2**53)).any():
        raise case.error("bus", int(np.argmax(wrong)), f"{numbers[wrong][0]:g} is not a whole number of its own.")
    if np.all(tables["bus"][:, BUS_TYPE] == _ISOLATED):
        raise InputError(f"{case.origin}: it has no bus in service.")
    return replace(case, bus=tables["bus"], gen=tables["gen"], branch=tables["branch"])


def _bus_rows(case: Case, table: str, column: int) -> IntArray:
    numbers, wanted = case.bus[:, BUS_I], getattr(case, table)[:, column]
    order = np.argsort(numbers)
    rows = order[np.searchsorted(numbers, wanted, sorter=order) % len(numbers)]
    if (unknown := numbers[rows] != wanted).any():
        raise case.error(table, int(np.argmax(unknown)), f"bus {wanted[unknown][0]:.15g} is not in mpc.bus.")
    return np.asarray(rows, dtype=np.int32)


def _branches(case: Case, position: IntArray) -> tuple[IntArray, IntArray, FloatArray, list[str]]:
    """The ends and susceptance 1 / (x · tap) of each branch in service, as in a DC power flow."""
    starts, ends = (position[_bus_rows(case, "branch", column)] for column in (F_BUS, T_BUS))
    closed = (case.branch[:, BR_STATUS] > 0) & (starts >= 0) & (ends >= 0) & (starts != ends)
    reactances = case.branch[:, BR_X] * np.where(case.branch[:, TAP] == 0, 1.0, case.branch[:, TAP])
    if (short := closed & (abs(reactances) < 1e-100)).any():
        raise case.error(
            "branch", int(np.argmax(short)), "its reactance is 0. Give it a small one, or merge its buses."
        )
    starts, ends, reactances = starts[closed], ends[closed], reactances[closed]
    pairs = np.unique(np.minimum(starts, ends).astype(np.int64) * len(position) + np.maximum(starts, ends))
    counts = {
        "left out {} of the branches, as out of service": np.count_nonzero(~closed),
        "added {} of the branches to others in parallel": len(starts) - len(pairs),
        "kept the negative reactance of {} of the branches, which can make the model unstable": np.count_nonzero(
            reactances < 0
        ),
    }
    return starts, ends, 1 / reactances, [note.format(f"{count:,}") for note, count in counts.items() if count]


def _ratings(case: Case, position: IntArray, count: int) -> FloatArray:
    """The MVA in service at each bus. A machine's rating is its Pmax, or else its own base, or else the system's."""
    buses, most, base = position[_bus_rows(case, "gen", GEN_BUS)], case.gen[:, PMAX], case.gen[:, MBASE]
    ratings = np.where((most > 0) & np.isfinite(most), most, np.where(base > 0, base, case.base))
    running = (case.gen[:, GEN_STATUS] > 0) & (buses >= 0)
    return np.asarray(np.bincount(buses[running], ratings[running], minlength=count), dtype=float)


def _assumptions(given: ReadOptions, used: ReadOptions) -> tuple[str, ...]:
    sentences = {
        "inertia": f"An inertia constant of {used.inertia:g} s on each generator's rating is assumed, at 60 Hz.",
        "damping": f"A damping of {used.damping:g} per unit of power for each rad/s is assumed at every bus.",
        "dt": "30 samples a second are assumed.",
        "process_noise": f"A process noise of {_ANGLE_NOISE:g}° on angles and {_FREQUENCY_NOISE:g}°/s on frequencies, "
        "per √s, is assumed where none was given.",
        "sensor_noise": f"A sensor noise of {used.sensor_noise:g}° or °/s is assumed where none was given.",
    }
    model = "The swing model is linearised at flat voltages, with lossless branches and angles in degrees."
    return (model, *(sentence for option, sentence in sentences.items() if getattr(given, option) is None))
