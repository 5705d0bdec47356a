"""Topology processing for a PSS/E case: on which bus, or section of a bus, each piece of equipment is."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from scipy.cluster.hierarchy import DisjointSet

from reobserve.ingest.formats.power.psse_records import Case, Record

_ISOLATED = 4
# How many other buses a substation's terminal record names, by its type.
_OTHER_ENDS = {"B": 1, "2": 1, "3": 2}


class Topology:
    """Open switches in a substation can split a bus into sections.

    The section with most equipment keeps the bus's number. Another is named like 7.3, by its bus and first node.
    Equipment that is alone on such a section is switched out. `ties` are the closed switches between two buses.
    """

    def __init__(self, case: Case) -> None:
        self.buses = {record.bus(0): record for record in case.sections["bus"]}
        self.isolated = {bus for bus, record in self.buses.items() if record.number(3, "IDE", 1) == _ISOLATED}
        self.ties: list[tuple[str, ...]] = []
        self._terminals: dict[tuple[str, str, frozenset[str], str], str] = {}
        self._sections: dict[str, set[str]] = defaultdict(set)
        for substation in case.substations:
            self._split(*substation)

    def ends(self, record: Record, kind: str, buses: tuple[str, ...], circuit: str) -> tuple[str, ...]:
        """The section at each end of equipment in service, or '' at a dead end. `kind` is a terminal's type."""
        for bus in buses:
            if bus not in self.buses:
                raise record.error(f"bus {bus} is not among its buses, but this record is in service and uses it.")
        return tuple(
            "" if bus in self.isolated else self._terminals.get((bus, kind, frozenset(buses), circuit), bus)
            for bus in buses
        )

    def sections_of(self, buses: Iterable[str]) -> Iterator[str]:
        """Every section of those that are buses in service."""
        for bus in buses:
            if bus in self.buses and bus not in self.isolated:
                yield from self._sections.get(bus, (bus,))

    def _split(self, nodes: list[Record], switches: list[Record], terminals: list[Record]) -> None:
        bus_of = {node.bus(0): node.bus(2) for node in nodes if node.number(3, "STATUS", 1)}
        closed = [(each.bus(0), each.bus(1)) for each in switches if each.number(5, "STATUS", 1)]
        closed = [pair for pair in closed if pair[0] in bus_of and pair[1] in bus_of]
        between = [pair for pair in closed if bus_of[pair[0]] != bus_of[pair[1]]]
        joined = DisjointSet(bus_of)
        for first, second in closed:
            if bus_of[first] == bus_of[second]:
                joined.merge(first, second)
        leader = {node: min(group, key=int) for group in joined.subsets() for node in group}
        attached = [terminal.bus(1) for terminal in terminals] + [node for pair in between for node in pair]
        equipment = Counter(leader[node] for node in attached if node in leader)
        names: dict[str, str] = {}
        for node in sorted(equipment, key=lambda node: (-equipment[node], int(node))):
            bus = bus_of[node]
            if bus not in self.isolated and (bus not in self._sections or equipment[node] > 1):
                names[node] = f"{bus}.{node}" if bus in self._sections else bus
                self._sections[bus].add(names[node])
        section = {node: names.get(first, "") for node, first in leader.items()}
        self.ties += [tie for first, second in between if all(tie := (section[first], section[second]))]
        for terminal in terminals:
            kind = terminal.text(2).upper()
            others = _OTHER_ENDS.get(kind, 0)
            buses = frozenset(terminal.bus(at) for at in (0, *range(3, 3 + others)))
            key = (terminal.bus(0), kind, buses, terminal.text(3 + others, "1"))
            self._terminals[key] = section.get(terminal.bus(1), "")
