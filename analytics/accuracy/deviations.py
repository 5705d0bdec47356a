"""How well each state is known: its steady standard deviation, before a failure and now."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.accuracy.comparison import deviations_of, steady_error
from reobserve.analytics.accuracy.solution import NotComputed, not_computable
from reobserve.analytics.arrays import FloatArray, indices
from reobserve.analytics.covering.loss import KindKeys, Loss
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import Status, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

MOST_LISTED = 10
# A deviation that grows by less than this share is not said to have changed.
_NOTICEABLE = 1e-3


@dataclass(frozen=True)
class Deviation:
    """One state's standard deviation before a failure, now, and `after` a repair where there is one.

    Infinity is an error without bound, and is null in JSON.
    """

    state: str
    before: float
    now: float
    unit: str = ""
    after: float | None = None

    @property
    def ratio(self) -> float:
        """How many times larger the deviation is now."""
        return self.now / self.before

    @property
    def after_ratio(self) -> float | None:
        """How many times larger it is after the repair."""
        return None if self.after is None else self.after / self.before

    def describe(self, repair: str = "The repair", name: str = "") -> str:
        """A sentence, and one more on what the `repair` wins back. `name` is what to call the state."""
        now = "has an error without bound" if np.isinf(self.now) else f"is known to {plus_minus(self.now, self.unit)}"
        sentence = f"{name or self.state} {now}, against {plus_minus(self.before)} before."
        if self.after is None:
            return sentence
        return f"{sentence} {repair} leaves {'it so' if np.isinf(self.after) else plus_minus(self.after)}."

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON. `after` is there only with a repair."""
        values = {"before": self.before, "now": self.now, "ratio": self.ratio}
        values |= {} if self.after is None else {"after": self.after, "after_ratio": self.after / self.before}
        return {"state": self.state, **{key: _finite(value) for key, value in values.items()}, "unit": self.unit}


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy(KindKeys):
    """The steady standard deviation of each state, in its own unit, under a centralised Kalman filter.

    `before` is with the `failed` sensors working. Infinity is an error without bound. When accuracy could not be
    computed, `unchecked` says why, `exact` is False and the deviations are NaN.
    """

    system: System
    failed: tuple[str, ...]
    before: FloatArray
    now: FloatArray
    assumptions: tuple[str, ...]
    unchecked: str | None = None
    _loss: Loss | None = None

    def __repr__(self) -> str:
        return f"Accuracy({self.system.name!r}: {self.verdict})"

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of `before` and `now`."""
        return self.system.states

    @property
    def units(self) -> tuple[str, ...]:
        """Each state's unit, or '' where it is not known."""
        return self.system.attributes.unit

    @property
    def exact(self) -> bool:
        """Whether the deviations solve the whole system's Riccati equation."""
        return self.unchecked is None

    @cached_property
    def ratio(self) -> FloatArray:
        """`now` over `before`, and 1 where both are unbounded."""
        with np.errstate(invalid="ignore"):
            return np.where(self.now == self.before, 1.0, self.now / self.before)

    @cached_property
    def worst(self) -> tuple[Deviation, ...]:
        """The states whose deviation grew, by ratio, largest first. A state of priority 0 is left out."""
        return self.worst_with(None, None)

    def worst_with(self, after: FloatArray | None, most: int | None = MOST_LISTED) -> tuple[Deviation, ...]:
        """The first of `worst`, with each state's deviation after a repair."""
        attributes = self.system.attributes
        hit = indices((self.ratio > 1 + _NOTICEABLE) & (attributes.priority > 0))
        order = np.lexsort((-attributes.priority[hit], -np.round(np.log(self.ratio[hit]), 6)))
        return tuple(
            Deviation(
                self.states[state],
                float(self.before[state]),
                float(self.now[state]),
                attributes.unit[state],
                None if after is None else float(after[state]),
            )
            for state in hit[order[:most]]
        )

    @property
    def verdict(self) -> str:
        """One sentence: the worst hit state, or else how it stands."""
        if self.unchecked:
            return self.unchecked
        down = f"{listed(self.failed, 3)} down" if self.failed else ""
        if harm := self._loss and self._loss.now.harm(self._loss):
            return " ".join([f"With {down}, {harm[0][0].lower()}{harm[0][1:]}", *harm[1:]] if down else harm)
        if self.worst:
            return f"With {down}, {self.worst[0].describe(name=nouns(self.system).name(self.worst[0].state))}"
        if len(drifting := indices(np.isinf(self.now))):
            return f"The error of {listed(pick(self.states, drifting))} grows without bound."
        if down:
            return f"With {down}, no state that matters is known more than {_NOTICEABLE:.1%} worse."
        return "The error of every state is bounded."

    def to_dict(self) -> dict[str, Any]:
        """What `accuracy --json` prints. Where nothing was computed, `before` and `now` are null as a whole."""
        return {
            "system": self.system.name,
            "verdict": self.verdict,
            "failed": list(self.failed),
            "states": list(self.states),
            "units": list(self.units),
            "before": list(map(_finite, self.before.tolist())) if self.exact else None,
            "now": list(map(_finite, self.now.tolist())) if self.exact else None,
            "exact": self.exact,
            "unchecked": self.unchecked,
            "worst": [change.to_dict() for change in self.worst],
            "assumptions": list(self.assumptions),
            **self._kind_keys,
        }

    @cached_property
    def _kind_keys(self) -> dict[str, Any]:
        return self._loss.now.keys("accuracy", self._loss) if self._loss else {}

    def plot(self) -> Figure:
        """A figure of the worst hit states or, with none, of every state's deviation."""
        from reobserve.analytics.figures.results import draw_accuracy, shown

        return shown(draw_accuracy, self.to_dict())

    def table(self) -> DataFrame:
        """`state`, `unit`, `before`, `now` and `ratio` for every state, the worst hit first.

        In hydraulics, each pressure also has its junction's smallest leak, in `leak_before` and `leak_now`.
        """
        return accuracy_table(self.to_dict())


def accuracy_table(answer: Mapping[str, Any]) -> DataFrame:
    """See `Accuracy.table`. This takes the JSON, which is what a queued run keeps."""
    from pandas import DataFrame

    table = DataFrame({"state": answer["states"], "unit": answer["units"]})
    for key in ("before", "now"):
        table[key] = [np.inf if value is None else value for value in answer[key]] if answer["exact"] else np.nan
    table["ratio"] = (table["now"] / table["before"]).mask(table["now"] == table["before"], 1.0)
    if leaks := answer.get("leaks"):
        for key in ("before", "now"):
            sizes = {f"pressure_{row['junction']}": np.inf if row[key] is None else row[key] for row in leaks}
            table[f"leak_{key}"] = table["state"].map(sizes)
    return table.iloc[np.argsort(-np.log(table["ratio"].to_numpy()).round(6), kind="stable")].reset_index(drop=True)


def accuracy(system: System, failed: Iterable[str] = (), *, execution: Execution = LOCAL) -> Accuracy:
    """How well each state is known, in its own unit, before and after a failure.

    The first call on a model solves a Riccati equation, which takes seconds at a thousand states. Later calls on the
    same system update that solution.

    Parameters
    ----------
    system
        A system with all its weights.
    failed
        Names of sensors or devices that are down, beside any that already are.

    Returns
    -------
    Accuracy
        Each state's standard deviation `now`, and `before`: with the down sensors working that have no replacement.
        `worst` has those that grew most.

    Examples
    --------
    >>> system = System.from_matrices([[0.9]], [[1], [1]], process_noise=1, sensor_noise=1)
    >>> accuracy(system, failed=["y2"]).verdict
    'With y2 down, x1 is known to ±0.773, against ±0.6 before.'
    """
    system = system.with_status(failed, Status.FAILED)
    loss = Loss.of(coverage(system))
    down = pick(system.sensors.names, indices(loss.missing))
    if (reason := not_computable(system)) is None:
        try:
            before = deviations_of(loss.before, execution.part(0, 0.9))
            now = deviations_of(loss.now, execution.part(0.9, 1))
            assumptions = steady_error(loss.now).assumptions if loss.now.dynamic else loss.now.assumptions
            return Accuracy(system, down, before, now, assumptions, None, loss)
        except NotComputed as error:
            reason = str(error)
    unknown = np.broadcast_to(np.nan, len(system.states))
    return Accuracy(system, down, unknown, unknown, system.assumptions, reason)


def plus_minus(deviation: float | None, unit: str = "") -> str:
    """`±0.41 mg/L`, or `unbounded` for infinity and for the null that stands for it in JSON."""
    return "unbounded" if deviation is None or np.isinf(deviation) else f"±{deviation:.3g} {unit}".rstrip()


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None
