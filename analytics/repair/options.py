"""One place for one new sensor, explained in the paper's terms where they apply."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from reobserve.analytics.accuracy.comparison import compares_unasked, steady_error
from reobserve.analytics.arrays import IntArray
from reobserve.analytics.covering.prices import Prices
from reobserve.analytics.model.names import pick
from reobserve.analytics.repair.plan import reading_noise
from reobserve.analytics.repair.problem import Repair

_IMPROVEMENTS = 5


@dataclass(frozen=True)
class Option:
    """A state to read.

    `same_site`, `same_contraction` and `same_parent_scc` compare it with the sensors that are down. The rest is None
    without weights: `error` is the steady centralised error that it leaves, `error_ratio` that error over the one
    before the failure, and `exact` is False where the error is an estimate from the screening.
    """

    state: str
    cost: float
    same_site: bool
    same_contraction: bool
    same_parent_scc: bool
    why: str
    detectable: bool | None = None
    error: float | None = None
    error_ratio: float | None = None
    exact: bool | None = None

    def to_dict(self) -> dict[str, Any]:
        """An entry of `options` in JSON."""
        return dict(vars(self))  # `asdict` takes twenty times as long, and there can be a million.


def explained(repair: Repair, sites: IntArray, repairs: bool = True) -> tuple[Option, ...]:
    """Ranked sites as options. Unless they are `repairs`, structure is not their reason."""
    if not len(sites):
        return ()
    now, prices = repair.loss.now, repair.prices
    for_rank, for_reach = (repairs and count > 0 for count in now.diagnosis.shortfall)

    def shared(group: IntArray) -> list[bool]:
        return list(np.isin(group[sites], np.setdiff1d(group[prices.sites], -1)).tolist())

    @cache
    def why(site: bool, contraction: bool, parent: bool) -> str:
        rank = (
            ("same contraction" if now.dynamic else "same equivalence class")
            if contraction
            else "makes up the missing rank"
        )
        reach = "same parent SCC" if parent else "reads the unread parent SCC"
        reasons = [rank] * for_rank + [reach] * for_reach
        return "site of the sensor that is down" if site else " and ".join(reasons) or "improves accuracy"

    never = [False] * len(sites)
    flags = zip(
        prices.is_site(sites).tolist(),
        shared(now.diagnosis.contraction) if for_rank else never,
        shared(now.diagnosis.scc) if for_reach else never,
        strict=True,
    )
    rows = zip(pick(now.system.states, sites), prices.cost[sites].tolist(), flags, _numbers(repair, sites), strict=True)
    first, *others = (Option(name, cost, *same, why(*same), *numbers) for name, cost, same, numbers in rows)
    # The error is a trace and orders nothing, so a first option that does not have the least needs its reason.
    rivals = (each for each in others if (each.cost, each.same_site) == (first.cost, first.same_site))
    if first.error and any(each.error and each.error < 0.995 * first.error for each in rivals):
        first = replace(first, why=f"{first.why}; wins back most, state by state")
    return first, *others


def improvements(repair: Repair, measured: bool) -> tuple[Option, ...]:
    """The best few places for a sensor after a failure that loses no state, or while a mode is hidden."""
    loss, now = repair.loss, repair.loss.now
    if len(loss.newly_lost) or not (now.weighted or (now.graded and loss.missing.any())):
        return ()
    hidden, count = now.modes.drifting, len(now.priority)
    if (
        (measured or now.graded)
        and (now.diagnosis.observable or len(now.sites))
        and (len(hidden) or loss.missing.any())
    ):
        # Nothing has to be bought here, so the question is accuracy alone.
        free = replace(repair, prices=Prices(np.zeros(count), repair.prices.allowed, repair.prices.sites, True))
        sites = free.ranked(np.arange(count, dtype=np.int32))
    else:
        sites = replace(repair, by_accuracy=False).ranked(hidden)
    sites = sites[:_IMPROVEMENTS]
    return explained(repair, sites[now.benefits(sites, loss.before) > 0] if now.graded else sites, repairs=False)


def ratio(error: float | None, before: float | None) -> float | None:
    """An error as a multiple of an earlier one, where both are bounded."""
    return error / before if error is not None and before else None


def _numbers(repair: Repair, sites: IntArray) -> list[tuple[Any, ...]]:
    """Each site's `detectable`, `error`, `error_ratio` and `exact`, as far as they are known."""
    now = repair.loss.now
    compared = now.weighted and compares_unasked(now)
    if now.modes.detectable is None and not compared:
        return [()] * len(sites)
    detectable, errors = now.modes.restored_by(sites), np.full(len(sites), np.nan)
    exact, before = np.ones(len(sites), dtype=bool), None
    if compared:
        noise, before = reading_noise(now.system, repair.replaced(sites[:1])[0]), steady_error(repair.loss.before).error
        tried = detectable | (now.modes.detectable is None)
        errors[tried], exact[tried] = repair.accuracy.errors(sites[tried], noise)
        detectable = detectable | np.isfinite(errors)
    bounded = [error if math.isfinite(error) else None for error in errors.tolist()]
    return list(
        zip(detectable.tolist(), bounded, [ratio(each, before) for each in bounded], exact.tolist(), strict=True)
    )
