"""Where a grid can be metered: its buses, and its branches by their ends and circuits."""

import difflib
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import listed, name_key, suggestion
from reobserve.ingest.formats.naming import distinct
from reobserve.ingest.formats.power.grid import Grid, tie_groups
from reobserve.ingest.tabular.cells import unguarded, whole


class Sites:
    """The buses, followed by the star points of three-winding transformers, and the branches that carry a flow.

    Buses that closed switches tie have one angle, that of their `leader`. Each keeps an injection of its own if it
    `injects`, since a meter there reads only its part.
    """

    def __init__(self, grid: Grid) -> None:
        """Each winding of a three-winding transformer becomes a branch to its star point."""
        self.grid, stars = grid, grid.stars
        named = ("_".join(["star", *(grid.buses[bus] for bus in star.buses)]) + _suffix(star.circuit) for star in stars)
        self.buses = grid.buses + distinct(list(named))
        self.injects, self.loads = np.pad(grid.injects, (0, len(stars))), np.pad(grid.loads, (0, len(stars)))
        legs = [(bus, len(grid.buses) + at) for at, star in enumerate(stars) for bus in star.buses]
        starts, ends = np.hstack([[grid.starts, grid.ends], np.reshape(legs, (-1, 2)).T]).astype(np.int32)
        # A winding of no reactance still carries a flow that can be metered.
        reactances = np.append(grid.reactances, [x or 1e-6 for star in stars for x in star.reactances])
        circuits, shifts = grid.circuits + ["1"] * len(legs), np.pad(grid.shifts, (0, len(legs)))
        self.leader = tie_groups(len(self.buses), starts, ends, reactances)
        kept = np.flatnonzero(self.leader[starts] != self.leader[ends])
        self.starts, self.ends, self.reactances, self.shifts = starts[kept], ends[kept], reactances[kept], shifts[kept]
        self.circuits = [circuits[at] for at in kept]
        rows = zip(self.starts.tolist(), self.ends.tolist(), map(_suffix, self.circuits), strict=True)
        self.flows = distinct([f"flow_{self.buses[start]}_{self.buses[end]}{suffix}" for start, end, suffix in rows])

    @cached_property
    def has_injection(self) -> BoolArray:
        """The buses with a state for their injection: those that inject, and the leader of a group where none does."""
        fed = np.bincount(self.leader, self.injects, len(self.buses)) > 0
        return np.asarray(self.injects | ((self.leader == np.arange(len(self.buses))) & ~fed))

    def bus(self, cell: str) -> int:
        """The position of the bus that a cell names."""
        for name in (unguarded(cell), cell, whole(cell)):
            if name in self._position:
                return self._position[name]
        if any(whole(cell) in pair for pair in self._idle):
            raise InputError(f"bus {whole(cell)} is out of service. Remove the row, or put the bus in service.")
        known = sorted(self.grid.buses, key=name_key)
        raise InputError(f"bus {unguarded(cell)!r} is not in the grid.{suggestion(unguarded(cell), known)}")

    def angle(self, bus: int) -> str:
        """The state that is a bus's angle."""
        return f"angle_{self.buses[self.leader[bus]]}"

    def injection(self, bus: int) -> str:
        """The state that is a bus's injection."""
        if not self.has_injection[bus]:
            others = [self.buses[at] for at in np.flatnonzero(self.has_injection & (self.leader == self.leader[bus]))]
            raise InputError(
                f"bus {self.buses[bus]} has no load or generator, and closed switches tie it to {listed(others)}. "
                "Name the bus whose injection the meter reads."
            )
        return f"injection_{self.buses[bus]}"

    def flows_at(self, bus: int) -> Iterator[tuple[str, int]]:
        """The flows at a bus and at those tied to it, each with the sign that makes it leave the bus."""
        return ((self.flows[branch], sign) for branch, sign in self._at[self.leader[bus]])

    def couplings(self, bus: int) -> Iterator[tuple[int, str, int, float]]:
        """For each branch at a bus: the far bus's leader, the flow, its sign away from here, and its MW a degree."""
        for branch, sign in self._at[self.leader[bus]]:
            far, gain = (self.ends if sign > 0 else self.starts)[branch], self.grid.base / self.reactances[branch]
            yield int(self.leader[far]), self.flows[branch], sign, float(np.radians(gain))

    def flow(self, bus: int, to: int, circuit: str) -> tuple[str, int]:
        """The flow from one bus towards another, and its sign. Without a circuit there must be only one."""
        start, end = self.buses[bus], self.buses[to]
        found = {(name, branch, sign) for far, name, branch, sign in self._ways(bus) if far == to}
        # A list made for whole buses may name any of those that are tied together.
        tied = [way for way in self._ways(bus, tied=True) if self.leader[way[0]] == self.leader[to]]
        idle = self._idle.get(frozenset((start, end)), [])
        found = found if found or idle else {way[1:] for way in tied}
        names = sorted([name for name, _, _ in found] + idle, key=name_key)
        matching = [(branch, sign) for name, branch, sign in found if circuit.casefold() in ("", name.casefold())]
        if len(matching) == 1 and (circuit or not idle):
            return self.flows[matching[0][0]], matching[0][1]
        if matching:
            way_out = "Give the `circuit`" if len(set(names)) > 1 and not circuit else "Give the `state` instead"
            flows = listed(sorted(self.flows[branch] for branch, _ in matching))
            raise InputError(f"buses {start} and {end} are joined by circuits {listed(names)}. {way_out}: {flows}.")
        if circuit.casefold() in ("", *map(str.casefold, idle)) and idle:
            which = f"circuit {circuit} of " * bool(circuit)
            other = f" Circuit {min(found)[0]} is in service." if found else ""
            raise InputError(f"{which}branch {start}–{end} is out of service, so its meter reads nothing.{other}")
        if names:
            raise InputError(f"branch {start}–{end} has no circuit {circuit!r}. It has {listed(names)}.")
        if self.leader[bus] == self.leader[to]:
            raise InputError(f"buses {start} and {end} are one bus of the model, with no flow between them.")
        raise InputError(f"no branch joins buses {start} and {end}.{self._nearest(bus, to)}")

    def _nearest(self, bus: int, to: int) -> str:
        pairs = [(bus, way[0]) for way in self._ways(bus)] + [(way[0], to) for way in self._ways(to)]
        names = [f"{self.buses[start]}–{self.buses[end]}" for start, end in pairs]
        near = difflib.get_close_matches(f"{self.buses[bus]}–{self.buses[to]}", names, n=1, cutoff=0)
        own = sorted({self.buses[way[0]] for way in self._ways(bus)}, key=name_key)
        return "".join(f" Did you mean {name}?" for name in near) + (
            f" Bus {self.buses[bus]} has branches to {listed(own)}." * bool(own)
        )

    def _ways(self, bus: int, *, tied: bool = False) -> Iterator[tuple[int, str, int, int]]:
        """The far bus, circuit, branch and sign of each way out of a bus. A winding leads to the other windings."""
        for branch, sign in self._at[self.leader[bus]]:
            near, far = (int(self.starts[branch]), int(self.ends[branch]))[::sign]
            if near == bus or tied:
                if far < len(self.grid.buses):
                    yield far, self.circuits[branch], branch, sign
                else:
                    star = self.grid.stars[far - len(self.grid.buses)]
                    yield from ((other, star.circuit or "1", branch, sign) for other in star.buses if other != near)

    @cached_property
    def _position(self) -> dict[str, int]:
        return {bus: at for at, bus in enumerate(self.grid.buses)}

    @cached_property
    def _at(self) -> dict[int, list[tuple[int, int]]]:
        found = defaultdict(list)
        for sign, side in ((1, self.starts), (-1, self.ends)):
            for branch, bus in enumerate(self.leader[side].tolist()):
                found[bus].append((branch, sign))
        return found

    @cached_property
    def _idle(self) -> dict[frozenset[str], list[str]]:
        found: dict[frozenset[str], list[str]] = {}
        for start, end, circuit in self.grid.idle:
            found.setdefault(frozenset((start, end)), []).append(circuit)
        return found


def _suffix(circuit: str) -> str:
    return "" if circuit in ("", "1") else f"_{circuit}"
