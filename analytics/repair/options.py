"""One place for one new sensor, explained in the paper's terms where they apply."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from reobserve.analytics.model.names import pick
from reobserve.analytics.repair.choice import Chooser, Ranked
from reobserve.analytics.repair.prices import Prices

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


def explained(
    chooser: Chooser, ranked: Ranked, error_before: float | None, most: int | None, repairs: bool = True
) -> tuple[Option, ...]:
    """The first `most` ranked states as options. Unless they are `repairs`, structure is not their reason."""
    cover, sites, states = chooser.cover, chooser.prices.sites, ranked.states[:most]
    if not len(states):
        return ()
    scc = cover.parts.components.of
    for_rank, for_reach = repairs and cover.deficit > 0, repairs and bool(cover.unread.any())
    same_site = chooser.prices.is_site(states)
    same_scc = np.isin(scc[states], scc[sites]) & for_reach
    same_contraction = np.zeros(len(states), dtype=bool)
    if for_rank:
        same_contraction = np.isin(cover.parts.core.label[states], cover.parts.core.label[sites])

    @cache
    def why(site: bool, contraction: bool, parent: bool) -> str:
        rank = "same contraction" if contraction else "makes up the missing rank"
        reach = "same parent SCC" if parent else "reads the unread parent SCC"
        reasons = [rank] * for_rank + [reach] * for_reach
        return "site of the sensor that is down" if site else " and ".join(reasons) or "improves accuracy"

    names, costs = pick(chooser.system.states, states), chooser.prices.cost[states].tolist()
    rows = zip(names, costs, same_site.tolist(), same_contraction.tolist(), same_scc.tolist(), strict=True)
    return tuple(
        Option(
            name, cost, site, contraction, parent, why(site, contraction, parent), *_numbers(ranked, at, error_before)
        )
        for at, (name, cost, site, contraction, parent) in enumerate(rows)
    )


def improvements(chooser: Chooser, error_before: float | None) -> tuple[Option, ...]:
    """The best few places for a sensor after a failure that loses no state, or while a mode is hidden."""
    if not chooser.modal or len(chooser.loss.newly_lost):
        return ()
    return explained(chooser, _improving(chooser), error_before, None, repairs=False)


def ratio(error: float | None, before: float | None) -> float | None:
    """An error as a multiple of an earlier one, where both are bounded."""
    return error / before if error is not None and before else None


def _improving(chooser: Chooser) -> Ranked:
    hidden, count = chooser.modes().drifting, len(chooser.system.states)
    watched = chooser.cover.observable or len(chooser.loss.now.sites)
    if not (chooser.measured and watched and (len(hidden) or chooser.loss.missing.any())):
        seeing = replace(chooser, numerical=False).ranked(hidden)
        return seeing.take(np.arange(min(len(seeing.states), _IMPROVEMENTS), dtype=np.int32))
    # Nothing has to be bought here, so the question is accuracy alone.
    free = replace(chooser, prices=Prices(np.zeros(count), chooser.prices.allowed, chooser.prices.sites, True))
    everywhere = replace(free, numerical=False).ranked(np.arange(count, dtype=np.int32))
    best = free.untied(everywhere).states[:_IMPROVEMENTS]
    scored = free.ranked(np.sort(best))
    return scored.take(np.argmax(best[:, None] == scored.states, axis=1).astype(np.int32)) if len(best) else scored


def _numbers(
    ranked: Ranked, position: int, before: float | None
) -> tuple[bool | None, float | None, float | None, bool | None]:
    scores = ranked.scores
    if scores is None:
        return None, None, None, None
    error = float(scores.error[position]) if np.isfinite(scores.error[position]) else None
    return bool(scores.hidden[position] == 0), error, ratio(error, before), bool(scores.exact[position])
