"""Every system's health, worst first."""

from datetime import UTC, datetime

import streamlit as st

from reobserve.analytics.model.names import counted, listed
from reobserve.dashboard import markup, session
from reobserve.workflows.systems import operations
from reobserve.workflows.systems.operations import Summary, stale_notice

_CARDS, _DOWN, _EVENTS = 24, 4, 12


@st.fragment(run_every=session.REFRESH_SECONDS)
def page() -> None:
    """A card for each system, and the latest events."""
    with session.guarded():
        session.check_connection()
        found = session.summaries()
        if not found:
            return session.welcome()
        ailing = sum(_health(summary)[0] in ("bad", "warn") for summary in found)
        count = f"{ailing} of {counted(len(found), 'system')} need{'s' * (ailing == 1)} attention."
        markup.say(
            f"{count if ailing else 'No system needs attention.'} "
            f"Checked at {datetime.now(UTC):%H:%M:%S} UTC, and again every {session.REFRESH_SECONDS} seconds."
        )
        cards, history = st.columns([2, 1], gap="medium")
        with cards:
            for summary in found[:_CARDS]:
                _card(summary)
            if rest := found[_CARDS:]:
                markup.table(("System", "Health"), ((summary.name, _health(summary)[1]) for summary in rest))
        with history:
            _events(found)
    return None


def _health(summary: Summary) -> tuple[markup.Tone, str]:
    if not summary.observable:
        lost = f"{summary.lost:,} of {counted(summary.states, 'state')} cannot be estimated"
        return "bad" if summary.down_count else "info", lost
    if not summary.distributed_observable:
        return "warn", "observable, but the sensor network does not let every node estimate"
    return ("warn", "observable when last synced, but its data is stale") if summary.stale else ("good", "observable")


def _card(summary: Summary) -> None:
    tone, verdict = _health(summary)
    down = [f"{sensor.name} {sensor.status} {markup.ago(sensor.since)}" for sensor in summary.down[:_DOWN]]
    if summary.down_count > len(down):
        down.append(f"and {summary.down_count - len(down):,} more")
    with st.container(border=True, gap="xsmall"):
        row = st.container(horizontal=True, vertical_alignment="center", wrap=False)
        with row:
            markup.banner(tone, f"{summary.name}: {verdict}")
        calm = tone in ("good", "info")
        label = "Open" if calm else "Open incident"
        if row.button(label, key=f"open {summary.name}", type="secondary" if calm else "primary"):
            session.choose(summary.name)
            st.switch_page("views/incident.py", query_params={"system": summary.name})
        markup.facts(
            [
                ("Sensors down", "; ".join(down) or "none"),
                ("Single points of failure", listed(summary.critical, 6, summary.critical_count) or "none"),
                ("Size", f"{counted(summary.states, 'state')}, {counted(summary.sensors, 'sensor')}"),
                ("Data", _freshness(summary)),
            ]
        )


def _freshness(summary: Summary) -> str:
    if notice := stale_notice(summary.stale_reason, summary.stale_since, markup.ago):
        return notice
    synced = f"last news from its sync {markup.ago(summary.synced_at)}" if summary.synced_at else "no sync is recorded"
    return f"changed {markup.ago(summary.changed_at)}; {synced}"


def _events(found: tuple[Summary, ...]) -> None:
    never = datetime.min.replace(tzinfo=UTC)
    # The latest events can only belong to the systems that changed last.
    recent = sorted(found, key=lambda summary: summary.changed_at or never, reverse=True)[:_EVENTS]
    events = [(each.name, event) for each in recent for event in operations.events(session.db(), each.name, _EVENTS)]
    events.sort(key=lambda pair: pair[1].at or never, reverse=True)
    markup.heading("Recent events")
    markup.timeline(
        (f"{name} · {markup.ago(event.at)} · {event.actor}", markup.short(event.summary, 240))
        for name, event in events[:_EVENTS]
    )


if __name__ == "__main__":
    page()
