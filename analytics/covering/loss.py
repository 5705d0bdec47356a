"""What a failure has cost: the coverage now, against that before it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from reobserve.analytics.arrays import NO_STATES, BoolArray, IntArray, indices
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import System


class KindKeys:
    """A result that has the JSON keys of its kind of model as attributes too."""

    @property
    def _kind_keys(self) -> dict[str, Any]:
        return {}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or hasattr(type(self), name) or name not in self._kind_keys:
                return object.__getattribute__(self, name)
            return self._kind_keys[name]


def unreplaced(system: System) -> BoolArray:
    """Mark the sensors that are down and that no later sensor stands in for."""
    sensors = system.sensors
    down = ~sensors.working
    replaced = set(filter(None, sensors.replaces)) if down.any() else set()
    down[down] = [name not in replaced for name in pick(sensors.names, indices(down))]
    return down


@dataclass(frozen=True, eq=False)
class Loss:
    """Coverage now, against what it was before: with the `missing` sensors working."""

    now: Coverage
    missing: BoolArray

    @classmethod
    def of(cls, now: Coverage) -> Loss:
        """What the unreplaced down sensors have cost."""
        return cls(now, unreplaced(now.system))

    @cached_property
    def before(self) -> Coverage:
        """What was covered."""
        return self.now.heard_by(self.now.working | self.missing) if self.missing.any() else self.now

    @cached_property
    def newly_lost(self) -> IntArray:
        """The states that matter, were covered and are not now."""
        gaps = self.now.gaps
        return gaps[self.before.covered[gaps]] if len(gaps) and self.missing.any() else NO_STATES

    @cached_property
    def blind_spots(self) -> IntArray:
        """The states that matter, and were not covered before either."""
        return self.before.gaps if len(self.now.gaps) else NO_STATES

    @cached_property
    def whole(self) -> bool:
        """Whether winning back the loss is the same as making the system observable."""
        return self.now.plain and (self.now.diagnosis.observable or self.before.diagnosis.observable)
