"""Within or Leak, and Priority: the terms on which every part of the Planning page judges a system."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np
import streamlit as st

from reobserve.analytics.analysis import Analysis, analyze
from reobserve.analytics.execution import Execution
from reobserve.analytics.hydraulics.leaks import litres
from reobserve.analytics.hydraulics.uncertainty import leak_size
from reobserve.analytics.model.delays import check_unit, has_travel_times, typed_limit
from reobserve.analytics.model.names import listed
from reobserve.dashboard import actions, confirmation, controls, markup, session
from reobserve.dashboard.pictures.layers import shows_leaks
from reobserve.workflows.systems.operations import Stored
from reobserve.workflows.systems.uploads import ReadOptions

Result = TypeVar("Result")

_PRIORITIES = {"stored": "As stored", "demand": "By demand", "equal": "Equal"}


@dataclass(frozen=True, eq=False)
class Terms:
    """A stored system, and its `analysis` with the `settings` that are only supposed."""

    stored: Stored
    settings: dict[str, Any]
    analysis: Analysis

    @property
    def named(self) -> str:
        """`Within and Priority`, or as much of that as is supposed."""
        return listed([key.title() for key in self.settings])

    @property
    def warning(self) -> str | None:
        """What to know before a plan is applied that was made on these terms."""
        text = f"The plan is for the {self.named} on this page. Other pages go by what is stored, so store that too."
        return text if self.settings else None

    def kept(self, what: str, work: Callable[[Execution], Result], now: bool) -> Result | None:
        """See `session.kept`. Each choice of settings has its own result."""
        return session.kept(self.stored, f"{what} {self.settings}", work, now)


def ask(stored: Stored) -> Terms:
    """Draw the two controls, and the button that stores them."""
    own, row = stored.system, st.container(horizontal=True, vertical_alignment="bottom")
    near = leak = ""
    if shows_leaks(own):
        meaning, usual = "The leak that must show, such as 3L/s or 50gpm.", litres(leak_size(replace(own, leak=None)))
        stated = f"{own.leak:.12g} L/s" if own.leak else ""
        leak = controls.text(row, "Leak", "leak", stated, placeholder=usual, help=meaning, width=150)
    elif not own.static:
        label, example = ("Within (time)", "6h or 30min") if has_travel_times(own) else ("Within", "1 for one edge")
        meaning = f"The longest delay from a state to a sensor that covers it, such as {example}."
        near = controls.text(row, label, "within", typed_limit(own), placeholder="No limit", help=meaning, width=150)
    rules = {rule: text for rule, text in _PRIORITIES.items() if rule != "demand" or np.nansum(own.attributes.demand)}
    rule = controls.select(row, "Priority", "priority", rules, width=150)
    check_unit(own, near)
    terms = _supposed(stored, near, leak, None if rule == "stored" else rule)
    if terms.settings:
        store, label = partial(actions.store_settings, stored, terms.settings), f"Store {terms.named}"
        lost = (
            f"This replaces the priority of every state of {own.name}, for everyone. Loading the model again brings "
            f'its own back, unless its system.toml says priority = "{rule}".'
        )
        question = confirmation.Question("Replace the priorities?", partial(markup.say, lost), store)
        if "priority" in terms.settings:
            confirmation.button(row, label, question)
        else:
            actions.button(row, label, store)
        with row:
            markup.say("Until then this is a what-if, for every tab of this page.", quiet=True)
    return terms


@lru_cache(8)
def _supposed(stored: Stored, near: str, leak: str, rule: str | None) -> Terms:
    own = stored.system
    options = ReadOptions(within=near or "none", priority=rule, leak=(leak or "none") if shows_leaks(own) else None)
    system, settings = options.supposed(own), dict[str, Any]()
    if not np.isclose(system.leak or 0, own.leak or 0, rtol=1e-9, atol=0):
        settings["leak"] = system.leak
    if system.within != own.within:
        settings["within"] = system.within
    if not np.array_equal(system.attributes.priority, own.attributes.priority):
        settings["priority"] = rule
    return Terms(stored, settings, analyze(system) if settings else session.analysis(stored))
