"""What is lost, why, and the repair."""

from collections.abc import Sequence

import streamlit as st

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.size import check_size
from reobserve.analytics.explanation.recovery import accuracy_cost, error_left, repair_steps
from reobserve.analytics.explanation.verdict import headline, reasons
from reobserve.analytics.model.names import counted, find, listed, locate, pick
from reobserve.analytics.model.system import Status
from reobserve.analytics.repair.options import Option
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.structure.neighbourhood import neighbourhood
from reobserve.dashboard import actions, canvas, confirmation, drawing, markup, picker, results, session
from reobserve.dashboard.actions import Proposal
from reobserve.dashboard.drawing import Look
from reobserve.workflows.reporting import report
from reobserve.workflows.systems import uploads
from reobserve.workflows.systems.operations import Stored

_OPTIONS, _DRAWN = 5, 20


def page() -> None:
    """The verdict, the sensors, and the repair beside its drawing."""
    stored = session.chosen()
    verdict, name = st.container(), stored.system.name
    with verdict:
        chosen = session.chosen_sensors(stored)
    status = _sensors(stored, chosen)
    supposed = tuple(each for each in chosen if (found := picker.sensor_named(stored, each)) and found.status != status)
    ruled_out = st.session_state.get(f"ruled out {name}", ())
    forbidden = tuple(state for state in ruled_out if find(stored.system.states, state) is not None)
    recovery = session.recovery(stored, supposed, status, forbidden, st.session_state.get(f"reuse {name}", False))
    with verdict:
        _verdict(stored, recovery, supposed, status)

    options = recovery.best_options(_OPTIONS) or recovery.improvements
    # A choice belongs to one list of options, and lapses with it.
    key = f"option {name} {stored.revision} {supposed} {status} {[option.state for option in options]}"
    planned = recovery.plan.add if recovery.plan else ()
    state = st.session_state.get(key) or (planned[0] if len(planned) == 1 else None)
    if state is not None and (state,) != planned:
        recovery = recovery.choosing(state)
    left, right = st.columns([5, 7], gap="medium")
    with left:
        _repair(stored, recovery, supposed, status)
        _options(recovery, options, key, state)
        if options or forbidden:
            _limits(name, options, forbidden)
    with right:
        with st.container():
            results.latest(stored)
        _drawing(recovery, options, supposed, key)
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


def _verdict(stored: Stored, recovery: Recovery, supposed: Sequence[str], status: str) -> None:
    tone: markup.Tone = "good" if recovery.distributed_observable else "warn" if recovery.observable else "bad"
    lost = recovery.lost_states
    spare = session.analysis(stored).spare
    markup.banner(
        "warn" if tone == "good" and recovery.warnings else tone,
        f"{'What if: ' * bool(supposed)}{stored.system.name}: {headline(recovery)}",
        f"Cannot be estimated: {listed(lost, 12)}." if lost else None,
        f"Why: {' '.join(why)}" if (why := reasons(recovery)) else None,
        "The working sensors are enough to estimate every state." if tone == "good" else None,
        f"No longer needed, now that the original works again: {listed(spare)}." if spare and not supposed else None,
        f"This supposes {listed(supposed)} {status}. Nothing is stored." if supposed else None,
    )


def _repair(stored: Stored, recovery: Recovery, supposed: tuple[str, ...], status: str) -> None:
    plan, name = recovery.plan, stored.system.name
    work = plan if plan and not plan.empty else None
    markup.heading("Repair")
    markup.steps(filter(None, (*repair_steps(recovery), accuracy_cost(recovery))))
    for warning in recovery.warnings:
        markup.banner("warn", "Take care", warning)
    row = st.container(horizontal=True, gap="xsmall")
    if work:
        with row:
            label = "Record and apply" if supposed else "Apply repair"
            confirmation.apply_button(label, Proposal(stored, work, supposed, status), "apply")
    obstacle = _too_large(stored)
    row.button(
        "Try in the estimator" if work or supposed else "Verify in the estimator",
        disabled=actions.read_only() or obstacle is not None,
        on_click=actions.callback(
            actions.simulate, name, repair=work or plan is not None, trials=200, **{status: supposed}
        ),
    )
    row.download_button(
        "Report",
        lambda: report.incident_report(recovery, stored, supposed),
        uploads.file_name(name, "-incident.html"),
        "text/html",
        on_click="ignore",
        icon=":material/download:",
    )
    markup.say(obstacle, quiet=True)


def _too_large(stored: Stored) -> str | None:
    try:
        check_size(stored.system, 1, 1)
    except InputError:
        return "The estimator cannot run on this system. The Runs page says why."
    return None


def _options(recovery: Recovery, options: Sequence[Option], key: str, state: str | None) -> None:
    if options:
        count = max(recovery.option_count, len(options))
        markup.heading(f"The best {len(options)} of {count:,} options" if count > len(options) else "Options")
        labels = {
            option.state: f"**\\#{rank}** {markup.literal(markup.short(option.state))}"
            for rank, option in enumerate(options, 1)
        }
        st.radio(
            "Where the new sensor goes",
            list(labels),
            index=list(labels).index(state) if state in labels else None,
            format_func=lambda state: labels.get(state, state),
            captions=[_caption(option) for option in options],
            key=key,
            label_visibility="collapsed",
        )
        used = " ".join(option.why for option in options)
        markup.terms(*("SCC", "Parent SCC") * ("SCC" in used), *("Contraction",) * ("contraction" in used))
    elif recovery.plan and len(recovery.plan.sensors) > 1:
        markup.say(
            f"One sensor is not enough. This plan adds {counted(len(recovery.plan.sensors), 'sensor')} together."
        )
    if recovery.errors and (options or recovery.down):
        markup.assumed(recovery.assumptions)


def _caption(option: Option) -> str:
    error = error_left(option)
    effect = error if option.error is None else f"error {error}"
    return markup.literal(" · ".join(filter(None, (f"cost {option.cost:,g}", effect, option.why))))


def _limits(name: str, options: Sequence[Option], forbidden: Sequence[str]) -> None:
    with st.expander("Cannot put a sensor there?"):
        states = list(dict.fromkeys([*forbidden, *(option.state for option in options)]))
        st.multiselect("Rule out states", states, key=f"ruled out {name}", select_all=False)
        st.toggle("Treat the failed sensor's own site like any other", key=f"reuse {name}")


def _drawing(recovery: Recovery, options: Sequence[Option], supposed: Sequence[str], key: str) -> None:
    system, ranks = recovery.system, {option.state: f"#{rank}" for rank, option in enumerate(options, 1)}
    down = locate(system.sensors.names, [*supposed, *recovery.down][:_OPTIONS], "sensor")
    sites = [state for sensor in down for state in pick(system.states, system.sensors.reads(sensor)[:2])]
    planned = recovery.plan.add[:_OPTIONS] if recovery.plan else ()
    part = neighbourhood(system, [*sites, *ranks, *planned, *recovery.lost_states[: _DRAWN // 2]], _DRAWN, supposed)
    looks = {}
    for state in pick(system.states, part.states):
        lost = find(recovery.lost_states, state) is not None
        classes = ("lost",) * lost + ("option",) * (state in ranks)
        looks[state] = Look(drawing.LOST_FILL if lost else canvas.PLAIN, ranks.get(state, ""), classes)

    def tapped(node: str) -> None:
        if node.startswith(drawing.STATE) and (state := node.removeprefix(drawing.STATE)) in ranks:
            st.session_state[key] = state

    drawing.incident(system, part, looks, recovery.plan, tapped)
    canvas.legend(
        [
            *drawing.BASICS,
            *drawing.LOSS * bool(recovery.down or recovery.lost_count),
            *drawing.REPAIR * bool(ranks or planned),
        ]
    )
    markup.say(part.left_out, quiet=True)


if __name__ == "__main__":
    page()
