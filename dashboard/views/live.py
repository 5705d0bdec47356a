"""The estimator as it runs: each node, who is down, and the estimates as they come."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
import streamlit as st

from reobserve.analytics.explanation.verdict import headline
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.nouns import nouns
from reobserve.dashboard import actions, choices, controls, markup, session
from reobserve.dashboard.pictures import charts
from reobserve.workflows.live import view
from reobserve.workflows.live.view import Picture
from reobserve.workflows.systems.operations import Stored

_MOST_NODES = 64
_EXAMPLE = "paper"
_QUIET_SECONDS = 10
# The error counts as growing or falling when it has changed by this factor, between one run of steps and the next.
_TREND, _TREND_STEPS = 4, 15


def page() -> None:
    """All of it is drawn again every second."""
    _live(session.chosen().system.name)


@st.fragment(run_every=1)
def _live(name: str) -> None:
    with session.guarded():
        session.check_connection()
        stored = session.stored(name)
        picture = view.picture(name, len(stored.system.states))
        if picture is None:
            return _idle(name)
        _verdict(stored, picture)
        _actions(stored, picture)
        _nodes(stored, picture)
        _charts(stored, picture)
        choices.write_url()
    return None


def _idle(name: str) -> None:
    if view.is_ours(name):
        return markup.banner("info", "Starting a broker and the nodes.")
    if problem := view.last_words(name):
        markup.banner("bad", "The run has stopped.", problem)
    markup.banner(
        "info",
        f"{name} is not running live.",
        "A simulated plant starts a broker and a process for each sensor on this machine, until you stop it or the "
        "dashboard ends. The failures that you cause are stored, as real ones would be.",
        "For a real plant, run 'reobserve live NAME --broker URL'.",
    )
    row, offers = st.container(horizontal=True), {name: "Start a simulated plant"}
    if _EXAMPLE in session.system_names(name):
        offers = {_EXAMPLE: "Start the paper's system"} | offers
    for system, label in offers.items():
        kind: Literal["primary", "secondary"] = "primary" if system == next(iter(offers)) else "secondary"
        if row.button(label, type=kind, icon=":material/play_arrow:", disabled=actions.read_only()):
            actions.attempt(actions.start_live, system)
            st.rerun()
    return None


def _verdict(stored: Stored, picture: Picture) -> None:
    name, analysis = stored.system.name, session.analysis(stored)
    if picture.problem:
        return markup.banner("bad", "The broker does not answer, so nothing here is current.", picture.problem)
    if not picture.estimates:
        return markup.banner("info", "Waiting for the first estimates.", f"The broker is at {picture.broker}.")
    step, trend = max(own[-1].step for own in picture.estimates.values()), _trend(picture)
    quiet = picture.quiet > max(_QUIET_SECONDS, 3 * (0 if picture.truth else stored.system.dt or 0))
    sensors, bad = stored.system.sensors, analysis.incident or trend == "growing" or not picture.stable
    absent = [
        key
        for key, online in zip(sensors.names, sensors.online, strict=True)
        if online and picture.statuses.get(key) != "working"
    ]
    tone: markup.Tone = (
        "bad"
        if bad
        else "warn"
        if quiet or absent or trend == "falling" or analysis.network_problems or analysis.still_lost
        else "good"
    )
    return markup.banner(
        tone,
        f"{name}: {headline(analysis)}",
        f"Step {step:,}, on {picture.broker}." + (f" The error is {trend}." if trend else ""),
        f"No estimate has come for {picture.quiet:,.0f} s." if quiet else None,
        f"No node runs for {listed(absent)}." if absent else None,
        None if picture.stable or analysis.incident else "No stable gain was found, so the error will grow.",
    )


def _trend(picture: Picture) -> str | None:
    """What the worst of the running nodes' errors does, where the truth is known."""
    running = (name for name in picture.estimates if picture.statuses.get(name) != "offline")
    errors = [own for name in running if len(own := [*picture.errors(name).values()]) >= 2 * _TREND_STEPS]
    if not errors:
        return None
    before, now = (
        np.array([own[-2 * _TREND_STEPS :] for own in errors]).reshape(len(errors), 2, -1).mean(axis=2).max(axis=0)
    )
    return "growing" if now > _TREND * before else "falling" if before > _TREND * now else f"about {now:.3g}"


def _actions(stored: Stored, picture: Picture) -> None:
    name = stored.system.name
    row = st.container(horizontal=True, vertical_alignment="center", gap="xsmall")
    for sensor in stored.system.sensors.names[:_MOST_NODES] if picture.truth else ():
        stopped = sensor in picture.stopped
        label = f"{'Start' if stopped else 'Stop'} {markup.literal(markup.short(sensor, 24))}"
        actions.button(
            row, label, partial(actions.switch_sensor, name, sensor, stopped), key=f"switch {stopped} {sensor}"
        )
    row.space("stretch")
    with row.container(width="content"):
        if (analysis := session.analysis(stored)).down:
            controls.link("incident", "Open incident", choices.of(name).supposing(()), analysis.incident)
    if view.is_ours(name):
        actions.button(row, "End the run", partial(actions.stop_live, name), icon=":material/stop:")


def _nodes(stored: Stored, picture: Picture) -> None:
    sensors, rows = stored.system.sensors, []
    for name, status in sorted(zip(sensors.names, sensors.status, strict=True), key=lambda each: each[1] == "working"):
        node = {"working": "✓ running", "offline": "✕ offline"}.get(picture.statuses.get(name, ""), "not heard")
        last, (read_at, value) = picture.estimates.get(name, (None,))[-1], picture.readings.get(name, (0, None))
        without = [
            f"the {kind} of {listed(names)}"
            for kind, names in (("reading", last and last.readings), ("estimate", last and last.neighbours))
            if names
        ]
        error = picture.errors(name).get(last.step) if last and picture.statuses.get(name) != "offline" else None
        rows.append(
            (
                markup.short(name),
                f"{'✓' if status == 'working' else '✕'} {status}",
                node,
                "" if value is None else f"{value:.4g} at {read_at:,}",
                f"{last.step:,}" if last else "",
                "; ".join(without),
                "" if error is None else f"{error:.3g}",
            )
        )
    columns = ("Sensor", "Status", "Node", "Last reading", "Step", "Does without", "Squared error")
    shown = len(columns) - (not picture.truth)
    markup.table(columns[:shown], (row[:shown] for row in rows[:_MOST_NODES]), height=14)


def _charts(stored: Stored, picture: Picture) -> None:
    states, words, most = stored.system.states, nouns(stored.system), controls.MOST_OPTIONS
    known = [name for name in stored.system.sensors.names if len(picture.estimates.get(name, ())) > 1]
    if not (drawn := known[: charts.MOST_LINES]):
        return
    places = st.columns(1 + bool(picture.truth), gap="medium")
    with places[-1]:
        lost: Sequence[str] = session.analysis(stored).newly_lost
        options = {state: markup.short(words.name(state)) for state in (*states[:most], *lost[:most])}
        state = controls.select(st, "Each node's estimate of", "state", options, lost[0] if lost else None)
        at = states.index(state)
        curves = {name: {each.step: each.values[at] for each in picture.estimates[name]} for name in drawn}
        charts.running(curves, {step: values[at] for step, values in picture.truth.items()})
    if picture.truth:
        with places[0]:
            markup.heading("Each node's squared error")
            charts.running({name: picture.errors(name) for name in drawn})
    markup.say(f"The first {len(drawn)} of {len(known):,} nodes are drawn." * (known != drawn), quiet=True)


if __name__ == "__main__":
    page()
