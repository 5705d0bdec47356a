"""What is newly lost, why, and the repair."""

from collections.abc import Sequence

import streamlit as st

from reobserve.analytics.explanation.verdict import headline, not_checked, old_blind_spots, reasons
from reobserve.analytics.model.names import find, listed, pick
from reobserve.analytics.model.system import Status
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.structure.neighbourhood import neighbourhood
from reobserve.dashboard import actions, canvas, drawing, markup, picker, results, session
from reobserve.dashboard.answer import SITES, Answer, answer_to, show_repair, show_sites
from reobserve.dashboard.drawing import Look
from reobserve.dashboard.session import WhatIf
from reobserve.workflows.systems.operations import Stored

_DRAWN = 20


def page() -> None:
    """The verdict, the sensors, and the repair beside its drawing."""
    stored = session.chosen()
    verdict, name = st.container(), stored.system.name
    with verdict:
        chosen = session.chosen_sensors(stored)
    case = WhatIf.of(stored, chosen, _sensors(stored, chosen))
    ruled_out = st.session_state.get(f"ruled out {name}", ())
    forbidden = tuple(state for state in ruled_out if find(stored.system.states, state) is not None)
    answer = answer_to(case, session.recovery(case, forbidden, st.session_state.get(f"reuse {name}", False)))
    with verdict:
        _verdict(case, answer.best)
    left, right = st.columns([5, 7], gap="medium")
    with left:
        show_repair(answer)
        show_sites(answer)
        if answer.sites or forbidden:
            _limits(name, answer, forbidden)
        if answer.best.errors and (answer.sites or answer.best.down):
            markup.assumed(answer.shown.assumptions)
    with right:
        with st.container():
            results.latest(stored)
        _drawing(answer)
    session.follow(stored)


def _sensors(stored: Stored, chosen: Sequence[str]) -> str:
    """Choose and mark sensors. Gives the status that the what-if supposes."""
    with st.container(border=True, gap="xsmall"):
        picker.pick_sensors(stored, chosen)
        if not chosen:
            markup.say("Choose sensors to see what their loss would mean, or to record their status.", quiet=True)
            return Status.FAILED.value
        row = st.container(horizontal=True, vertical_alignment="center")
        status = row.segmented_control(
            "What if",
            [Status.FAILED.value, Status.OFFLINE.value],
            default=Status.FAILED.value,
            required=True,
            format_func=lambda status: f"What if {status}",
            label_visibility="collapsed",
        )
        row.space("stretch")
        for each in (Status.FAILED, Status.OFFLINE, Status.WORKING):
            mark = actions.callback(actions.mark, stored, chosen, each.value)
            row.button(f"Mark {each}", disabled=actions.read_only(), on_click=mark)
        return status


def _verdict(case: WhatIf, recovery: Recovery) -> None:
    name, lost, unchecked = case.stored.system.name, recovery.newly_lost, not_checked(recovery)
    spare = () if case.sensors else session.analysis(case.stored).spare
    tone: markup.Tone = "info" if recovery.blind_spots else "good"
    if recovery.incident or recovery.network_problems or unchecked or recovery.restore_warnings:
        tone = "bad" if recovery.incident else "warn"
    markup.banner(
        tone,
        f"{'What if: ' * bool(case.sensors)}{name}: {headline(recovery)}",
        f"Newly lost: {listed(lost, 12)}." if lost else None,
        f"Why: {' '.join(why)}" if (why := reasons(recovery)) else None,
        old_blind_spots(recovery),
        *unchecked,
        "The Planning page says where new sensors gain most." if tone == "info" and not recovery.down else None,
        "The working sensors are enough to estimate every state." if tone == "good" and recovery.observable else None,
        f"No longer needed, now that the original works again: {listed(spare)}." if spare else None,
        f"This supposes {listed(case.sensors)} {case.status}. Nothing is stored." if case.sensors else None,
    )


def _limits(name: str, answer: Answer, forbidden: Sequence[str]) -> None:
    key, row = f"ruled out {name}", st.container(horizontal=True, gap="xsmall")
    if answer.site is not None:
        label = f"Rule out {markup.literal(markup.short(answer.site, 24))}"
        row.button(label, on_click=st.session_state.update, args=({key: [*forbidden, answer.site]},))
    with row.popover(f"{len(forbidden)} ruled out" if forbidden else "Limits"):
        planned = answer.best.restore.add[:50] if answer.best.restore else ()
        states = list(dict.fromkeys([*forbidden, *answer.sites, *planned]))
        st.multiselect("No sensor can go on", states, key=key, select_all=False)
        st.toggle("Treat the failed sensor's own site like any other", key=f"reuse {name}")


def _drawing(answer: Answer) -> None:
    recovery, system = answer.shown, answer.shown.system
    ranks = {state: f"#{rank}" for rank, state in enumerate(answer.sites, 1)}
    supposed = system.sensors.named(answer.case.sensors)
    down = system.sensors.locate([*supposed, *recovery.down][:SITES])
    sites = [state for sensor in down for state in pick(system.states, system.sensors.reads(sensor)[:2])]
    planned = recovery.restore.add[:SITES] if recovery.restore else ()
    part = neighbourhood(system, [*sites, *ranks, *planned, *recovery.newly_lost[: _DRAWN // 2]], _DRAWN, supposed)
    looks = {}
    for state in pick(system.states, part.states):
        lost = find(recovery.newly_lost, state) is not None
        classes = ("lost",) * lost + ("option",) * (state in ranks)
        looks[state] = Look(drawing.LOST_FILL if lost else canvas.PLAIN, ranks.get(state, ""), classes)

    def tapped(node: str) -> None:
        if node.startswith(drawing.STATE) and (state := node.removeprefix(drawing.STATE)) in ranks:
            st.session_state[answer.key] = state

    drawing.incident(system, part, looks, recovery.restore, tapped)
    canvas.legend([*drawing.BASICS, *drawing.LOSS * bool(recovery.down), *drawing.REPAIR * bool(ranks or planned)])
    markup.say(part.left_out, quiet=True)


if __name__ == "__main__":
    page()
