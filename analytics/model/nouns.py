"""The user's own words for states and sensors: junctions and analysers in water, buses and PMUs on a grid.

A reader sets `System.domain` to a key of `DOMAINS`. With no domain, answers speak of states and sensors.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from reobserve.analytics.model.names import counted, find, listed, plural

if TYPE_CHECKING:
    from reobserve.analytics.model.system import System


@dataclass(frozen=True)
class Nouns:
    """The words of one domain. Its methods take the names of states.

    A state whose description is one of the `kinds` is counted as that. States whose names match `place`, such as a
    bus's angle and frequency, go by what the pattern's group catches, and count once. `hop` is what a delay of 1
    crosses. `others` are the words for states of other sorts, each known by its own `place`.
    """

    state: str = "state"
    sensor: str = "sensor"
    article: str = "a"
    kinds: tuple[str, ...] = ()
    place: str = ""
    hop: str = ""
    others: tuple[Nouns, ...] = ()
    system: System | None = None

    def at(self, state: str) -> Nouns:
        """The words for one state and a sensor on it."""
        return next((other for other in self.others if re.fullmatch(other.place, state)), self)

    @property
    def a_sensor(self) -> str:
        """`a sensor`, `an analyser`."""
        return f"{self.article} {self.sensor}"

    @property
    def title(self) -> str:
        """`Sensor`, `Analyser`, `PMU`, to start a sentence or head a column."""
        return self.sensor[0].upper() + self.sensor[1:]

    @property
    def heading(self) -> str:
        """The heading of a column of `name`s."""
        return "State" if self.state == "state" else "Where"

    @property
    def states(self) -> str:
        """`states`, `buses`."""
        return plural(self.state)

    @property
    def size(self) -> str:
        """The system's size: `10 states, 16 edges and 3 sensors`, `118 buses and 32 PMUs`."""
        assert self.system is not None
        states, sensors = self.system.states, self.sensors(len(self.system.sensors))
        if self.system.domain not in DOMAINS:
            return listed([self.count(states), counted(self.system.A.nnz, "edge"), sensors])
        if not self.place:
            return f"{self.count(states)}, with {sensors}"
        places = {self._place(state) for state in states if self._place(state) != state}
        return f"{counted(len(places), self.state)} and {sensors}"

    def sensors(self, count: int) -> str:
        """`3 PMUs`."""
        return counted(count, self.sensor)

    def places(self, states: Sequence[str]) -> Sequence[str]:
        """The names that the user knows, each once: `12` for `angle_12` and `frequency_12`."""
        return tuple(dict.fromkeys(map(self._place, states))) if self.place else states

    def name(self, state: str) -> str:
        """One state in a table: `x1`, `junction n1`, `bus 12` for its angle, and `bus 12 (frequency)`."""
        place = self.at(state).listed([state])
        return place + " (frequency)" * (place != state and state.startswith("frequency_"))

    def count(self, states: Sequence[str], adjective: str = "") -> str:
        """`24 states`, `3 buses (4 states)`, `18 junctions and 1 tank`."""
        found = Counter(map(self._kind, states)) if self.kinds else Counter[str]()
        counts = {kind: found[kind] for kind in self.kinds if found[kind]}
        if not counts or (found[self.state] and self.state not in self.kinds):
            counts = {self.state: len(self.places(states))}
        words = listed([counted(count, f"{adjective} {kind}".lstrip()) for kind, count in counts.items()])
        return words if sum(counts.values()) == len(states) else f"{words} ({len(states):,} states)"

    def listed(self, states: Sequence[str], most: int = 6) -> str:
        """`x1 and x2`, `bus 12`, `buses 2, 7 and 117`."""
        places = self.places(states)
        if not (self.place and states) or any(self._place(state) == state for state in states):
            return listed(states, most)
        return f"{self.state if len(places) == 1 else self.states} {listed(places, most)}"

    def subject(self, states: Sequence[str], one: str, many: str) -> str:
        """The start of a sentence, with the verb that agrees: `x1 has`, `Buses 2 and 7 have`."""
        names = self.listed(states)
        names = names if names == listed(states) else names[0].upper() + names[1:]
        return f"{names} {one if len(self.places(states)) == 1 else many}"

    def of_all(self, states: Sequence[str]) -> str:
        """`44 of 785 nodes`."""
        if self.system and self.system.domain == "grid":
            return self.count(states)
        every = self.system.states if self.system else states
        every = [state for state in every if self._place(state) != state] or every if self.place else every
        return f"{len(self.places(states)):,} of {counted(len(self.places(every)), self.state)}"

    def _place(self, state: str) -> str:
        found = re.fullmatch(self.place, state)
        return found[1] if found else state

    def _kind(self, state: str) -> str:
        at = find(self.system.states, state) if self.system else None
        kind = self.system.attributes.description[at] if self.system and at is not None else ""
        return kind if kind in self.kinds else self.state


DOMAINS = {
    "water quality": Nouns("node", "analyser", "an", kinds=("junction", "tank", "reservoir")),
    "hydraulics": Nouns(
        "junction",
        "gauge",
        place=r"pressure_(.+)",
        others=(Nouns("link", "flow meter", place=r"flow_(.+)"), Nouns("tank", "level gauge", place=r"level_(.+)")),
    ),
    "grid dynamics": Nouns("bus", "PMU", place=r"(?:angle|frequency)_(.+)", hop="branch"),
    "grid": Nouns("flow", "meter", kinds=("flow", "injection", "angle")),
}


def nouns(system: System | None) -> Nouns:
    """The words for a system. A domain that is not known gets the plain ones."""
    words = replace(DOMAINS.get((system and system.domain) or "", Nouns()), system=system)
    return replace(words, sensor="PMU") if system and system.domain == "grid" and system.meters == "pmu" else words


def speaks_of_network(system: System) -> bool:
    """Whether answers bring up hubs and links unasked. In a domain, they do so only if the user gave the links."""
    network = system.network
    return system.domain not in DOMAINS or (network.W is not None and "links" not in network.designed)
