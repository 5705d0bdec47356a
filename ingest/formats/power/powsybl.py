"""CGMES, UCTE, IEEE CDF and XIIDM files, which PowSyBl loads, as a grid in per unit of 100 MVA."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from reobserve.analytics.model.names import name_key
from reobserve.ingest.formats.naming import distinct
from reobserve.ingest.formats.power.grid import BASE, UNLIMITED, Grid, Star, numbered_circuits
from reobserve.ingest.formats.power.loading import KINDS, Dialect, load_network
from reobserve.ingest.formats.power.model import grid_model
from reobserve.ingest.formats.registry import format_of
from reobserve.ingest.isolation import isolated
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

# PowSyBl writes the largest float for a rating in MVA that has no limit.
_NO_RATING = 1e9


class _Branch(NamedTuple):
    """`ends` are in PowSyBl's bus view, and '' where the branch is open. `buses` are those that the file names."""

    ends: tuple[str, str]
    buses: tuple[str, str]
    reactance: float
    shift: float = 0.0
    circuit: str = ""


def read(source: Source, options: ReadOptions) -> Model:
    """The grid's model, with the file's bus numbers or names."""
    kind = KINDS[format_of(source, options.format).name]
    return grid_model(isolated("PowSyBl", powsybl_grid, source, kind), options)


def powsybl_grid(source: Source, kind: Dialect) -> Grid:
    """The grid, loaded in this process. PowSyBl crashes when it is called from one new thread after another."""
    network, own, notes = load_network(source, kind)
    buses = network.get_bus_breaker_view_buses()
    # Buses that closed switches join have one id in PowSyBl's bus view, by which its branches name their ends.
    view = {bus: joined for bus, joined in buses["bus_id"].items() if joined}
    if not view:
        raise source.error(f"it has no bus in service. {kind.advice}")
    names = _names(network, buses.loc[list(view)], kind, own)
    # Sensors tables may still name a bus as PowSyBl does.
    formerly = _names(network, buses.loc[list(view)], kind, {}) if own else {}
    index = {bus: at for at, bus in enumerate(names)}
    position = {view[bus]: at for bus, at in reversed(index.items())}
    ties = [(at, position[view[bus]], 0.0) for bus, at in index.items()]
    voltages = network.get_voltage_levels()["nominal_v"].to_dict()

    def located(joined: str, own: str) -> int:
        return index.get(own, position[joined])

    branches, labels = list(_two_ended(network, voltages, kind)), list(names.values())
    counted = numbered_circuits(branch.buses if kind.suffix == "uct" else branch.ends for branch in branches)
    circuits = [branch.circuit or circuit for branch, circuit in zip(branches, counted, strict=True)]
    closed = {at: branch for at, branch in enumerate(branches) if all(branch.ends)}
    stars = list(_three_winding(network, voltages, located))
    table = np.array([(*map(located, each.ends, each.buses), each.reactance) for each in closed.values()] + ties)
    (starts, ends), reactances = table[:, :2].T.astype(np.int32), table[:, 2]
    for at in np.flatnonzero(~np.isfinite(reactances)):
        raise source.error(f"the branch from bus {labels[starts[at]]} to {labels[ends[at]]} has no reactance.")
    taken = set(labels)
    idle = buses[~buses.index.isin(list(view))]
    switchyards = _switchyards(network)
    counts = {
        "left out {} of the branches, as out of service": len(branches)
        - len(closed)
        + sum(len(star.buses) < 2 for star in stars),
        "left out {} of the buses, with nothing in service": sum(~idle["voltage_level_id"].isin(switchyards)),
        "left out {} of the lines, which end at the model's boundary": sum(~_boundary_lines(network)["paired"]),
        "left out the DC lines, which do not couple angles": len(network.get_hvdc_lines()),
    }
    notes += [note.format(f"{count:,}") for note, count in counts.items() if count]
    ratings = _ratings(network, position, len(labels))
    drawn = network.get_loads(all_attributes=True).query("bus_id != ''")
    places = np.array(list(map(located, drawn["bus_id"], drawn["bus_breaker_bus_id"])), dtype=int)
    loads = np.bincount(places, drawn["p0"], len(labels)).astype(float)
    injects = np.zeros(len(labels), dtype=bool)
    injects[[located(*bus) for bus in _injecting(network)]] = True
    return Grid(
        *(source.origin, BASE, kind.hertz, labels, starts, ends, reactances, ratings, loads, notes),
        joined={name: names[bus] for bus, name in formerly.items() if name not in taken},
        circuits=[circuits[at] for at in closed] + [""] * len(ties),
        idle=[
            (names.get(each.buses[0], each.buses[0]), names.get(each.buses[1], each.buses[1]), circuits[at])
            for at, each in enumerate(branches)
            if at not in closed
        ],
        injects=injects,
        shifts=np.array([each.shift for each in closed.values()] + [0.0] * len(ties)),
        stars=[star for star in stars if len(star.buses) > 1],
    )


def _names(network: Any, buses: Any, kind: Dialect, own: dict[str, str]) -> dict[str, str]:
    """The name of each bus. Of a switchyard, only the busbars count, and one piece of any part that has none."""
    if kind.numbered:
        return {bus: bus.removeprefix("B") for bus in sorted(buses.index, key=name_key)}
    if kind.suffix == "uct":
        return {bus: own.get(bus, bus).strip() for bus in buses.index}
    busbars = network.get_busbar_sections(all_attributes=True)
    given = dict(zip(busbars["bus_breaker_bus_id"], busbars["name"], strict=True))
    pieces = buses["voltage_level_id"].isin(_switchyards(network)) & ~buses.index.isin(list(given))
    alone = buses[pieces & ~buses["bus_id"].isin(buses["bus_id"][~pieces])].drop_duplicates("bus_id")
    names = {bus: given.get(bus) or name or bus for bus, name in buses[~pieces]["name"].items()}
    taken = set(names.values())
    free = {bus: name for bus, name in own.items() if name not in taken}
    names |= {bus.Index: free.get(bus.bus_id) or bus.name or bus.Index for bus in alone.itertuples()}
    order = sorted(names, key=lambda bus: (name_key(names[bus]), bus))
    return dict(zip(order, distinct([names[bus].strip() for bus in order]), strict=True))


def _switchyards(network: Any) -> Any:
    """The voltage levels that are modelled breaker by breaker."""
    levels = network.get_voltage_levels(all_attributes=True)
    return levels.index[levels["topology_kind"] == "NODE_BREAKER"]


def _boundary_lines(network: Any) -> Any:
    return network.get_boundary_lines(all_attributes=True)


def _two_ended(network: Any, voltages: dict[str, float], kind: Dialect) -> Iterator[_Branch]:
    """The lines, transformers and tie lines. At nominal voltages, P = ρ V₁ V₂ (δ + α) / x."""

    def branch(row: Any, ohms: float, ratio: float = 1.0, shift: float = 0.0) -> _Branch:
        squared = ratio * voltages[row.voltage_level1_id] * voltages[row.voltage_level2_id]
        # A UCTE branch's id ends with its order code, and a CDF one's with its circuit.
        circuit = row.Index[18:19] if kind.suffix == "uct" else row.Index.split("-")[-1] * kind.numbered
        buses = row.bus_breaker_bus1_id, row.bus_breaker_bus2_id
        return _Branch((row.bus1_id, row.bus2_id), buses, ohms * BASE / squared, shift, circuit.strip())

    for line in network.get_lines(all_attributes=True).itertuples():
        yield branch(line, line.x)
    for transformer in network.get_2_windings_transformers(all_attributes=True).itertuples():
        yield branch(transformer, transformer.x_at_current_tap, transformer.rho, -transformer.alpha)
    halves = _boundary_lines(network)
    for _, pair in halves[halves["paired"]].groupby("tie_line_id"):
        squared = math.prod(voltages[level] for level in pair["voltage_level_id"])
        yield _Branch(tuple(pair["bus_id"]), tuple(pair["bus_breaker_bus_id"]), pair["x"].sum() * BASE / squared)


def _three_winding(network: Any, voltages: dict[str, float], located: Callable[[str, str], int]) -> Iterator[Star]:
    for row in network.get_3_windings_transformers(all_attributes=True).to_dict("records"):
        buses, reactances = [], []
        for leg in (leg for leg in "123" if row[f"bus{leg}_id"]):
            squared = row[f"rho{leg}"] * voltages[row[f"voltage_level{leg}_id"]] * row["rated_u0"]
            buses.append(located(row[f"bus{leg}_id"], row[f"bus_breaker_bus{leg}_id"]))
            reactances.append(row[f"x{leg}_at_current_tap"] * BASE / squared)
        yield Star(tuple(buses), tuple(reactances))


def _injecting(network: Any) -> Iterator[tuple[str, str]]:
    """The bus of everything in service that can give or take active power, in the bus view and as the file names it."""
    kinds = ("loads", "generators", "batteries", "lcc_converter_stations", "vsc_converter_stations")
    tables = [getattr(network, f"get_{kind}")(all_attributes=True) for kind in kinds]
    tables += [network.get_shunt_compensators(all_attributes=True).query("g != 0")]
    for table in (*tables, _boundary_lines(network).query("not paired")):
        yield from (bus for bus in zip(table["bus_id"], table["bus_breaker_bus_id"], strict=True) if bus[0])


def _ratings(network: Any, position: dict[str, int], count: int) -> Any:
    """The MVA in service at each bus. A machine's rating is its Pmax, or else its rated power, or else the base."""
    ratings = np.zeros(count)
    for machine in network.get_generators().itertuples():
        if machine.bus_id:
            rated = machine.rated_s if 0 < machine.rated_s < _NO_RATING else BASE
            ratings[position[machine.bus_id]] += machine.max_p if 0 < machine.max_p < UNLIMITED else rated
    return ratings
