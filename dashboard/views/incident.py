"""What is newly lost, why, and the repair."""

from collections.abc import Sequence
from functools import partial

import streamlit as st

from reobserve.analytics.explanation.partial import still_dark
from reobserve.analytics.explanation.verdict import (
    headline,
    not_checked,
    old_blind_spots,
    reasons,
    remarks,
    shown_network_problems,
)
from reobserve.analytics.model.names import listed, locate
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import Status
from reobserve.analytics.repair.recovery import Recovery
from reobserve.dashboard import actions, choices, confirmation, controls, markup, session
from reobserve.dashboard.panels import accuracy, picker, results
from reobserve.dashboard.panels.accuracy import Known
from reobserve.dashboard.panels.answer import Repairs, answer_to, choose_site, show_repair, show_sites
from reobserve.dashboard.pictures import layers, maps, scene
from reobserve.dashboard.pictures.explorer import explorer
from reobserve.dashboard.session import WhatIf
from reobserve.workflows.systems.operations import Stored, Summary

_NAMED, _STAND_INS = 500, 3


def page() -> None:
    """The verdict, the sensors, and the repair beside the map."""
    stored = session.chosen()
    verdict = st.container()
    with verdict:
        chosen = session.chosen_sensors(stored)
    _sensors(stored, chosen)
    case, forbidden = WhatIf.of(stored, chosen, choices.current().status), session.forbidden(stored)
    answer = answer_to(case, session.recovery(case, forbidden, controls.is_on("reuse")))
    summary, words = session.summary(stored.system.name), nouns(stored.system)
    with verdict:
        _verdict(case, answer.verdict, summary)
    found = accuracy.known(case)
    left, right = st.columns([5, 7], gap="medium")
    with left:
        show_repair(answer)
        show_sites(answer)
        if answer.sites or forbidden:
            _limits(answer, forbidden)
    with right:
        with st.container():
            results.trial(case, answer.trial)
        _picture(answer, found)
        if lost := answer.best.newly_lost:
            markup.folded(f"Lost: {words.count(lost)}", [words.listed(lost, _NAMED)])
        if answer.best.down and answer.best is answer.verdict and stored.system.has_weights:
            _worse(answer, found)
        elif stored.system.static:
            markup.assumed(answer.best.assumptions)
    session.follow(stored, session.doubts_in(summary))


def _sensors(stored: Stored, chosen: Sequence[str]) -> None:
    """Choose sensors, say what to suppose of them, and mark them."""
    with st.container(gap="xsmall"):
        picker.pick_sensors(stored, chosen)
        if not chosen:
            return
        row, status = st.container(horizontal=True, vertical_alignment="center"), choices.current().status
        row.segmented_control(
            "What if",
            [Status.FAILED.value, Status.OFFLINE.value],
            default=status,
            required=True,
            format_func=lambda status: f"What if {status}",
            label_visibility="collapsed",
            **controls.bound("status", status, lambda new: choices.suppose(choices.current().sensors, new)),
        )
        row.space("stretch")
        for each in (Status.FAILED, Status.OFFLINE, Status.WORKING):
            actions.button(row, f"Mark {each}", partial(actions.mark, stored, chosen, each.value))


def _verdict(case: WhatIf, recovery: Recovery, summary: Summary | None) -> None:
    name, unchecked = case.stored.system.name, (*not_checked(recovery), *session.doubts_in(summary))
    stand_ins = [each.sentence for each in summary.stand_ins if each.sensor in recovery.down] if summary else []
    spare = () if case.sensors else session.analysis(case.stored).spare
    tone: markup.Tone = "info" if recovery.blind_spots or remarks(recovery) else "good"
    if (
        recovery.incident
        or recovery.still_lost
        or shown_network_problems(recovery)
        or unchecked
        or recovery.restore_warnings
    ):
        tone = "bad" if recovery.incident else "warn"
    markup.banner(
        tone,
        f"{'What if: ' * bool(case.sensors)}{name}: {headline(recovery)}",
        " ".join(filter(None, (*reasons(recovery), *remarks(recovery), old_blind_spots(recovery)))),
        still_dark(recovery),
        *stand_ins[:_STAND_INS],
        *unchecked,
        "The Planning page says where new sensors gain most." if tone == "info" and not recovery.down else None,
        "The working sensors are enough to estimate every state." if tone == "good" and recovery.observable else None,
        f"No longer needed, now that the original works again: {listed(spare)}." if spare else None,
        f"This supposes {listed(case.sensors)} {case.status}. Nothing is stored." if case.sensors else None,
    )
    if spare or (recovery.still_lost and not case.sensors):
        with st.container(horizontal=True):
            if spare:
                confirmation.retire_button(case.stored, spare)
            if recovery.still_lost:
                confirmation.accept_button(case.stored)


def _limits(answer: Repairs, forbidden: Sequence[str]) -> None:
    """Rule sites out, and let them in again. A site is a whole bus or junction, with all its states."""
    row, words = st.container(horizontal=True, gap="xsmall"), nouns(answer.best.system)
    ruled_out = [state for state in choices.current().ruled_out if state in forbidden]
    if answer.site is not None:
        label = f"Rule out {markup.literal(markup.short(words.at(answer.site).listed([answer.site]), 24))}"
        row.button(label, on_click=choices.rule_out, args=([*ruled_out, answer.site],))
    with row.popover("Limits"):
        planned = answer.best.restore.add[:50] if answer.best.restore else ()
        states = list(dict.fromkeys([*ruled_out, *answer.sites, *planned]))
        binding = controls.bound("forbid", ruled_out, choices.rule_out, states)
        st.multiselect("No sensor can go on", states, ruled_out, format_func=words.name, select_all=False, **binding)
        controls.switch(st, "Treat the failed sensor's own site like any other", "reuse")
    markup.say(f"Ruled out: {words.listed(forbidden, 12)}." if forbidden else None, quiet=True)


def _picture(answer: Repairs, found: Known) -> None:
    """The map, or the drawing that a click on it opened."""
    recovery, system = answer.shown, answer.shown.system
    row = st.container(horizontal=True, vertical_alignment="center")
    view = explorer(row, "incident", system)
    if not view.on_map:
        supposed = system.sensors.named(answer.case.sensors)
        return scene.show(answer.verdict, recovery.restore, view.centre, list(answer.sites), supposed, choose_site)
    row.space("stretch")
    options = (*layers.own_colourings(system), "Coverage", "Accuracy")
    colours = controls.segments(row, "Colour by", "incident-colour", options, label_visibility="collapsed")
    colouring = layers.by_name(colours, answer.verdict, found.result)
    working, down = layers.sensors(system)
    pins = [layers.offered(system, answer.sites), working, layers.planned(system, recovery.restore), down]
    focus = [*locate(system.states, answer.best.newly_lost, "state").tolist(), *down.states]
    maps.show(system, colouring, pins, "incident map", 400, view.open, focus)
    with st.container():
        if colours == "Accuracy" and not (recovery.down and system.has_weights):
            accuracy.show_pending(found)
    return None


def _worse(answer: Repairs, found: Known) -> None:
    markup.heading("What got worse")
    if layers.shows_leaks(answer.shown.system):
        accuracy.show_leaks(answer.shown)
        return markup.assumed(answer.shown.assumptions)
    if found.result is None:
        return accuracy.show_pending(found)
    accuracy.show_worst(found.result, nouns(answer.shown.system), [change.to_dict() for change in answer.shown.worst])
    return markup.assumed(found.result["assumptions"])


if __name__ == "__main__":
    page()
