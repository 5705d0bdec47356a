"""The verdicts on a system and the class of each sensor."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.diagnosis import Diagnosis
from reobserve.analytics.covering.loss import KindKeys, Loss
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import find, locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.structure.network import hubs_and_weights, network_health, with_network


@dataclass(frozen=True)
class SensorClass:
    """α: a hub, which sends its measurement to every node. β: it reads a parent SCC. Critical: its loss alone hurts."""

    name: str
    status: str
    alpha: bool
    beta: bool
    critical: bool
    states: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Verdict(KindKeys):
    """Whether a system is observable, and if not, where and why. `system` has its network designed."""

    system: System
    observable: bool
    network_problems: tuple[str, ...]
    _loss: Loss = field(repr=False)

    @property
    def _diagnosis(self) -> Diagnosis:
        return self._loss.now.diagnosis

    @property
    def detectable(self) -> bool | None:
        """Whether the working sensors see every lasting mode, with the system's own weights. See `unchecked`."""
        return self._loss.now.modes.detectable

    @property
    def unchecked(self) -> str | None:
        """Why `detectable` is None."""
        return self._loss.now.modes.unchecked

    @property
    def incident(self) -> bool:
        """Whether something is newly lost or the system is not detectable. Old blind spots are no incident."""
        return len(self._loss.newly_lost) > 0 or self.detectable is False

    @cached_property
    def newly_lost(self) -> tuple[str, ...]:
        """The states of some priority that were covered while the unreplaced down sensors worked, and are not now."""
        return pick(self.system.states, self._loss.newly_lost)

    @cached_property
    def blind_spots(self) -> tuple[str, ...]:
        """The states of some priority that were not covered then either."""
        return pick(self.system.states, self._loss.blind_spots)

    @cached_property
    def still_lost(self) -> tuple[str, ...]:
        """The blind spots that a partial substitute left, until a sensor covers them or the loss is accepted."""
        return pick(self.system.states, self._loss.still_lost)

    @cached_property
    def partly_replaced(self) -> tuple[str, ...]:
        """The down sensors that covered what is `still_lost`."""
        return pick(self.system.sensors.names, self._loss.partly_replaced)

    @property
    def distributed_observable(self) -> bool:
        """Whether (W ⊗ A, D_H) is generically observable, so that every node can estimate the whole state."""
        return self.observable and not self.network_problems

    @property
    def down(self) -> tuple[str, ...]:
        """The sensors that are failed or offline."""
        return pick(self.system.sensors.names, indices(~self.system.sensors.working))

    @property
    def lost_count(self) -> int:
        """How many states are lost."""
        return len(self._diagnosis.lost)

    @cached_property
    def lost_states(self) -> tuple[str, ...]:
        """The states that cannot be estimated: those that are unreached, rank-deficient or confounded."""
        return pick(self.system.states, self._diagnosis.lost)

    @cached_property
    def unreached(self) -> tuple[str, ...]:
        """The states with no path to a working sensor."""
        return pick(self.system.states, self._diagnosis.causes[0])

    @cached_property
    def rank_deficient(self) -> tuple[str, ...]:
        """The states that act through too few others to be told apart."""
        return pick(self.system.states, self._diagnosis.causes[1])

    @cached_property
    def confounded(self) -> tuple[str, ...]:
        """The other lost states. What they do reaches the sensors only mixed with what other lost states do."""
        return pick(self.system.states, self._diagnosis.causes[2])

    @property
    def lost_complete(self) -> bool:
        """False where the system is too large to look for confounded states."""
        return self._diagnosis.complete()

    @property
    def rank_deficit(self) -> int:
        """How far the working sensors fall short of full rank."""
        return self._diagnosis.shortfall[0]

    @property
    def unread_parent_sccs(self) -> int:
        """How many parent SCCs no working sensor reads."""
        return self._diagnosis.shortfall[1]

    def site(self, state: str) -> tuple[str, ...]:
        """The states that share a state's site, such as a bus's angle and frequency. Forbid them all to rule it out."""
        site = self._loss.now.site
        return pick(self.system.states, indices(site == site[locate(self.system.states, state, "state")[0]]))

    def to_dict(self) -> dict[str, Any]:
        """The keys that `analyze --json` and `recover --json` share."""
        return {
            "system": self.system.name,
            "observable": self.observable,
            "distributed_observable": self.distributed_observable,
            "network_problems": list(self.network_problems),
            "down": list(self.down),
            "lost_states": list(self.lost_states),
            "unreached": list(self.unreached),
            "rank_deficient": list(self.rank_deficient),
            "confounded": list(self.confounded),
            "lost_complete": self.lost_complete,
            "newly_lost": list(self.newly_lost),
            "blind_spots": list(self.blind_spots),
            "still_lost": list(self.still_lost),
            "partly_replaced": list(self.partly_replaced),
            "detectable": self.detectable,
            "unchecked": self.unchecked,
            "rank_deficit": self.rank_deficit,
            "unread_parent_sccs": self.unread_parent_sccs,
        }


@dataclass(frozen=True, eq=False)
class Analysis(Verdict):
    """A verdict with the counts of the digraph and the classes of the sensors.

    `spare` names the replacements that can all be taken out, now that the sensors they stood in for work again.
    """

    states: int
    edges: int
    unmatched: int
    sccs: int
    parent_sccs: int
    minimum_sensors: int
    critical: tuple[str, ...]
    spare: tuple[str, ...]

    @property
    def coverage(self) -> float:
        """The covered share of all priority, from 0 to 1."""
        return self._loss.now.share

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What had to be assumed when the model was read."""
        return self._loss.now.assumptions

    @cached_property
    def essential(self) -> tuple[str, ...]:
        """The devices whose failure alone would uncover a state of some priority."""
        return pick(self.system.sensors.devices, indices(self._loss.now.essential))

    @cached_property
    def sensors(self) -> tuple[SensorClass, ...]:
        """Every sensor's class, in name order."""
        sensors = self.system.sensors
        columns = (sensors.status, hubs_and_weights(self.system)[0], self._diagnosis.beta, self._loss.now.critical)
        read = pick(self.system.states, sensors.H.indices)
        reads = (read[start:end] for start, end in pairwise(sensors.H.indptr.tolist()))
        return tuple(map(SensorClass, sensors.names, *(column.tolist() for column in columns), reads))

    @property
    def unmatched_states(self) -> tuple[str, ...]:
        """The states that one maximum matching of A leaves free. Only their number is the same for every matching."""
        return pick(self.system.states, self._diagnosis.unmatched)

    @cached_property
    def parent_components(self) -> tuple[frozenset[str], ...]:
        """The states of each parent SCC. No edge leaves one, so each needs a sensor of its own."""
        return self._classes(self._diagnosis.parent_scc)

    @cached_property
    def contractions(self) -> tuple[frozenset[str], ...]:
        """The states of each contraction. Those that overlap are joined, so the sets hold for every matching."""
        return self._classes(self._diagnosis.contraction)

    def _classes(self, number: IntArray) -> tuple[frozenset[str], ...]:
        classes: dict[int, list[str]] = {}
        for state, each in zip(
            pick(self.system.states, indices(number >= 0)), number[number >= 0].tolist(), strict=True
        ):
            classes.setdefault(each, []).append(state)
        return tuple(map(frozenset, classes.values()))

    def contraction(self, state: str) -> tuple[str, ...]:
        """The paper's contraction of a state (Algorithm 1), or nothing if every maximum matching covers the state."""
        position = locate(self.system.states, state, "state")[0]
        return pick(self.system.states, self._diagnosis.contraction_of(position))

    def to_dict(self) -> dict[str, Any]:
        """What `analyze --json` prints."""
        counts = ("states", "edges", "unmatched", "sccs", "parent_sccs", "minimum_sensors")
        return {
            **super().to_dict(),
            **{key: getattr(self, key) for key in counts},
            "coverage": self.coverage,
            "essential": list(self.essential),
            "sensors": [{**vars(sensor), "states": list(sensor.states)} for sensor in self.sensors],
            "spare": list(self.spare),
            "assumptions": list(self.assumptions),
            **self._kind_keys,
        }

    @cached_property
    def _kind_keys(self) -> dict[str, Any]:
        return self._loss.now.keys("analyze", self._loss)


def analyze(system: System) -> Analysis:
    """Judge observability and coverage, and class the sensors. Weights play a part only in `detectable`.

    Parameters
    ----------
    system
        It is judged with its sensors' statuses, and with its priorities and `within` where it has them.

    Returns
    -------
    Analysis
        `observable`, `coverage`, `lost_states` and why, `critical` sensors, `parent_components` and `contractions`.

    Examples
    --------
    >>> analyze(System.from_matrices([[0, 0, 0], [0, 0, 0], [1, 1, 0]], [[0, 0, 1]])).lost_states
    ('x1', 'x2')
    """
    system = with_network(system)
    now = coverage(system)
    diagnosis = now.diagnosis
    return Analysis(
        system,
        diagnosis.observable,
        network_problems(now),
        Loss.of(now),
        len(system.states),
        int(system.A.nnz),
        *diagnosis.counts,
        minimum_sensors=diagnosis.minimum_sensors,
        critical=pick(system.sensors.names, indices(now.critical)),
        spare=_spare(system, now),
    )


def network_problems(now: Coverage) -> tuple[str, ...]:
    """What keeps the sensor network from estimating all that is observable. A model with no dynamics has no network."""
    return network_health(now.system).problems if now.dynamic else ()


def _spare(system: System, now: Coverage) -> tuple[str, ...]:
    sensors = system.sensors
    spare: list[str] = []
    for sensor in indices(sensors.added & sensors.working):
        # Two replacements can each be spare without both being so, hence one at a time.
        if _original_works(now, sensor) and not (now.critical[sensor] or now.essential[now.device[sensor]]):
            spare.append(sensors.names[sensor])
            now = now.without(now.device[sensor])
    return tuple(spare)


def _original_works(now: Coverage, sensor: int) -> bool:
    sensors, seen = now.system.sensors, {sensor}
    while sensors.replaces[sensor]:
        original = find(sensors.names, sensors.replaces[sensor])
        if original is None or original in seen:
            break
        if now.working[original]:
            return True
        seen.add(sensor := original)
    return False
