"""What a failure has cost: the coverage now, against that before it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from reobserve.analytics.arrays import NO_STATES, BoolArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.model.system import System

# Up to so many replaced sensors, each is asked whether it alone would cover a state that is still lost.
_MOST_ASKED = 20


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
    return ~(system.sensors.working | system.sensors.replaced)


@dataclass(frozen=True, eq=False)
class Loss:
    """Coverage now, against what it was before: with the `missing` sensors working.

    `allowed` marks the states that advice may send anyone to, where the question rules some out.
    """

    now: Coverage
    missing: BoolArray
    allowed: BoolArray | None = None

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
    def reopened(self) -> Loss:
        """The loss with the replaced sensors missing too, except those whose loss an operator has accepted."""
        sensors = self.now.system.sensors
        missing = self.missing | (sensors.replaced & ~sensors.loss_accepted)
        return Loss(self.now, missing, self.allowed) if (missing != self.missing).any() else self

    @cached_property
    def still_lost(self) -> IntArray:
        """The blind spots that a replaced sensor covered, and that its replacement does not."""
        spots = self.blind_spots
        return spots[self.reopened.before.covered[spots]] if len(spots) and self.reopened is not self else NO_STATES

    @cached_property
    def partly_replaced(self) -> IntArray:
        """The replaced sensors that would cover some of `still_lost`. All of them, if none would alone."""
        replaced, working = indices(self.reopened.missing & ~self.missing), self.before.working
        if not len(self.still_lost) or not 1 < len(replaced) <= _MOST_ASKED:
            return replaced if len(self.still_lost) else NO_STATES
        mended = (self.now.heard_by(working | marked(len(working), one)) for one in replaced[:, None])
        helping = replaced[[bool(each.covered[self.still_lost].any()) for each in mended]]
        return helping if len(helping) else replaced

    @cached_property
    def whole(self) -> bool:
        """Whether winning back the loss is the same as making the system observable."""
        return self.now.plain and (self.now.diagnosis.observable or self.before.diagnosis.observable)
