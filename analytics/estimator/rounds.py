"""When a running node takes its next step, and with what. The caller brings the messages and the time.

The plant sets the pace. A step is *opened* by a reading of it, or by a neighbour's estimate of it. The node takes the
step once it has the readings of that step and the estimates of the one before, or else at a deadline.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimator.nodes import Node, Nodes
from reobserve.analytics.model.outputs import AHEAD

# No reading or estimate is larger, so that their products stay inside float64.
LARGEST = 1e100
# A sensor that has missed so many steps in a row is not waited for until it is heard again.
_MISSES = 3
# The wait for a neighbour then halves at each miss, up to this many. Were it to end at once, a node with a backlog
# would run through all of that before a neighbour whose messages were merely lost could be heard again.
_LAST_MISS = 20
# Up to so many steps of which nothing came are taken one by one. After more, the node joins in afresh.
_SHORT_GAP = 3
# A step that lies further ahead is believed only once a second one near it has come.
_FAR = 100
_MOST_STEPS, _MOST_NUMBERS = 10_000, 4_000_000


class Round(NamedTuple):
    """A node's estimate at a step, with the `readings` and the `neighbours` that it had to do without.

    A `fresh` one does not follow from the node's own last estimate: it has started, or its estimate overflowed.
    """

    step: int
    values: FloatArray
    readings: tuple[str, ...] = ()
    neighbours: tuple[str, ...] = ()
    fresh: bool = False


@dataclass
class _Slot:
    """What has come for a step: its readings and inputs, and the estimates of the step before."""

    opened: float = math.inf
    readings: dict[str, float | None] = field(default_factory=dict)
    estimates: dict[str, FloatArray] = field(default_factory=dict)


class Rounds:
    """One node's steps. It does not wait for the nodes in `offline`, and takes no reading of those in `distrusted`.

    `due` is when `advance` must be called, if no message comes first.
    """

    def __init__(self, design: Nodes, name: str, deadline: float) -> None:
        self.design, self.name, self.deadline, self.due = design, name, deadline, math.inf
        self.offline: set[str] = set()
        self.distrusted: set[str] = set()
        self._node: Node | None = design.node(name)
        self._coming: tuple[int, Nodes] | None = None
        self._slots: dict[int, _Slot] = {}
        self._next, self._finished, self._joined = 0, -math.inf, False
        self._own: FloatArray = design.operating_point
        self._inputs: dict[str, float | None] = {}
        self._unread, self._unheard = Counter[str](), Counter[str]()
        self._latest: dict[str, int] = {}
        self._behind = (-1, 0)

    @property
    def latest(self) -> Nodes:
        """The design that it runs, or is about to."""
        return self._coming[1] if self._coming else self.design

    def senders(self) -> tuple[set[str], set[str]]:
        """Whose readings and whose estimates it needs, now or with the coming design."""
        nodes = [each.node(self.name) for each in (self.design, self.latest) if self.name in each.sensors]
        inputs = {name.removesuffix(AHEAD) for node in nodes for name in node.design.inputs}
        return inputs.union(*(node.hears for node in nodes)), set().union(*(node.neighbours for node in nodes))

    def hand_over(self, design: Nodes, step: int) -> None:
        """Run another design from a step on. A node that has no part in it waits for one in which it has."""
        self._coming = step, design

    def reading(self, name: str, step: int, value: float | None, now: float) -> None:
        """Take a sensor's reading or an input's value. None says that there will be none."""
        inputs = self.design.inputs
        if name in inputs or name + AHEAD in inputs:
            # The input `u+1` is the value of `u` at the step on which it acts. Any other acts on the step after.
            for key, acts in ((name, step + 1), (name + AHEAD, step)):
                self._unread.pop(key, None)
                if value is not None:
                    (self._slot(acts).readings if acts >= self._next else self._inputs)[key] = value
            return
        self._unread.pop(name, None)
        if step >= self._next or self._restarted(step, now):
            slot = self._slot(step)
            slot.readings[name], slot.opened = value, min(slot.opened, now)

    def estimate(self, name: str, step: int, values: FloatArray, now: float) -> None:
        """Take a neighbour's estimate."""
        self._unheard.pop(name, None)
        self._latest[name] = step
        if step >= self._next:
            slot = self._slot(step)
            slot.opened = min(slot.opened, now)
        if step + 1 >= self._next:
            self._slot(step + 1).estimates[name] = values

    def advance(self, now: float, drained: bool = True) -> Iterator[Round]:
        """Take every step that can be taken. No deadline passes until all that has arrived is `drained` into here."""
        clock = now if drained else -math.inf
        while True:
            self.due = math.inf
            if self._coming and (self._next >= self._coming[0] or not (self._joined and self._node)):
                self._switch(self._coming[1])
            slot, node = self._slots.get(self._next), self._node
            if node is None:
                return self._slots.clear()
            if slot and slot.opened < math.inf and (self._joined or self._next == 0):
                self.due = self._ready_at(node, slot)
                if self.due > clock:
                    return None
                yield self._step(node, now)
            elif len(self._slots) == bool(slot):
                return None
            elif self._joined:
                if not self._cross_gap(clock):
                    return None
            elif first := self._join(node, clock, now):
                yield first
            else:
                return None

    def _slot(self, step: int) -> _Slot:
        if step in self._slots:
            return self._slots[step]
        slot = self._slots[step] = _Slot()
        if len(self._slots) > min(_MOST_STEPS, max(_FAR, _MOST_NUMBERS // len(self._own) // (len(self._latest) + 1))):
            del self._slots[max(self._slots)]
        return slot

    def _restarted(self, step: int, now: float) -> bool:
        """Whether the plant counts from an earlier step again: old steps come in order, and no new one has."""
        last, count = self._behind
        self._behind = step, count + (step > last) if last <= step <= last + _SHORT_GAP else 1
        if self._behind[1] < _MISSES or now < self._finished + 2 * self.deadline:
            return False
        self._slots.clear()
        self._next, self._joined, self._own, self._behind = step, False, self.design.operating_point, (-1, 0)
        return True

    def _switch(self, design: Nodes) -> None:
        if design.states != self.design.states or self._node is None:
            self._own, self._joined = design.operating_point, False
        self.design, self._coming = design, None
        self._node = design.node(self.name) if self.name in design.sensors else None

    def _awaited(self, node: Node, slot: _Slot) -> list[str]:
        return [
            name
            for name in node.neighbours
            if name not in slot.estimates and name not in self.offline and self._unheard.get(name, 0) < _LAST_MISS
        ]

    def _ready_at(self, node: Node, slot: _Slot) -> float:
        ready = -math.inf
        for name in self._awaited(node, slot) if self._next else ():
            # A neighbour may have been held up as this node was. One that has sent a later step was not.
            since = max(slot.opened, self._finished) if self._latest.get(name, -1) < self._next else slot.opened
            ready = max(ready, since + self.deadline / 2 ** max(self._unheard.get(name, 0) - _MISSES, 0))
        inputs = self.design.inputs if self._next else [name for name in self.design.inputs if name.endswith(AHEAD)]
        for name in (*node.hears, *inputs):
            if name not in slot.readings and name not in self.distrusted and self._unread.get(name, 0) < _MISSES:
                return max(ready, slot.opened + self.deadline)
        return ready

    def _step(self, node: Node, now: float) -> Round:
        step, slot, design = self._next, self._slots.pop(self._next), self.design
        readings = {name: value for name, value in slot.readings.items() if name not in self.distrusted}
        estimates = self._fitting(node, slot) if step else dict.fromkeys(node.neighbours, self._own)
        unread = [name for name in node.hears if readings.get(name) is None]
        unheard = [name for name in node.neighbours if name not in estimates]
        if design.inputs:
            self._unread.update(name for name in design.inputs if name not in readings)
            self._inputs.update((name, readings[name]) for name in design.inputs if name in readings)
        for name in unread:
            self._unread[name] += name not in slot.readings
        for name in unheard:
            self._unheard[name] += 1
        values = node.step(estimates | {self.name: self._own}, self._inputs | readings)
        overflowed = not math.hypot(*values.tolist()) < LARGEST
        self._own = design.operating_point if overflowed else values
        self._next, self._finished, self._joined, self._behind = step + 1, now, True, (-1, 0)
        return Round(step, self._own, tuple(unread), tuple(unheard), overflowed)

    def _fitting(self, node: Node, slot: _Slot) -> dict[str, FloatArray]:
        """The neighbours' estimates, but for those of a design with other states."""
        return {key: own for key, own in slot.estimates.items() if key in node.weights and len(own) == len(self._own)}

    def _opened(self) -> list[int]:
        """The steps that the plant is believed to have reached, in order."""
        steps = sorted(step for step, slot in self._slots.items() if slot.opened < math.inf)
        for at, step in enumerate(steps):
            if step - self._next <= _FAR or (at + 1 < len(steps) and steps[at + 1] - step <= _SHORT_GAP):
                return steps[at:]
        return []

    def _cross_gap(self, clock: float) -> bool:
        """Go on, if nothing of the next step has come and a later one has waited until the deadline."""
        if not (steps := self._opened()):
            return False
        since, gap = self._slots[steps[0]].opened, steps[0] - self._next
        self.due = since + self.deadline
        if self.due > clock:
            return False
        if gap <= _SHORT_GAP:
            self._slots.setdefault(self._next, _Slot()).opened = since
            return True
        point = self.design.operating_point
        with np.errstate(over="ignore", invalid="ignore"):
            ahead = np.linalg.matrix_power(self.design.A, gap) @ (self._own - point)
        self._own, self._joined = point + ahead if np.abs(ahead).max() < LARGEST else point, False
        self._skip_to(steps[0])
        return True

    def _join(self, node: Node, clock: float, now: float) -> Round | None:
        """Start in the middle of a run: from the neighbours' estimates, or if none come from the node's own guess."""
        if not (steps := self._opened()):
            return None
        since, step = self._slots[steps[0]].opened, steps[0]
        known = [at for at, slot in self._slots.items() if 0 <= at - step <= _FAR and self._fitting(node, slot)]
        # The neighbours may themselves be waiting for this node, until their deadline.
        self.due = since + 2 * self.deadline
        if known:
            slot = self._slots[step := min(known)]
            self.due = since + self.deadline if self._awaited(node, slot) else -math.inf
        if self.due > clock:
            return None
        self._skip_to(step)
        self._own = node.mixed(self._fitting(node, self._slots[step]) or {self.name: self._own})
        self._joined, self._finished = True, now
        return Round(step - 1, self._own, fresh=True)

    def _skip_to(self, step: int) -> None:
        for old in sorted(at for at in self._slots if at < step):
            values = self._slots.pop(old).readings
            self._inputs.update((name, values[name]) for name in self.design.inputs if name in values)
        self._next = step
