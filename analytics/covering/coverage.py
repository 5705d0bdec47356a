"""The seam between the kinds of model and all that plans on them.

A kind subclasses `Coverage`, and is listed in `kinds/registry.py`. It must give `takes` and `covered_with`. Every
other member has a default that is right for any kind, but that may try sensors one at a time. A kind overrides those
that it can answer faster. States and sensors are positions here, in the order of the `System`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.diagnosis import Diagnosis
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.matrices import stacked, unit_rows
from reobserve.analytics.model.names import numbered
from reobserve.analytics.model.system import Network, Sensors, Status, System
from reobserve.analytics.numerics.modes import ModeCheck, check_modes
from reobserve.analytics.structure.nearness import NOBODY, Nearness

if TYPE_CHECKING:
    from reobserve.analytics.covering.loss import Loss
    from reobserve.analytics.covering.prices import Prices
    from reobserve.analytics.covering.problem import Found, Problem

# Trials × (states + edges) that the default `gains` may take.
_TRIAL_STEPS, _FEWEST_TRIALS = 10**7, 5


class Observer(Protocol):
    """An exact and fast way to make the whole system observable, such as an assignment or a matroid's greedy."""

    def completing(self, beside: IntArray) -> IntArray:
        """Every state on which one more sensor does it, given new sensors on `beside`. Sorted; none if none is lost."""

    def cheapest(self, prices: Prices) -> IntArray | None:
        """The first states by `prices` whose sensors together do it, sorted. None when no allowed set does."""


@dataclass(frozen=True, eq=False)
class Coverage(ABC):
    """What the working sensors of `system` cover. `device` numbers each sensor's device.

    One is made for every what-if, so a kind has what is costly `kept` with `system.graph`.
    """

    system: System
    device: IntArray

    # With dynamics come lasting modes, a Kalman filter and a network of sensors. Without, `deviations` gives accuracy.
    dynamic: ClassVar[bool] = False
    # False where the integer programme cannot prove a plan in any useful time. The search then stops at the greedy one.
    provable: ClassVar[bool] = True
    # True where being covered is a threshold on accuracy. Sites that tie then go by `benefits`, not by old blind spots.
    graded: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def takes(cls, system: System) -> bool:
        """Whether a system is of this kind. It must be quick."""

    # What is covered

    @abstractmethod
    def covered_with(self, added: IntArray) -> BoolArray:
        """Mark the states that are covered with new sensors on the states `added`. More never cover less."""

    def seen_with(self, added: IntArray) -> BoolArray:
        """The same for each of several scenarios, such as starting hours, one after another in a flat array.

        Coverage is then the mean over the scenarios, and `covered_with` must be `mostly(seen_with(added))`.
        """
        return self.covered_with(added)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """Which states cannot be estimated, and why. By default they are those that are not covered."""
        return Diagnosis(self)

    @property
    def plain(self) -> bool:
        """Whether covering every state of some priority is the same as being observable."""
        return True

    # Where new sensors may go, and what they read

    @property
    def allowed(self) -> BoolArray:
        """Mark the states on which a plan may put a sensor."""
        return self.system.attributes.allowed

    @cached_property
    def site(self) -> IntArray:
        """Number each state's site: the place where a sensor on it is mounted."""
        return np.arange(len(self.priority), dtype=np.int32)

    @property
    def twins(self) -> IntArray:
        """Number the groups of states on which a sensor is likely to cover the same."""
        return np.arange(len(self.priority), dtype=np.int32)

    def readings(self, added: IntArray) -> tuple[IntArray, IntArray]:
        """For each reading of new devices on `added`: the device's position in `added`, and the state that it reads.

        The first `len(added)` are the devices' own states. Those of a device that reads more, as a PMU does, follow.
        """
        return np.arange(len(added), dtype=np.int32), added

    def new_noise(self, states: IntArray) -> FloatArray:
        """The standard deviation of a new reading of each state. NaN leaves it to the noise of the other sensors."""
        return np.full(len(states), np.nan)

    # What a new sensor wins

    @property
    def nearness(self) -> Nearness | None:
        """Searches by delay, where only a sensor near a state can cover it. They make planning a set cover."""
        return None

    def nearness_decides(self, failures: bool = False) -> bool:
        """Whether being near a sensor is enough, with these sensors or more. With `failures`, with any sensors."""
        return False

    def useful_sites(self, targets: IntArray, failures: bool = False) -> BoolArray:
        """Mark at least the states on which a sensor can help to cover the targets, or to keep them over `failures`."""
        near = self.nearness
        return near.sites_near(targets) if near and self.nearness_decides(failures) else np.ones_like(self.covered)

    def gains(self, sites: IntArray, weights: FloatArray) -> FloatArray:
        """The weight that one more sensor newly covers: a row for each site, and a column for each row of `weights`.

        The default tries the sites together, and halves each set that wins something. The likeliest come first.
        """
        wanted = indices(weights.any(axis=0) & ~self.covered)
        trials = max(_TRIAL_STEPS // (self.system.A.nnz + len(self.priority) + 1_000), _FEWEST_TRIALS)
        likely = min(len(sites), len(wanted), trials // 2)
        spans = [(likely, len(sites))] * (likely < len(sites)) + [(each, each + 1) for each in reversed(range(likely))]
        gains = np.zeros((len(sites), len(weights)))
        while spans and trials:
            (start, end), trials = spans.pop(), trials - 1
            won = wanted[self.covered_with(sites[start:end])[wanted]]
            if end - start == 1:
                gains[start] = weights[:, won].sum(axis=1)
            elif len(won):
                spans += [((start + end) // 2, end), (start, (start + end) // 2)]
        return gains

    def basis(self, added: IntArray, sites: IntArray) -> IntArray:
        """A few of the first sites that are likely to cover as much as all of them would, given sensors on `added`."""
        return sites

    @property
    def observer(self) -> Observer | None:
        """The fast path for `plan`, for `place`, and for `restore` on a system that was observable."""
        return None

    def shortcut(self, problem: Problem, time_limit: float, execution: Execution) -> Found | None:
        """Solve a covering problem by the kind's own method. None leaves it to the general search."""
        return None

    def needed_sites(self, added: IntArray, targets: IntArray) -> list[IntArray] | None:
        """For each state that sensors on `added` miss: a few other sites, without one of which no plan covers it.

        None leaves the search to find such sets by trial.
        """
        return None

    def too_large(self, robust: bool) -> str | None:
        """A sentence on why the general search cannot place sensors on a system of this size."""
        return None

    # What a device's failure loses

    @cached_property
    def essential(self) -> BoolArray:
        """Mark the devices whose failure alone uncovers a state of some priority."""
        essential = self.stakes > 0
        if self.scenarios > 1:
            essential[essential] = [len(self.loss(device)) > 0 for device in indices(essential).tolist()]
        return essential

    @cached_property
    def critical(self) -> BoolArray:
        """Mark the working sensors that answers call critical."""
        return np.asarray(self.essential[self.device] & self.working)

    @cached_property
    def stakes(self) -> FloatArray:
        """For each device, the priority that its failure would uncover. It orders a table, so an estimate will do."""
        stakes = self.guarded(self.priority)
        stakes[self.suspects] = [self.priority[self.loss(device)].sum() for device in self.suspects.tolist()]
        return stakes

    @cached_property
    def suspects(self) -> IntArray:
        """The working devices whose failure takes a what-if: it may lose more than what they alone are near."""
        return NO_STATES if self.nearness_decides(failures=True) else np.unique(self.device[self.working])

    @cached_property
    def irreplaceable(self) -> BoolArray:
        """Mark the devices for which it is plain, without a search, that no other site can stand in."""
        return np.zeros(self.devices, dtype=bool)

    # How well each state is known, where there are no dynamics

    def no_accuracy(self) -> str | None:
        """A sentence on why `deviations` cannot be had, or None when they can. It must be quick."""
        return "Accuracy was not computed: this kind of model has no measure of it."

    @cached_property
    def deviations(self) -> FloatArray:
        """Each state's standard deviation in its own unit, and infinity where it cannot be estimated."""
        return np.full(len(self.priority), np.nan)

    def benefits(self, sites: IntArray, before: Coverage) -> FloatArray:
        """How much of the accuracy of `before` one more sensor on each site wins back, in no units. It breaks ties."""
        return np.zeros(len(sites))

    # What answers say

    def reasons(self, states: IntArray) -> tuple[str, ...]:
        """Sentences on why these states are not covered. With none, answers go by the causes in `diagnosis`."""
        return ()

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The model's, and those that the kind adds."""
        return self.system.assumptions

    def harm(self, loss: Loss, added: IntArray = NO_STATES, remedy: str = "") -> tuple[str, ...]:
        """Where `graded`: sentences on the accuracy that a loss costs, and what the `remedy` on `added` leaves."""
        return ()

    def remarks(self) -> tuple[str, ...]:
        """Sentences on how coverage varies over the scenarios."""
        return ()

    def summary(self) -> dict[str, tuple[str, ...]]:
        """More that an analysis says: sentences under their headings."""
        return {}

    def advice(self, loss: Loss) -> tuple[str, ...]:
        """Sentences on what to do until the repair is made."""
        return ()

    def keys(self, command: str, loss: Loss) -> dict[str, Any]:
        """More JSON keys, and so attributes, for `analyze`, `recover`, `failures`, `place` or `accuracy`."""
        return {}

    # The rest follows from the above.

    @cached_property
    def priority(self) -> FloatArray:
        """How much each state matters. Only the ratios count, so priorities whose sum could overflow are scaled."""
        given = self.system.attributes.priority
        return given if (largest := given.max()) <= 1e100 else given / largest

    @property
    def working(self) -> BoolArray:
        """Mark the working sensors."""
        return self.system.sensors.working

    @property
    def weighted(self) -> bool:
        """Whether there are dynamics with known weights, and so modes and a Kalman filter."""
        return self.dynamic and self.system.has_weights

    @cached_property
    def modes(self) -> ModeCheck:
        """Whether the working sensors see every lasting mode. Without dynamics that is no question."""
        return check_modes(self.system) if self.dynamic else ModeCheck(None, None, self.working)

    @property
    def devices(self) -> int:
        """How many devices there are."""
        return int(self.device.max(initial=-1)) + 1

    @property
    def scenarios(self) -> int:
        """How many scenarios `seen_with` has."""
        return self.nearness.scenarios if self.nearness else 1

    @cached_property
    def sites(self) -> IntArray:
        """The states that working sensors read."""
        return np.unique(self.system.H[indices(self.working)].indices).astype(np.int32)

    @cached_property
    def covered(self) -> BoolArray:
        """Mark the covered states."""
        return self.covered_with(NO_STATES) if self.scenarios == 1 else self.mostly(self.seen)

    @cached_property
    def seen(self) -> BoolArray:
        """Mark the states that are seen in each scenario."""
        return self.covered if self.scenarios == 1 else self.seen_with(NO_STATES)

    @property
    def seen_share(self) -> FloatArray:
        """For each state, the share of the scenarios in which it is seen."""
        return np.asarray(self.seen.reshape(self.scenarios, -1).mean(axis=0))

    def mostly(self, seen: BoolArray) -> BoolArray:
        """Mark the states that are seen in half of the scenarios or more."""
        count = len(seen) // len(self.priority)
        return seen if count == 1 else np.asarray(2 * seen.reshape(count, -1).sum(axis=0) >= count)

    @cached_property
    def gaps(self) -> IntArray:
        """The states of some priority that are not covered."""
        return indices(~self.covered & (self.priority > 0))

    @cached_property
    def share(self) -> float:
        """The coverage, from 0 to 1."""
        return self.share_of(self.seen)

    def share_with(self, added: IntArray) -> float:
        """The coverage with new sensors on the states `added`."""
        return self.share_of(self.seen_with(added)) if len(added) else self.share

    def share_of(self, seen: BoolArray) -> float:
        """The share of all priority that the marked states hold. Where nothing matters, nothing is missed."""
        priority = np.tile(self.priority, len(seen) // len(self.priority))
        return float(np.where(seen, priority, 0).sum() / priority.sum()) if priority[~seen].any() else 1.0

    def heard_by(self, working: BoolArray) -> Self:
        """The same system with other sensors working."""
        sensors = self.system.sensors
        status = np.where(working, Status.WORKING, np.where(sensors.working, Status.FAILED, sensors.status))
        return replace(self, system=replace(self.system, sensors=replace(sensors, status=status)))

    def without(self, device: int) -> Self:
        """The same once a device has failed."""
        return self.heard_by(self.working & (self.device != device))

    def with_sensors(self, added: IntArray) -> Self:
        """The same with new devices after the installed ones. Of a sensor it keeps only its row, noise and status."""
        old, (owner, read) = self.system.sensors, self.readings(added)
        H = stacked(old.H, unit_rows(read, len(self.priority)))
        status = np.append(old.status, np.full(len(read), Status.WORKING.value))
        sensors = Sensors(numbered("y", len(status)), H, np.append(old.noise, self.new_noise(read)), status)
        system = replace(self.system, sensors=sensors, network=Network(hubs=np.ones(len(status), dtype=bool)))
        return replace(self, system=system, device=np.append(self.device, self.devices + owner).astype(np.int32))

    @cached_property
    def guards(self) -> tuple[IntArray, IntArray]:
        """For each state in each scenario, two working devices that it is near, or `NOBODY` in place of one or both."""
        if self.nearness is None:
            return (np.full(len(self.priority), NOBODY, dtype=np.int32),) * 2
        read = self.system.H[indices(self.working)].tocoo()
        return self.nearness.guards(read.col, self.device[self.working][read.row])

    @cached_property
    def sole_guard(self) -> IntArray:
        """For each state that is seen in each scenario, the device that alone is near it, or `NOBODY`."""
        first, second = self.guards
        return np.where(self.seen & (second == NOBODY), first, np.int32(NOBODY))

    def guarded(self, weight: FloatArray) -> FloatArray:
        """For each device, the weight of the states that it alone is near, as a mean over the scenarios."""
        sums = np.bincount(self.sole_guard + 1, np.tile(weight, self.scenarios), self.devices + 1)
        return np.asarray(sums[1:] / self.scenarios)

    def loss(self, device: int) -> IntArray:
        """The states of some priority that a device's failure would uncover."""
        suspect = device in self.suspects
        left = self.without(device).covered if suspect else self.mostly(self.seen & (self.sole_guard != device))
        return indices(self.covered & ~left & (self.priority > 0))

    def in_range(self, sensor: int) -> BoolArray:
        """Mark the states that an installed sensor is near in some scenario. Where nearness means nothing, all."""
        near = self.nearness.near(self.system.sensors.reads(sensor)) if self.nearness else np.ones_like(self.seen)
        return np.asarray(near.reshape(self.scenarios, -1).any(axis=0))

    def devices_of(self, sensors: BoolArray) -> BoolArray:
        """Mark the devices that have a working one among the marked sensors."""
        return marked(self.devices, self.device[sensors & self.working])
