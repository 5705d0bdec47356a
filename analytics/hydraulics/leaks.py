"""What a failure does to the smallest leak that shows, in figures and in words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.hydraulics import uncertainty
from reobserve.analytics.hydraulics.detection import BURST
from reobserve.analytics.hydraulics.response import place_of
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.units import FLOW_UNITS, unit_key

if TYPE_CHECKING:
    from reobserve.analytics.covering.loss import Loss
    from reobserve.analytics.hydraulics.coverage import LeakCoverage

# A leak that grows by less than this share is not said to have changed.
NOTICEABLE = 0.01
_MOST_STAND_INS, _UP_TO = 3, "a leak of up to "


@dataclass(frozen=True, eq=False)
class LeakReport:
    """The smallest leak that shows at each of the `junctions`, in L/s, with the missing sensors and without."""

    loss: Loss

    @property
    def coverage(self) -> LeakCoverage:
        """What the working sensors cover."""
        return cast("LeakCoverage", self.loss.now)

    @property
    def before(self) -> FloatArray:
        """With the missing sensors. Infinity where no leak shows."""
        return cast("LeakCoverage", self.loss.before).leaks

    @property
    def now(self) -> FloatArray:
        """Without them."""
        return self.coverage.leaks

    @cached_property
    def worst(self) -> IntArray:
        """The positions of the junctions that matter at which it grew, those with the largest ratio first."""
        hit = _hardest_hit(self.before, self.now)
        return hit[self._matters[hit]]

    def rows(self, positions: IntArray) -> list[dict[str, Any]]:
        """Entries of `leaks` in JSON."""
        figures = ([value if value < np.inf else None for value in each[positions].tolist()] for each in self._both)
        return [
            {"junction": name, "before": before, "now": now}
            for name, before, now in zip(self.names(positions), *figures, strict=True)
        ]

    @cached_property
    def stand_ins(self) -> list[dict[str, Any]]:
        """How well the working sensors tell each missing one's reading, in its unit. That includes its own `noise`."""
        system, missing = self.coverage.system, indices(self.loss.missing)
        noise = uncertainty.sensor_noises(system)[missing]
        deviation = np.sqrt(self.coverage.detector.reading_variances(system.H[missing]) + noise**2)
        names, units = (pick(each, missing) for each in (system.sensors.names, system.sensors.unit))
        columns = {"sensor": names, "deviation": deviation.tolist(), "noise": noise.tolist(), "unit": units}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def sentences(self, added: IntArray = NO_STATES, remedy: str = "") -> tuple[str, ...]:
        """The junction that is hit hardest and what the `remedy` on `added` leaves there, and then the stand-ins."""
        if not self.loss.missing.any():
            leaks = self.now[self._matters]
            if not np.isfinite(leaks).any():
                return ("No leak would show at any junction.",)
            worst = self.names(indices(self._matters)[[leaks.argmax()]])[0]
            median = _hiding(float(np.sort(leaks)[len(leaks) // 2]))
            return (f"At the median junction {median} can hide, and at {worst} {_hiding(leaks.max())}.",)
        harm = f"At no junction is the smallest leak that shows more than {NOTICEABLE:.0%} larger."
        for at in self.worst[:1].tolist():
            name, size = self.names(self.worst[:1])[0], _hiding(self.now[at])
            harm = f"At {name} {size} can now hide, against {litres(self.before[at])} before."
            if len(added):
                after = _hiding(self.coverage.with_sensors(added).leaks[at])
                harm += f" {remedy} leaves {after.removeprefix(_UP_TO)}."
        told = (
            f"The others tell the reading of {each['sensor']} to ±{each['deviation']:.3g} {each['unit']}".rstrip()
            + f", against its own noise of ±{each['noise']:.3g}."
            for each in self.stand_ins[:_MOST_STAND_INS]
        )
        return (harm, *told)

    @property
    def _both(self) -> tuple[FloatArray, FloatArray]:
        return self.before, self.now

    @cached_property
    def _matters(self) -> BoolArray:
        return self.coverage.priority[self.coverage.junctions] > 0

    def names(self, positions: IntArray) -> list[str]:
        """The junctions at these positions."""
        return list(map(place_of, pick(self.coverage.system.states, self.coverage.junctions[positions])))


def _hardest_hit(before: FloatArray, now: FloatArray) -> IntArray:
    """Where no leak shows now, the largest that is given stands in, so that one just past it does not come first."""
    hit = indices(now > before * (1 + NOTICEABLE))
    ratio = np.minimum(now[hit], now[now < np.inf].max(initial=BURST)) / before[hit]
    return hit[np.argsort(-np.round(ratio, 6), kind="stable")]


def _hiding(leak: float) -> str:
    return f"{_UP_TO}{litres(leak)}" if leak < np.inf else "a leak of any size"


def litres(leak: float | None) -> str:
    """`2.61 L/s`, or words where no leak shows. A bare `none` would read as an all-clear."""
    return "none would show" if leak is None or leak == np.inf else f"{float(f'{leak:.3g}'):,g} L/s"


def listed_leaks(answer: Mapping[str, Any]) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """From the JSON of `accuracy`, a table of the junctions at which the leak grew or, with none, of the worst."""
    rows = [(row["junction"], row["before"] or np.inf, row["now"] or np.inf) for row in answer["leaks"]]
    if hit := [rows[at] for at in _hardest_hit(*np.array([row[1:] for row in rows]).T)]:
        return ("Junction", "Smallest leak before", "Now"), [(name, *map(litres, sizes)) for name, *sizes in hit]
    rows.sort(key=lambda row: -row[2])
    return ("Junction", "Smallest leak that shows"), [(name, litres(now)) for name, _, now in rows]


def leak_assumed(now: LeakCoverage) -> str:
    """The leak that must show, also in the flow meters' unit, and a size to try where few junctions show it."""
    system = now.system
    units = (unit for unit in system.sensors.unit if FLOW_UNITS.get(unit_key(unit), 1) != 1)
    own = next((f" ({float(f'{now.leak / FLOW_UNITS[unit_key(unit)]:.3g}'):,g} {unit})" for unit in units), "")
    is_usual = not system.leak and uncertainty.total_demand(system) > 0
    whence = f", {uncertainty.LEAK_SHARE:.0%} of the mean demand," * is_usual
    leaks = np.sort(now.leaks[now.priority[now.junctions] > 0])
    median = leaks[len(leaks) // 2] if len(leaks) else np.inf
    hint = f": half of the junctions show {litres(median)}" * bool(now.leak < median < np.inf)
    return f"A leak of {litres(now.leak)}{own}{whence} must show at three deviations. --leak sets the size{hint}."


def why_hidden(now: LeakCoverage, states: IntArray) -> str:
    """Where a leak of the size that counts would not show, the worst first, and how large one can be there."""
    leaks = now.leaks[np.searchsorted(now.junctions, states)]
    worst = pick(now.system.states, states[np.argsort(-leaks, kind="stable")[:7]])
    places = listed(list(map(place_of, worst)), total=len(states))
    finite = leaks[leaks < np.inf]
    detail = f"One of up to {litres(finite.max())} can hide there." if len(finite) == len(leaks) else ""
    if not detail:
        detail = f"None would at {len(leaks) - len(finite):,} of them." if len(finite) else "Nor would a larger one."
    return f"A leak of {litres(now.leak)} would not show at {places}. {detail}"
