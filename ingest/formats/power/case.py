"""The tables of a MATPOWER case as a grid. Only the values that both models need are checked."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.notes import NoteKind
from reobserve.ingest.formats.power.grid import Grid, numbered_circuits

# The columns that the model reads, counted from 0. The switch table is PowerModels' extension.
BUS_I, BUS_TYPE, PD, QD, GS = 0, 1, 2, 3, 4
GEN_BUS, MBASE, GEN_STATUS, PMAX = 0, 6, 7, 8
F_BUS, T_BUS, BR_X, TAP, SHIFT, BR_STATUS = 0, 1, 3, 8, 9, 10
SW_STATE, SW_STATUS = 4, 6
USED = {
    "bus": (BUS_I, BUS_TYPE),
    "gen": (GEN_BUS, MBASE, GEN_STATUS, PMAX),
    "branch": (F_BUS, T_BUS, BR_X, TAP, BR_STATUS),
    "switch": (F_BUS, T_BUS, SW_STATE, SW_STATUS),
}
# Other tables of things that give or take power, with the columns that name their buses.
INJECTING = {"dcline": (0, 1), "storage": (0,)}

_ISOLATED = 4


def matpower_grid(origin: str, base: float, tables: Mapping[str, FloatArray], fields: Sequence[str]) -> Grid:
    """`fields` names all that the case defines, so that a note can say what was ignored."""
    if not 0 < base < math.inf:
        raise InputError(f"{origin}: mpc.baseMVA is {base:g}, but must be a positive number.")
    bus, gen, branch, switch = (_Table(origin, name, tables.get(name, np.empty(0))) for name in USED)
    numbers, live = bus.column(BUS_I), bus.column(BUS_TYPE) != _ISOLATED
    wrong = np.ones(len(numbers), dtype=bool)
    wrong[np.unique(numbers, return_index=True)[1]] = False
    if (wrong := wrong | (numbers != np.floor(numbers)) | (abs(numbers) > 2**53)).any():
        raise bus.error(wrong, f"{numbers[wrong][0]:g} is not a whole number of its own.")
    if not live.any():
        raise InputError(f"{origin}: it has no bus in service.")
    position = np.where(live, np.cumsum(live) - 1, -1).astype(np.int32)
    starts, ends = (
        position[np.append(branch.buses(column, numbers), switch.buses(column, numbers))] for column in (F_BUS, T_BUS)
    )
    closed = np.append(branch.column(BR_STATUS) > 0, (switch.column(SW_STATE) > 0) & (switch.column(SW_STATUS) > 0))
    closed &= (starts >= 0) & (ends >= 0) & (starts != ends)
    used = closed[: len(branch.rows)]
    taps = branch.column(TAP, used)
    reactances = np.append(branch.column(BR_X, used) * np.where(taps == 0, 1.0, taps), np.zeros(len(switch.rows)))
    ratings = _ratings(gen, position[gen.buses(GEN_BUS, numbers)], base, int(live.sum()))
    # The model needs no loads, so they may be missing or unknown.
    loads = bus.rows[live, PD] if bus.rows.shape[1] > PD else np.full(len(ratings), np.nan)
    loads = np.where(np.isfinite(loads), loads, np.nan)
    ignored = [f"mpc.{name}" for name in dict.fromkeys(fields) if name not in (*USED, "baseMVA", "version", "dcline")]
    notes = {
        f"left out {np.count_nonzero(~used):,} of the branches, as out of service": not used.all(),
        f"left out {np.count_nonzero(~live):,} of the buses, marked as isolated (type 4)": not live.all(),
        "left out the DC lines, which do not couple angles": "dcline" in fields,
        (NoteKind.ROUTINE if ignored == ["mpc.gencost"] else str)(f"ignored {listed(ignored)}"): bool(ignored),
    }
    buses = list(map(str, numbers[live].astype(np.int64).tolist()))
    said = [note for note, applies in notes.items() if applies]
    named = [
        list(map(str, np.append(branch.column(end), switch.column(end)).astype(np.int64).tolist()))
        for end in (F_BUS, T_BUS)
    ]
    circuits = numbered_circuits(zip(*named, strict=True))
    # What is not known to be zero may inject.
    injects = (ratings > 0) | np.isnan(loads) | (bus.rows[live, PD : GS + 1] != 0).any(axis=1)
    for name, columns in INJECTING.items():
        if name in tables and tables[name].shape[1] > max(columns):
            injects |= np.isin(numbers[live], tables[name][:, columns])
    shifts = np.append(np.nan_to_num(branch.rows[:, SHIFT], posinf=0, neginf=0), np.zeros(len(switch.rows)))
    return Grid(
        *(origin, base, 60.0, buses, starts[closed], ends[closed], reactances[closed], ratings, loads, said),
        circuits=[circuits[at] for at in np.flatnonzero(closed)],
        idle=[(named[0][at], named[1][at], circuits[at]) for at in np.flatnonzero(~closed)],
        injects=injects,
        shifts=shifts[closed],
    )


class _Table:
    def __init__(self, origin: str, name: str, rows: FloatArray) -> None:
        width = max(USED[name]) + 1
        self.origin, self.name, self.rows = origin, name, rows if rows.size else np.empty((0, width))
        if self.rows.shape[1] < width:
            raise InputError(f"{origin}: mpc.{name} has {self.rows.shape[1]} columns, and needs {width}.")

    def error(self, wrong: BoolArray, problem: str) -> InputError:
        return InputError(f"{self.origin}, row {np.argmax(wrong) + 1} of mpc.{self.name}: {problem}")

    def column(self, at: int, needed: BoolArray | bool = True) -> FloatArray:
        """A column that is finite in the rows that need it, and 0 in the others."""
        if (bad := needed & ~np.isfinite(self.rows[:, at])).any():
            raise self.error(bad, f"column {at + 1}, which the model needs, is not a finite number.")
        return np.where(needed, self.rows[:, at], 0.0)

    def buses(self, at: int, numbers: FloatArray) -> IntArray:
        wanted, order = self.column(at), np.argsort(numbers)
        rows = order[np.searchsorted(numbers, wanted, sorter=order) % len(numbers)]
        if (unknown := numbers[rows] != wanted).any():
            raise self.error(unknown, f"bus {wanted[unknown][0]:.15g} is not in mpc.bus.")
        return np.asarray(rows, dtype=np.int32)


def _ratings(gen: _Table, buses: IntArray, base: float, count: int) -> FloatArray:
    """The MVA in service at each bus. A machine's rating is its Pmax, or else its own base, or else the system's."""
    ratings = np.full(len(buses), base)
    for given in (gen.rows[:, MBASE], gen.rows[:, PMAX]):
        ratings = np.where((given > 0) & np.isfinite(given), given, ratings)
    running = (gen.column(GEN_STATUS) > 0) & (buses >= 0)
    return np.asarray(np.bincount(buses[running], ratings[running], minlength=count), dtype=float)
