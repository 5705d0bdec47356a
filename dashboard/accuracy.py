"""How well each state is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from reobserve.analytics.accuracy.deviations import accuracy
from reobserve.analytics.accuracy.solution import QUICK_STATES, is_quick, not_computable
from reobserve.dashboard import markup
from reobserve.dashboard.layers import plus_minus
from reobserve.dashboard.session import WhatIf

_WORST = 4


@dataclass(frozen=True, eq=False)
class Known:
    """The JSON of `accuracy` for a case, or why there is none."""

    result: Mapping[str, Any] | None = None
    obstacle: str | None = None


@lru_cache(32)
def known(case: WhatIf) -> Known:
    """What can be computed at once."""
    system = case.stored.system
    if not is_quick(system):
        return Known(obstacle=not_computable(system) or f"This page gives accuracy up to {QUICK_STATES} states.")
    result = accuracy(system, case.sensors).to_dict()
    return Known(result) if result["exact"] else Known(obstacle=result["unchecked"])


def show_pending(found: Known) -> None:
    """In place of a result, the obstacle."""
    markup.say(found.obstacle, quiet=True)


def show_worst(result: Mapping[str, Any], repaired: Sequence[Mapping[str, Any]] = ()) -> None:
    """The states whose deviation grew most. `repaired` is the same list with the deviation `after` a repair."""
    worst = repaired or result["worst"]
    if not worst:
        return markup.say(result["verdict"])
    after = "after" in worst[0]
    markup.table(
        ("State", "Before", "Now", *["Repaired"] * after),
        (
            (
                markup.short(each["state"], 24),
                plus_minus(each["before"]),
                plus_minus(each["now"], each["unit"]),
                *[plus_minus(each.get("after"))] * after,
            )
            for each in worst[:_WORST]
        ),
    )
    return markup.say("Standard deviations under a centralised filter, the worst hit first.", quiet=True)
