"""Where and how often to take samples by hand until a repair is made.

A change that lasts is found at the first sample after it arrives. So a place that is sampled at some interval watches
what an analyser there would, with that interval taken off the time limit.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.model.names import duration, listed, pick
from reobserve.analytics.model.system import System

_MOST_PLACES, _ENOUGH, _MOST_PAIRS = 3, 0.9, 10**8
# The intervals that a rota can keep, in seconds, and the parts of the time limit that are tried for one.
_INTERVALS = 3600 * np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
_PARTS = (2, 3, 6)


@dataclass(frozen=True)
class HandSamples:
    """Sampling the `places` `every` so many seconds `watches` so many of the `lost`, a `share` of their priority."""

    places: tuple[str, ...]
    every: float
    watches: int
    lost: int
    share: float

    def describe(self, system: System) -> str:
        """`Meanwhile, sample n1 by hand every 2 h. That finds a lasting change at all 24 within 6 h.`"""
        some = f"{self.watches:,} of the {self.lost:,}"
        some = some if self.watches < self.lost else f"all {self.lost:,}" if self.lost > 1 else "it"
        limit = duration(system.within or 0)
        rota = f"{listed(self.places)} by hand every {duration(self.every)}"
        return f"Meanwhile, sample {rota}. That finds a lasting change at {some} within {limit}."

    def to_dict(self) -> dict[str, Any]:
        """`hand_samples` in JSON."""
        return asdict(self) | {"places": list(self.places)}


def hand_samples(loss: Loss) -> HandSamples | None:
    """The longest interval at which three places watch nine tenths of the loss, or else the one that watches most."""
    now, lost, best = loss.now, loss.newly_lost, None
    if not len(lost) or not (within := now.system.within):
        return None
    fitting = (_INTERVALS[within / part >= _INTERVALS] for part in _PARTS)
    for every in dict.fromkeys(float(intervals[-1]) for intervals in fitting if len(intervals)):
        sooner = replace(now, system=replace(now.system, within=within - every))
        places, watched = _places(now, sooner, lost, now.allowed if loss.allowed is None else loss.allowed)
        share = float(now.priority[watched].sum() / now.priority[lost].sum())
        if share > (best.share if best else 0):
            best = HandSamples(pick(now.system.states, places), every, len(watched), len(lost), share)
        if share >= _ENOUGH:
            break
    return best


def _places(now: Coverage, sooner: Coverage, lost: IntArray, allowed: BoolArray) -> tuple[IntArray, IntArray]:
    """Take places greedily, by what they see of the states that are still dark. Also give the states that they win."""
    count, near, seen = len(now.priority), sooner.nearness, now.seen.copy()
    assert near is not None
    sites = indices(near.sites_near(lost) & allowed)
    pairs = near.members(sites, (np.tile(marked(count, lost), now.scenarios) & ~seen).astype(float), _MOST_PAIRS)
    places, dark = list[int](), lost
    if pairs is not None and len(sites):
        rows = pairs.matrix(len(seen))
        while len(places) < _MOST_PLACES and now.priority[dark].sum() > (1 - _ENOUGH) * now.priority[lost].sum():
            gains = rows @ (np.tile(now.priority * marked(count, dark), now.scenarios) * ~seen)
            if not gains.any():
                break
            places.append(best := int(gains.argmax()))
            seen[rows[[best]].indices] = True
            dark = lost[~now.mostly(seen)[lost]]
    return sites[places], np.setdiff1d(lost, dark).astype(np.int32)
