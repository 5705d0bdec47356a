"""A covering problem: what counts, which sites are worth trying, and whether a set of them is enough.

Nearness is a set cover, which solvers understand. Rank is not, so every claim is checked against `Coverage` itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.structure.coverage import Coverage
from reobserve.analytics.structure.nearness import NOBODY, sites_of

# Sums that are equal must not differ by rounding.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Breach:
    """A case in which a plan falls short: the installed sensors that work in it, and the new ones that do.

    Of the sites that could mend it, any sound plan holds at least `count`.
    """

    installed: Coverage
    added: IntArray
    count: int

    def covered(self, more: IntArray) -> BoolArray:
        """Mark what is covered in this case with more sensors."""
        return self.installed.covered_with(np.append(self.added, more))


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
    def rank_matters(self) -> bool:
        """Whether nearness alone may promise too much."""
        return self.now.rank_could_matter if self.robust else self.now.rank_matters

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
        """How many more devices each state wants near it."""
        first, second = self.now.guards
        return np.asarray((first == NOBODY).astype(np.int32) + (self.robust & (second == NOBODY)))

    @cached_property
    def targets(self) -> IntArray:
        """The states of some weight that want more devices near, less those that another's cover would imply."""
        wanting = (self.weight > 0) & (self.short > 0)
        return self._undominated(np.where(wanting, 0.0, np.inf)) if self.whole else indices(wanting)

    @cached_property
    def site(self) -> IntArray:
        """Number each state's site."""
        return sites_of(self.now.system)

    @cached_property
    def candidates(self) -> IntArray:
        """The states among which some best plan lies."""
        useful = self.now.nearness.reversed.near(self.targets)
        if self.rank_matters:
            useful |= self.robust | ~self.now.covered
        if self.distinct:
            useful &= ~np.isin(self.site, self.site[self.now.sites])
        price = np.where(useful & (self.price <= self.spendable), self.price, np.inf)
        return indices(np.isfinite(price)) if self.rank_matters else self._undominated(price, self.distinct)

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
        pool = pool[~np.isin(self.site[pool], self.site[states])]
        return pool[np.sort(np.unique(self.site[pool], return_index=True)[1])]

    def cost(self, states: IntArray) -> float:
        """The price of new sensors on these states."""
        return float(self.price[states].sum())

    def value(self, states: IntArray) -> float:
        """The weight that is covered with them."""
        return float(self.weight[self.now.covered_with(states)].sum())

    def enough(self, covered: BoolArray) -> bool:
        """Whether the marked states hold the share."""
        if self.share == 1:
            return not self.weight[~covered].any()
        return bool(self.weight[covered].sum() >= self.need * (1 - ROUNDING))

    def breaches(self, states: IntArray) -> Iterator[Breach]:
        """The cases in which new sensors on these states are not enough."""
        now = self.now
        if not self.enough(now.covered_with(states)):
            yield Breach(now, states, 1 + self.robust)
        elif self.robust:
            for device in self._fatal(now.with_sensors(states)):
                if device < now.devices:
                    yield Breach(now.without(device), states, 1)
                else:
                    yield Breach(now, np.delete(states, device - now.devices), 2)

    def solves(self, states: IntArray) -> bool:
        """Whether they are enough in every case."""
        return next(self.breaches(states), None) is None

    def _fatal(self, after: Coverage) -> Iterator[int]:
        if after.plain and self.whole:
            yield from indices(after.structurally_critical).tolist()
            return
        spare = 0.0 if self.whole else self.weight[after.covered].sum() - self.need * (1 - ROUNDING)
        fatal = after.guarded(self.weight) > spare
        yield from indices(fatal).tolist()
        for device in after.rank_suspects[~fatal[after.rank_suspects]].tolist():
            if not self.enough(after.without(device).covered):
                yield device

    def _undominated(self, price: FloatArray, by_site: bool = False) -> IntArray:
        """The first cheapest of each group of twins, unless it leads at once to a state that is no dearer.

        Where a site holds one sensor, a state stands in only for its twins on the same site.
        """
        near = self.now.nearness
        states = indices(price < (np.inf if by_site else near.best_downstream(price)))
        states = states[np.argsort(price[states], kind="stable")]
        group = near.twins[states].astype(np.int64) * len(price) + (self.site[states] if by_site else 0)
        return indices(marked(len(price), states[np.unique(group, return_index=True)[1]]))
