"""PSS/E, CGMES, UCTE, IEEE CDF and XIIDM files, which PowSyBl loads, as a grid in per unit of 100 MVA."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from reobserve.analytics.model.names import name_key
from reobserve.ingest.formats.naming import distinct
from reobserve.ingest.formats.power import psse
from reobserve.ingest.formats.power.grid import Grid
from reobserve.ingest.formats.power.loading import KINDS, Dialect, load_network
from reobserve.ingest.formats.power.swing import swing_model
from reobserve.ingest.formats.registry import format_of
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

_BASE = 100.0
# Files give this Pmax, or more, for "no limit".
_UNLIMITED = 9999

Branch = tuple[str, str, float]


def read(source: Source, options: ReadOptions) -> Model:
    """The swing model, with the file's bus numbers or names."""
    kind = KINDS[format_of(source, options.format).name]
    case = psse.prepared(source) if kind.suffix == "raw" else psse.Case("" if kind.suffix == "zip" else source.text)
    return swing_model(_grid(source, kind, case), options)


def _grid(source: Source, kind: Dialect, case: psse.Case) -> Grid:
    network, notes = load_network(source, kind, case.text)
    buses = network.get_bus_breaker_view_buses()
    # Buses that closed switches join have one id in PowSyBl's bus view, by which its branches name their ends.
    view = {bus: joined for bus, joined in buses["bus_id"].items() if joined}
    switches = [(f"B{start}", f"B{end}") for start, end in case.switches]
    view |= {bus: bus for pair in switches for bus in pair if bus in buses.index and bus not in view}
    if not view:
        raise source.error(f"it has no bus in service. {kind.advice}")
    names = _names(network, buses.loc[list(view)], kind)
    index = {bus: at for at, bus in enumerate(names)}
    position = {view[bus]: at for bus, at in reversed(index.items())}
    ties = [(at, position[view[bus]], 0.0) for bus, at in index.items()]
    ties += [(index[start], index[end], 0.0) for start, end in switches if start in index and end in index]
    voltages = network.get_voltage_levels()["nominal_v"].to_dict()
    branches = [*_two_ended(network, voltages), *_three_winding(network, voltages)]
    closed = [(position[start], position[end], x) for start, end, x in branches if start and end]
    table, labels = np.array(closed + ties), list(names.values())
    (starts, ends), reactances = table[:, :2].T.astype(np.int32), table[:, 2]
    for at in np.flatnonzero(~np.isfinite(reactances)):
        raise source.error(f"the branch from bus {labels[starts[at]]} to {labels[ends[at]]} has no reactance.")
    idle = buses[~buses.index.isin(list(view))]
    switchyards = _switchyards(network)
    counts = {
        "left out {} of the branches, as out of service": len(branches) - len(closed),
        "left out {} of the buses, with nothing in service": sum(~idle["voltage_level_id"].isin(switchyards)),
        "left out {} of the lines, which end at the model's boundary": sum(~_boundary_lines(network)["paired"]),
        "left out the DC lines, which do not couple angles": len(network.get_hvdc_lines()),
    }
    notes += [note.format(f"{count:,}") for note, count in counts.items() if count]
    ratings = _ratings(network, position, len(labels))
    drawn = network.get_loads().query("bus_id != ''")
    loads = np.bincount(drawn["bus_id"].map(position).to_numpy(int), drawn["p0"], len(labels)).astype(float)
    return Grid(source.origin, _BASE, case.hertz or kind.hertz, labels, starts, ends, reactances, ratings, loads, notes)


def _names(network: Any, buses: Any, kind: Dialect) -> dict[str, str]:
    """The name of each bus. Of a switchyard, only the busbars count, and one piece of any part that has none."""
    if kind.numbered:
        return {bus: bus.removeprefix("B") for bus in sorted(buses.index, key=name_key)}
    if kind.suffix == "uct":
        return {bus: bus.strip() for bus in buses.index}
    busbars = network.get_busbar_sections(all_attributes=True)
    given = dict(zip(busbars["bus_breaker_bus_id"], busbars["name"], strict=True))
    pieces = buses["voltage_level_id"].isin(_switchyards(network)) & ~buses.index.isin(list(given))
    alone = buses[pieces & ~buses["bus_id"].isin(buses["bus_id"][~pieces])].drop_duplicates("bus_id")
    names = {bus: given.get(bus) or own or bus for part in (buses[~pieces], alone) for bus, own in part["name"].items()}
    order = sorted(names, key=lambda bus: (name_key(names[bus]), bus))
    return dict(zip(order, distinct([names[bus].strip() for bus in order]), strict=True))


def _switchyards(network: Any) -> Any:
    """The voltage levels that are modelled breaker by breaker."""
    levels = network.get_voltage_levels(all_attributes=True)
    return levels.index[levels["topology_kind"] == "NODE_BREAKER"]


def _boundary_lines(network: Any) -> Any:
    return network.get_boundary_lines(all_attributes=True)


def _two_ended(network: Any, voltages: dict[str, float]) -> Iterator[Branch]:
    """Each branch's buses, '' where it is open, and its reactance: P = ρ V₁ V₂ δ / x at nominal voltages."""
    for line in network.get_lines().itertuples():
        squared = voltages[line.voltage_level1_id] * voltages[line.voltage_level2_id]
        yield line.bus1_id, line.bus2_id, line.x * _BASE / squared
    for transformer in network.get_2_windings_transformers(all_attributes=True).itertuples():
        squared = transformer.rho * voltages[transformer.voltage_level1_id] * voltages[transformer.voltage_level2_id]
        yield transformer.bus1_id, transformer.bus2_id, transformer.x_at_current_tap * _BASE / squared
    halves = _boundary_lines(network)
    for _, pair in halves[halves["paired"]].groupby("tie_line_id"):
        squared = math.prod(voltages[level] for level in pair["voltage_level_id"])
        yield pair["bus_id"].iloc[0], pair["bus_id"].iloc[1], pair["x"].sum() * _BASE / squared


def _three_winding(network: Any, voltages: dict[str, float]) -> Iterator[Branch]:
    """The star-delta transform leaves no star point, which would pass for a bus where a sensor could go."""
    for row in network.get_3_windings_transformers(all_attributes=True).to_dict("records"):
        legs = []
        for leg in "123":
            squared = row[f"rho{leg}"] * voltages[row[f"voltage_level{leg}_id"]] * row["rated_u0"]
            legs += [(row[f"bus{leg}_id"], row[f"x{leg}_at_current_tap"] * _BASE / squared)] * bool(row[f"bus{leg}_id"])
        if len(legs) < 3:
            yield (legs[0][0], legs[1][0], legs[0][1] + legs[1][1]) if len(legs) == 2 else ("", "", 0.0)
            continue
        for (start, first), (end, second), (_, third) in (legs[at:] + legs[:at] for at in range(3)):
            if third or not first * second:
                yield start, end, first + second + (first * second / third if third else 0.0)


def _ratings(network: Any, position: dict[str, int], count: int) -> Any:
    """The MVA in service at each bus. A machine's rating is its Pmax, or else its rated power, or else the base."""
    ratings = np.zeros(count)
    for machine in network.get_generators().itertuples():
        if machine.bus_id:
            rated = machine.rated_s if machine.rated_s > 0 else _BASE
            ratings[position[machine.bus_id]] += machine.max_p if 0 < machine.max_p < _UNLIMITED else rated
    return ratings
