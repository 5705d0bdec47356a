"""The question that comes before a change that is hard to undo."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import streamlit as st

from reobserve.analytics.explanation.partial import still_dark
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import actions, choices, controls, markup, session
from reobserve.dashboard.actions import Proposal
from reobserve.dashboard.panels import plans
from reobserve.workflows.systems import operations
from reobserve.workflows.systems.operations import Stored


@dataclass(frozen=True, eq=False)
class Question:
    """`explain` draws what will happen, and `action` does it and says how it went."""

    title: str
    explain: Callable[[], None]
    action: Callable[[], str | actions.News | None]


def put(question: Question) -> None:
    """Have the dialog open at the end of the page."""
    choices.visit().question = question


def button(place: controls.Place, label: str, question: Question, **look: Any) -> None:
    """A button that puts a question. It is disabled in a read-only viewer."""
    place.button(label, disabled=actions.read_only(), on_click=put, args=(question,), **look)


def ask() -> None:
    """Open the dialog if a question waits for its answer."""
    if question := choices.visit().question:
        st.dialog(question.title, on_dismiss=_dismiss)(_dialog)(question)


def _dismiss() -> None:
    choices.visit().question = None


def _dialog(question: Question) -> None:
    with session.guarded():
        question.explain()
        row, visit = st.container(horizontal=True), choices.visit()
        confirmed, cancelled = row.button("Confirm", type="primary"), row.button("Cancel")
        if confirmed or cancelled:
            with visit.lock:
                # The second click of a double click finds the question answered.
                if visit.question is question and confirmed:
                    actions.attempt(question.action)
                _dismiss()
            st.rerun()


def apply_button(label: str, proposal: Proposal) -> None:
    """A button that asks about this very plan: its callback holds what was on the page when it was pressed."""

    def explain() -> None:
        marking = [f"Mark {listed(proposal.sensors)} as {proposal.status}."] if proposal.sensors else []
        markup.steps([*marking, *plans.steps(proposal.stored.system, proposal.plan)])
        plans.sites(proposal.stored.system, proposal.plan, "dialog")
        if proposal.warning:
            markup.banner("warn", "Take care", proposal.warning)
        markup.say(
            f"This changes the stored {proposal.stored.system.name} for everyone. New sensors count as working at "
            "once, so confirm when they are in place.",
            quiet=True,
        )

    question = Question("Apply this plan?", explain, partial(actions.apply, proposal))
    button(st, label, question, key="apply", type="primary", icon=":material/build:")


def offer(stored: Stored, plan: Plan | None, warning: str | None = None) -> None:
    """A plan's steps and its button, if there is anything to do."""
    if plan and not plan.empty:
        markup.steps(plans.steps(stored.system, plan))
        plans.sites(stored.system, plan, "page")
        apply_button("Apply plan", Proposal(stored, plan, warning=warning))


def retire_button(stored: Stored, sensors: Sequence[str]) -> None:
    """A button that asks before it removes sensors that a plan added."""

    def explain() -> None:
        markup.say(f"This removes {listed(sensors, 40)} from the stored {stored.system.name}, for everyone.")

    question = Question("Retire the spare?", explain, partial(actions.retire, stored, sensors))
    label = f"Retire {markup.literal(markup.short(listed(sensors, 2)))}"
    button(st, label, question, icon=":material/delete:")


def accept_button(stored: Stored) -> None:
    """A button that asks before it gives up what partial repairs left dark."""

    def explain() -> None:
        after = "If you accept that, it counts as an old blind spot for everyone: no warning, and no site is offered."
        markup.say(still_dark(session.analysis(stored)), after)

    question = Question("Accept the loss?", explain, partial(actions.accept_loss, stored))
    button(st, "Accept the loss", question)


def store_button(place: controls.Place, model: System, name: str, store: Callable[[], str]) -> None:
    """Store a model under a free name at once. Under one that is in use, say what would be lost and ask first."""
    taken = name in session.system_names(name)
    # The two labels make two buttons, so a name that became taken meanwhile is never replaced unseen.
    if not place.button("Replace its model" if taken else "Store", type="primary", disabled=actions.read_only()):
        return
    if taken:
        put(Question("Replace this model?", partial(_losses, _differences(session.stored(name), model)), store))
    else:
        with st.spinner("Storing"):
            actions.attempt(store)
        st.rerun()


def _differences(stored: Stored, model: System) -> tuple[str, ...]:
    old = stored.system
    pending = operations.propose(stored, replace(model, name=old.name), False)
    before, after = nouns(old).size, nouns(pending.change.system).size
    changes = pending.changes.describe() if pending.changes else ()
    return f"{old.name} has {before}, and would have {after}.", *(changes or ("Nothing changes.",))


def _losses(lines: Sequence[str]) -> None:
    markup.banner("warn", lines[0])
    markup.steps(lines[1:])
    markup.say("This cannot be undone. To keep both, cancel and give the new one another name.", quiet=True)
