"""Every system's health, worst first."""

from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

import streamlit as st

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.names import counted, listed, percent
from reobserve.analytics.model.nouns import DOMAINS, nouns
from reobserve.dashboard import choices, controls, markup, session
from reobserve.workflows.systems import operations
from reobserve.workflows.systems.operations import Summary, stale_notice

_CARDS, _DOWN, _EVENTS = 24, 4, 8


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
    """Red is for a new loss or a system that is not detectable. Old blind spots are no incident."""
    now, before = summary.coverage, summary.coverage_before
    if now is None or before is None:  # It has not been analysed since the first release stored it.
        lost = f"{summary.lost:,} of {counted(summary.states, 'state')} cannot be estimated"
        if summary.observable:
            return (
                ("warn", "observable when last synced, but its data is stale")
                if summary.stale
                else ("good", "observable")
            )
        return "warn" if summary.down_count or summary.stale else "info", lost
    if summary.newly_lost:
        fell = f"{percent(now, before)} covered (was {percent(before, now)})"
        return "bad", f"{_losses(summary).newly_lost} newly lost, {fell}"
    if not summary.sensors:
        return "info", "it has no sensors yet"
    covered = "fully covered" if now == 1 else f"{percent(now)} covered"
    if summary.detectable is False:
        return "bad", f"{covered}, but not detectable with its weights"
    if summary.still_lost:
        return "warn", f"{covered}, with {_losses(summary).still_lost} still lost after a partial repair"
    if summary.observable and not summary.distributed_observable:
        return "warn", f"{covered}, but the sensor network does not let every node estimate"
    if summary.suspects:
        return "warn", f"{covered}, but check {listed([each.name for each in summary.suspects], 3)}"
    if summary.stale:
        return "warn", f"{covered} when last synced, but its data is stale"
    return "good" if now == 1 else "info", covered


def _card(summary: Summary) -> None:
    tone, verdict = _health(summary)
    latest = groupby(summary.down, lambda sensor: f"{sensor.status} {markup.ago(sensor.since)}")
    groups = [([sensor.name for sensor in own], when) for when, own in latest][:_DOWN]
    down = [f"{listed(names, _DOWN)} {when}" for names, when in groups]
    if more := summary.down_count - sum(len(names) for names, _ in groups):
        down.append(f"and {more:,} more")
    with st.container(border=True, gap="xsmall"):
        row = st.container(horizontal=True, vertical_alignment="center", wrap=False)
        with row:
            markup.banner(tone, f"{summary.name}: {verdict}")
        calm = tone in ("good", "info")
        # With no real loss to show, the page shows what it would mean to lose the suspects.
        supposed = [each.name for each in summary.suspects[:_DOWN] if not summary.newly_lost]
        with row:
            to = choices.of(summary.name).supposing(supposed)
            controls.link("incident", "Open" if calm else "Open incident", to, urgent=not calm)
        if summary.coverage is not None:
            markup.meter(summary.coverage, summary.coverage_before or 0)
        markup.facts(
            [
                ("Sensors down", "; ".join(down)),
                ("Still lost", _losses(summary).still_named if summary.still_lost else ""),
                ("Suspect sensors", " ".join(each.finding for each in summary.suspects[:_DOWN])),
                ("Stand-ins", " ".join(each.sentence for each in summary.stand_ins[:_DOWN])),
                ("Critical sensors", listed(summary.critical, 4, summary.critical_count) or "none"),
                ("Size", _size(summary)),
                ("Data", _freshness(summary)),
            ]
        )


class _Losses(NamedTuple):
    """How much is newly lost and still lost, as in `3 buses`, and the names of the latter."""

    newly_lost: str
    still_lost: str
    still_named: str = ""


def _losses(summary: Summary) -> _Losses:
    """A summary only counts states. Names and the user's own nouns take the system, if that can be read."""
    if summary.still_lost or (summary.newly_lost and summary.domain):
        with suppress(ReobserveError):
            return _Losses(*_worded(summary.name, summary.revision, summary.changed_at))
    return _Losses(counted(summary.newly_lost or 0, "state"), counted(summary.still_lost, "state"))


@st.cache_resource(max_entries=1_000, show_spinner=False)
def _worded(name: str, revision: int, changed_at: datetime | None) -> tuple[str, str, str]:
    """Cached, because the page refreshes itself and may show more systems than stay in memory."""
    verdict = session.analysis(session.stored(name))
    words = nouns(verdict.system)
    return words.count(verdict.newly_lost), words.count(verdict.still_lost), words.listed(verdict.still_lost)


def _size(summary: Summary) -> str:
    if words := DOMAINS.get(summary.domain or ""):
        return words.sensors(summary.sensors)
    return f"{counted(summary.states, 'state')}, {counted(summary.sensors, 'sensor')}"


def _freshness(summary: Summary) -> str:
    if notice := stale_notice(summary.stale_reason, summary.stale_since, markup.ago):
        return notice
    synced = f"; last news from its sync {markup.ago(summary.synced_at)}" if summary.synced_at else ""
    return f"changed {markup.ago(summary.changed_at)}{synced}"


def _events(found: tuple[Summary, ...]) -> None:
    never = datetime.min.replace(tzinfo=UTC)
    # The latest events can only belong to the systems that changed last.
    recent = sorted(found, key=lambda summary: summary.changed_at or never, reverse=True)[:_EVENTS]
    events = [(each.name, event) for each in recent for event in operations.events(session.db(), each.name, _EVENTS)]
    events.sort(key=lambda pair: pair[1].at or never, reverse=True)
    markup.heading("Recent events")
    markup.timeline(
        (f"{name} · {markup.ago(event.at)} · {event.actor}", markup.shortened(event.summary, 200))
        for name, event in events[:_EVENTS]
    )


if __name__ == "__main__":
    page()
