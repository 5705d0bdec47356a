"""What a plan for the whole system leaves: the steady error beside that before the failure, and what to beware of."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from reobserve.analytics.accuracy import ranking
from reobserve.analytics.arrays import IntArray
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.repair.cheapest import cheapest_states
from reobserve.analytics.repair.choice import Chooser
from reobserve.analytics.repair.hidden_modes import drift_warning
from reobserve.analytics.repair.options import ratio
from reobserve.analytics.repair.prices import Prices
from reobserve.analytics.structure.observability import NO_STATES


@dataclass(frozen=True)
class Errors:
    """Steady centralised errors before the failure, now and after the plan. None is unbounded.

    `drifting` names the states whose error grows without bound even after the plan.
    """

    before: float | None
    now: float | None
    after: float | None
    drifting: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The `errors` object in JSON."""
        return {
            "before": self.before,
            "now": self.now,
            "after": self.after,
            "now_ratio": ratio(self.now, self.before),
            "after_ratio": ratio(self.after, self.before),
            "drifting": list(self.drifting),
        }


@dataclass(frozen=True)
class Outlook:
    """`errors` is None where they are not compared. `assumptions` are the model's, and those that the errors need."""

    errors: Errors | None
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]


def outlook(chooser: Chooser, states: IntArray | None) -> Outlook:
    """What new sensors on these states leave. None stands for a system that no allowed states make observable."""
    system, loss = chooser.system, chooser.loss
    errors, assumptions, drifting = None, system.assumptions, tuple[str, ...]()
    if chooser.numerical:
        now = chooser.error()
        before = ranking.steady_error(loss.before.system) if loss.missing.any() else now
        after = chooser.error(states) if states is not None and len(states) else now
        errors = Errors(before.error, now.error, after.error, after.drifting)
        assumptions, drifting = after.assumptions, after.drifting
    elif chooser.modal and states is not None:
        drifting = pick(system.states, chooser.modes(states).drifting)
    return Outlook(errors, tuple(_warnings(chooser, states is not None, drifting)), assumptions)


def _warnings(chooser: Chooser, possible: bool, drifting: tuple[str, ...]) -> Iterator[str]:
    observable = chooser.cover.observable
    if possible and drifting:
        yield drift_warning(drifting, after=None if observable else "plan", observable=True)
    if chooser.modal and not (chooser.numerical or observable):
        size = (
            f"{ranking.MAX_STATES:,} states"
            if len(chooser.system.states) > ranking.MAX_STATES
            else f"{ranking.MAX_SENSORS:,} sensors"
        )
        yield f"Past {size}, options are not ranked by the error that they leave."
    if not possible:
        yield f"A repair exists if a sensor is allowed on {listed(_to_allow(chooser))}."


def _to_allow(chooser: Chooser) -> tuple[str, ...]:
    """The fewest forbidden states that stand in the way."""
    allowed = chooser.prices.allowed
    states = cheapest_states(chooser.cover, Prices((~allowed).astype(float), np.ones_like(allowed), NO_STATES, True))
    assert states is not None
    return pick(chooser.system.states, states[~allowed[states]])
