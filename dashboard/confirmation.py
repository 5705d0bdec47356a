"""The question that comes before a plan is applied."""

import streamlit as st

from reobserve.analytics.model.names import listed
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import actions, markup, session
from reobserve.dashboard.actions import Proposal
from reobserve.workflows.systems.operations import Stored


def apply_button(label: str, proposal: Proposal, key: str) -> None:
    """A button that asks about this very plan: its callback holds what was on the page when it was pressed."""
    st.button(
        label,
        key=key,
        type="primary",
        icon=":material/build:",
        disabled=actions.read_only(),
        on_click=st.session_state.update,
        kwargs={"proposal": proposal},
    )


def offer(stored: Stored, plan: Plan | None) -> None:
    """A plan's steps and its button, if there is anything to do."""
    if plan and not plan.empty:
        markup.steps(plan.describe())
        apply_button("Apply plan", Proposal(stored, plan), "apply")


def ask() -> None:
    """Open the dialog if a plan waits for its answer."""
    if "proposal" in st.session_state:
        _dialog(st.session_state["proposal"])


def _dismiss() -> None:
    st.session_state.pop("proposal", None)


@st.dialog("Apply this plan?", on_dismiss=_dismiss)
def _dialog(proposal: Proposal) -> None:
    with session.guarded():
        marking = [f"Mark {listed(proposal.sensors)} as {proposal.status}."] if proposal.sensors else []
        markup.steps([*marking, *proposal.plan.describe()])
        markup.say(
            f"This changes the stored {proposal.stored.system.name} for everyone. New sensors count as working at "
            "once, so confirm when they are in place.",
            quiet=True,
        )
        row = st.container(horizontal=True)
        confirmed, cancelled = row.button("Confirm", type="primary"), row.button("Cancel")
        if confirmed:
            actions.attempt(actions.apply, proposal)
        if confirmed or cancelled:
            _dismiss()
            st.rerun()
