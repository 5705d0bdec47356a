"""A PSS/E case as a grid in per unit of 100 MVA. Field names are those of PSS/E's Program Operation Manual."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reobserve.analytics.model.names import listed, name_key
from reobserve.ingest.formats.power.grid import BASE, UNLIMITED, Grid, Star
from reobserve.ingest.formats.power.model import grid_model
from reobserve.ingest.formats.power.psse_records import Case, Record, read_case
from reobserve.ingest.formats.power.psse_topology import Topology
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

# The winding that a three-winding transformer's STAT takes out of service, counted from 0.
_WINDING_OUT = {2: 1, 3: 2, 4: 0}


class _Branch(NamedTuple):
    """`named` are the buses in the file. `ends` are their sections, and '' where the branch is open."""

    named: tuple[str, ...]
    ends: tuple[str, ...]
    circuit: str
    reactances: tuple[float, ...] = (0.0,)
    shift: float = 0.0


def read(source: Source, options: ReadOptions) -> Model:
    """The grid's model, with the file's bus numbers."""
    return grid_model(psse_grid(source), options)


def psse_grid(source: Source) -> Grid:
    """The buses with something in service, and the branches between them."""
    case = read_case(source)
    topology = Topology(case)
    branches, repeated = _own_circuits([*_lines(case, topology), *_transformers(case, topology)])
    closed = [each for each in branches if sum(map(bool, each.ends)) > 1]
    pairs = [each for each in closed if len(each.ends) == 2] + [_Branch((), tie, "") for tie in topology.ties]
    loads, ratings = _totals(_loads(case, topology)), _totals(_ratings(case, topology))
    injecting = {*loads, *ratings, *_other_injections(case, topology)}
    used = {*injecting, *_shunted(case, topology), *(end for each in closed + pairs for end in each.ends)}
    if not (buses := sorted(used - {""}, key=name_key)):
        raise source.error("no bus has a branch, load or machine in service. Is it whole?")
    at, scale = {bus: position for position, bus in enumerate(buses)}, BASE / case.base
    counts = {
        "left out {} of the branches, as out of service": len(branches) - len(closed),
        "left out {} of the buses, marked as isolated (type 4)": len(topology.isolated),
        "left out {} of the buses, with nothing in service": len(topology.buses.keys() - topology.isolated - used),
        "left out the DC lines, which do not couple angles": any(case.sections[dc] for dc in ("dc", "vsc", "multi_dc")),
        "{} of the bus records repeat a number, and the last counts": len(case.sections["bus"]) - len(topology.buses),
        "did not apply the impedance correction tables": len(case.sections["impedance_table"]),
    }
    notes = case.notes + [note.format(f"{count:,}") for note, count in counts.items() if count]
    if split := [bus for bus in buses if bus not in topology.buses]:
        notes.append(f"open switches split off the bus sections {listed(split)}, each named by its bus and first node")
    if repeated:
        notes.append(f"kept branches that repeat another's buses and circuit, as {listed(repeated)}")
    starts, ends = (np.array([at[each.ends[end]] for each in pairs], dtype=np.int32) for end in (0, 1))
    return Grid(
        *(source.origin, BASE, case.hertz, buses, starts, ends),
        reactances=scale * np.array([each.reactances[0] for each in pairs]),
        ratings=np.array([ratings.get(bus, 0.0) for bus in buses]),
        loads=np.array([loads.get(bus, 0.0) for bus in buses]),
        notes=notes,
        circuits=[each.circuit for each in pairs],
        idle=[(*each.named, each.circuit) for each in branches if len(each.named) == 2 and not all(each.ends)],
        injects=np.array([bus in injecting for bus in buses]),
        shifts=np.array([each.shift for each in pairs]),
        stars=[
            Star(
                tuple(at[end] for end in each.ends if end),
                tuple(scale * leg for end, leg in zip(each.ends, each.reactances, strict=True) if end),
                each.circuit,
            )
            for each in closed
            if len(each.ends) == 3
        ],
    )


def _lines(case: Case, topology: Topology) -> Iterator[_Branch]:
    """The lines, and the system switching devices, which are taken to have no reactance."""
    for section, status in (("branch", 23 if case.version >= 34 else 13), ("switch", 16)):
        for record in case.sections[section]:
            named, circuit = (record.bus(0), record.bus(1)), record.text(2, "1")
            ends = topology.ends(record, "B", named, circuit) if record.number(status, "STAT", 1) else ("", "")
            reactance = record.number(4, "X") if section == "branch" and all(ends) else 0.0
            yield _Branch(named, ends, circuit, (reactance,))


def _transformers(case: Case, topology: Topology) -> Iterator[_Branch]:
    """The impedance lies between ideal transformers, so each winding's ratio multiplies the reactance."""
    records = iter(case.sections["transformer"])
    for first in records:
        named = tuple(first.bus(at) for at in range(3 if first.number(2, "K", 0) else 2))
        impedances, windings = next(records), [next(records) for _ in named]
        circuit, status = first.text(3, "1"), first.number(11, "STAT", 1)
        ends = topology.ends(first, str(len(named)), named, circuit) if status else ("",) * len(named)
        if len(named) == 3:
            ends = tuple("" if at == _WINDING_OUT.get(int(status)) else end for at, end in enumerate(ends))
        if sum(map(bool, ends)) < 2:
            yield _Branch(named, ends, circuit)
            continue
        ratios = [_ratio(first, winding, topology.buses[bus]) for winding, bus in zip(windings, named, strict=True)]
        if len(named) == 2:
            reactance = _reactance(first, impedances, 0, case.base) * ratios[0] * ratios[1]
            yield _Branch(named, ends, circuit, (reactance,), windings[0].number(2, "ANG1", 0))
        else:
            between = [_reactance(first, impedances, at, case.base) for at in (0, 3, 6)]
            legs = (ratios[at] * (between[at] + between[at - 1] - between[at - 2]) / 2 for at in range(3))
            yield _Branch(named, ends, circuit, tuple(legs))


def _ratio(first: Record, winding: Record, bus: Record) -> float:
    """A winding's ratio in per unit of its bus's base voltage. CW says that it is given so, in kV, or of NOMV."""
    code, kilovolts = first.number(4, "CW", 1), bus.number(2, "BASKV", 0)
    nominal = winding.number(1, "NOMV", 0) or kilovolts
    if code == 2 and not kilovolts:
        raise winding.error(f"the winding's voltage is in kV (CW = 2), but bus {bus.bus(0)} has no base voltage.")
    if code == 2:
        return winding.number(0, "WINDV", kilovolts) / kilovolts or 1.0
    return (winding.number(0, "WINDV", 1) or 1.0) * (nominal / kilovolts if code == 3 and kilovolts else 1.0)


def _reactance(first: Record, impedances: Record, at: int, base: float) -> float:
    """Between two windings, on the system's base. CZ 2 gives it on their own, and CZ 3 as load loss in W and |Z|."""
    code, reactance = first.number(5, "CZ", 1), impedances.number(at + 1, "X")
    if code not in (2, 3):
        return reactance
    own = impedances.number(at + 2, "SBASE", base) or base
    if code == 3:
        resistance = impedances.number(at, "R", 0) / (own * 1e6)
        if resistance > abs(reactance):
            raise impedances.error("the load loss is too large for the impedance. Is CZ = 3 right?")
        reactance = math.copysign(math.sqrt(reactance**2 - resistance**2), reactance)
    return reactance * base / own


def _own_circuits(branches: list[_Branch]) -> tuple[list[_Branch], list[str]]:
    """Number each branch that repeats the buses and circuit of an earlier one, so that a meter can name it."""
    seen: Counter[tuple[frozenset[str], str]] = Counter()
    kept, repeated = [], []
    for each in branches:
        seen[key := (frozenset(each.named), each.circuit)] += 1
        kept.append(each._replace(circuit=f"{each.circuit}.{seen[key]}") if seen[key] > 1 else each)
        repeated += [f"{'–'.join(each.named)} circuit {kept[-1].circuit}"] * (seen[key] > 1)
    return kept, repeated


def _totals(amounts: Iterator[tuple[str, float]]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for bus, amount in amounts:
        totals[bus] = totals.get(bus, 0.0) + amount
    return totals


def _in_service(case: Case, topology: Topology, section: str, kind: str, status: int) -> Iterator[tuple[str, Record]]:
    for record in case.sections[section]:
        if record.number(status, "the status", 1):
            yield topology.ends(record, kind, (record.bus(0),), record.text(1, "1"))[0], record


def _loads(case: Case, topology: Topology) -> Iterator[tuple[str, float]]:
    """MW at nominal voltage: the constant power, current and admittance parts together."""
    for bus, load in _in_service(case, topology, "load", "L", 2):
        yield bus, load.number(5, "PL", 0) + load.number(7, "IP", 0) + load.number(9, "YP", 0)


def _ratings(case: Case, topology: Topology) -> Iterator[tuple[str, float]]:
    """A machine's rating is its PT, or else its MBASE. Version 35 put a field before both."""
    later = case.version >= 35
    for bus, machine in _in_service(case, topology, "machine", "M", 14 + later):
        most, own = machine.number(16 + later, "PT", UNLIMITED), machine.number(8 + later, "MBASE", 0)
        yield bus, most if 0 < most < UNLIMITED else own if own > 0 else case.base


def _other_injections(case: Case, topology: Topology) -> Iterator[str]:
    """The buses of all else that can give or take active power. In doubt a bus counts, and so is no zero injection."""
    yield from (bus for bus, shunt in _in_service(case, topology, "shunt", "F", 2) if shunt.number(3, "GL", 0))
    sections = case.sections
    named = [bus.bus(0) for bus in sections["bus"] if case.version == 30 and bus.number(4, "GL", 0)]
    named += [record.text(0) for dc in ("dc", "vsc") for at, record in enumerate(sections[dc]) if at % 3]
    named += [record.text(0) for record in sections["multi_dc"] + sections["motor"]]
    named += [bus for record in sections["facts"] for bus in record.fields[1:3]]
    named += [bus for record in sections["gne"] for bus in record.fields[3:5]]
    yield from topology.sections_of(named)


def _shunted(case: Case, topology: Topology) -> Iterator[str]:
    yield from (bus for bus, _ in _in_service(case, topology, "shunt", "F", 2))
    status = 4 if case.version >= 35 else 3
    switched = (shunt for shunt in case.sections["switched_shunt"] if case.version < 32 or shunt.text(status) != "0")
    yield from topology.sections_of([shunt.text(0) for shunt in switched])
