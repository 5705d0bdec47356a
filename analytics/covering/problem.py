"""A covering problem: what counts, which sites are worth trying, and whether a set of them is enough.

Nearness is a set cover, which solvers understand. Rank is not, so every claim is checked against `Coverage` itself.
The elements to cover are *items*: each state in each scenario. With one scenario, they are the states.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.structure.nearness import NOBODY

# Sums that are equal must not differ by rounding.
ROUNDING = 1e-9


def meets(objective: float, bound: float) -> bool:
    """Whether a plan is as good as a lower bound allows."""
    return bool(objective <= bound + ROUNDING * abs(bound)) if np.isfinite(bound) else bound > 0


def rounded_up(bound: float, prices: FloatArray) -> float:
    """A lower bound on a sum of these prices, raised to a whole number if they are all whole."""
    return float(bound if (prices % 1).any() else np.ceil(bound * (1 - ROUNDING)))


@dataclass(frozen=True, eq=False)
class Found:
    """The states to read, sorted, and a state twice if it needs two sensors. None where no plan was found.

    No plan is cheaper than `bound` or, with a budget, covers more weight. `proven` says that this one meets it, or that
    there is none.
    """

    states: IntArray | None
    proven: bool
    bound: float


@dataclass(frozen=True, eq=False)
class Violation:
    """A case in which a plan falls short: the installed sensors that work in it, and the new ones that do.

    Of the sites that could mend it, any sound plan holds at least `count`.
    """

    installed: Coverage
    added: IntArray
    count: int


@dataclass(frozen=True, eq=False)
class Problem:
    """Cover a `share` of the `weight` at the least price, or with a `budget`, the most of it.

    A forbidden state has an infinite price. With `robust`, the share must stay covered when any one device or new
    sensor fails. With `distinct`, a site holds one working sensor at most.
    """

    now: Coverage
    weight: FloatArray
    price: FloatArray
    share: float = 1.0
    budget: float | None = None
    robust: bool = False
    distinct: bool = False

    @property
    def whole(self) -> bool:
        """Whether every state of some weight must be covered."""
        return self.budget is None and self.share == 1

    @property
    def by_nearness(self) -> bool:
        """Whether an item is covered as soon as a sensor is near it."""
        return self.now.nearness_decides(self.robust)

    @property
    def by_majority(self) -> bool:
        """Whether the aim is to see each state in half of several scenarios, and not so much weight in all."""
        return self.whole and self.now.scenarios > 1

    @cached_property
    def item_weight(self) -> FloatArray:
        """Each state's weight, shared among its scenarios."""
        return np.tile(self.weight / self.now.scenarios, self.now.scenarios)

    @property
    def copies(self) -> int:
        """How many new sensors a state may get."""
        return 2 if self.robust and not self.distinct else 1

    @cached_property
    def need(self) -> float:
        """The weight to cover."""
        return float(self.share * self.weight.sum())

    @cached_property
    def short(self) -> IntArray:
        """How many more devices each item needs near it. Without nearness, 1 for each that is not covered."""
        if self.now.nearness is None:
            return np.asarray(~self.now.seen | self.robust, dtype=np.int32)
        first, second = self.now.guards
        return np.asarray((first == NOBODY).astype(np.int32) + (self.robust & (second == NOBODY)))

    @cached_property
    def targets(self) -> IntArray:
        """The items of some weight that need more devices near, less those that come with covering another."""
        wanting = (self.item_weight > 0) & (self.short > 0)
        return self._undominated(np.where(wanting, 0.0, np.inf)) if self.whole else indices(wanting)

    @cached_property
    def candidates(self) -> IntArray:
        """The states among which some best plan lies."""
        now = self.now
        useful = now.useful_sites(np.unique(self.targets % len(self.price)), self.robust)
        if self.distinct:
            useful = useful & ~np.isin(now.site, now.site[now.sites])
        price = np.where(useful & (self.price <= self.spendable), self.price, np.inf)
        return self._undominated(price, self.distinct) if self.by_nearness else indices(np.isfinite(price))

    @property
    def spendable(self) -> float:
        """The budget, with room for rounding."""
        return np.inf if self.budget is None else self.budget * (1 + ROUNDING)

    def open_to(self, states: IntArray) -> IntArray:
        """The candidates that can take a sensor beside new ones on `states`, cheapest first, and one to a site."""
        pool = self.candidates[np.bincount(states, minlength=len(self.price))[self.candidates] < self.copies]
        pool = pool[np.argsort(self.price[pool], kind="stable")]
        if not self.distinct:
            return pool
        pool = pool[~np.isin(self.now.site[pool], self.now.site[states])]
        return pool[np.sort(np.unique(self.now.site[pool], return_index=True)[1])]

    def cost(self, states: IntArray) -> float:
        """The price of new sensors on these states."""
        return float(self.price[states].sum())

    def reached(self, added: IntArray, installed: Coverage | None = None) -> BoolArray:
        """Mark the items that count as covered with new sensors on `added`, beside these or other installed ones."""
        now = installed or self.now
        return np.tile(now.covered_with(added), now.scenarios) if self.whole else now.seen_with(added)

    def value(self, states: IntArray) -> float:
        """The weight that is covered with new sensors on these states."""
        return float(self.item_weight[self.reached(states)].sum())

    def objective(self, states: IntArray | None) -> float:
        """What is minimised: the price or, with a budget, minus the weight covered. Infinity for no plan."""
        if states is None or self.cost(states) > self.spendable:
            return np.inf
        return self.cost(states) if self.budget is None else -self.value(states)

    def found(self, states: IntArray, bound: float) -> Found:
        """A sound plan as a result, given a lower bound on the objective."""
        proven = meets(objective := self.objective(states), bound)
        return Found(np.sort(states), proven, abs(objective if proven else bound))

    def enough(self, reached: BoolArray) -> bool:
        """Whether the marked items hold the share."""
        if self.share == 1:
            return not self.item_weight[~reached].any()
        return bool(self.item_weight[reached].sum() >= self.need * (1 - ROUNDING))

    def violations(self, states: IntArray) -> Iterator[Violation]:
        """The cases in which new sensors on these states are not enough."""
        now = self.now
        if not self.enough(self.reached(states)):
            yield Violation(now, states, 1 + self.robust)
        elif self.robust:
            for device in self._fatal(now.with_sensors(states)):
                if device < now.devices:
                    yield Violation(now.without(device), states, 1)
                else:
                    yield Violation(now, np.delete(states, device - now.devices), 2)

    def solves(self, states: IntArray) -> bool:
        """Whether they are enough in every case."""
        return next(self.violations(states), None) is None

    def _fatal(self, after: Coverage) -> Iterator[int]:
        """The devices whose failure leaves less than the share covered."""
        if self.whole and (after.plain or self.by_majority):
            yield from indices(after.essential).tolist()
            return
        spare = 0.0 if self.whole else self.item_weight[after.seen].sum() - self.need * (1 - ROUNDING)
        fatal = after.guarded(self.weight) > spare
        yield from indices(fatal).tolist()
        for device in after.suspects[~fatal[after.suspects]].tolist():
            if not self.enough(after.without(device).seen):
                yield device

    def _undominated(self, price: FloatArray, by_site: bool = False) -> IntArray:
        """The first cheapest of each group of twins, unless it leads at once to a state that is no dearer.

        Where a site holds one sensor, a state stands in only for its twins on the same site.
        """
        if (near := self.now.nearness) is None or near.scenarios > 1:
            return indices(np.isfinite(price))
        states = indices(price < (np.inf if by_site else near.best_downstream(price)))
        states = states[np.argsort(price[states], kind="stable")]
        group = near.twins[states].astype(np.int64) * len(price) + (self.now.site[states] if by_site else 0)
        return indices(marked(len(price), states[np.unique(group, return_index=True)[1]]))
