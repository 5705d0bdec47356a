"""Before anything fails: what a budget buys, the weak points and their remedy, and what accuracy costs in messages."""

import streamlit as st

from reobserve.analytics.estimator.traffic import plan_traffic
from reobserve.analytics.explanation.planning import failure_remedy, failures_headline, placement_headline
from reobserve.analytics.model.names import counted, listed, percent
from reobserve.analytics.repair.failures import Failure, single_failures
from reobserve.analytics.repair.placement import place
from reobserve.dashboard import budget, charts, confirmation, markup, session
from reobserve.workflows.systems.operations import Stored

_ROWS = 50


def page() -> None:
    """Each part is worked out only when it is asked for."""
    stored = session.chosen()
    parts = {
        "Budget": budget.show,
        "Single failures": _failures,
        "Robust placement": _robust,
        "Accuracy against traffic": _traffic,
    }
    for tab, part in zip(st.tabs(list(parts), key="planning", on_change="rerun"), parts.values(), strict=True):
        if tab.open:
            with tab, session.guarded():
                part(stored)


def _failures(stored: Stored) -> None:
    table = session.kept(
        stored, "failures", lambda how: single_failures(stored.system, details=_ROWS, execution=how), True
    )
    assert table is not None
    rows, weak, name = table.failures, table.network, stored.system.name
    if not rows:
        return markup.banner("info", f"{name} has no working sensor.", "The Incident page proposes the first ones.")
    links = [f"{source} → {target}" for source, target in weak.links[:4]]
    harmful = any(row.lost != 0 for row in rows)
    markup.banner(
        "warn" if harmful or table.warnings or weak.nodes or links else "good" if table.coverage == 1 else "info",
        f"{name}: {failures_headline(table)}",
        *table.warnings,
        f"No other state can stand in for {listed(table.no_equivalent)}." if table.no_equivalent else None,
        f"The network splits if any one of these goes offline: {listed(weak.nodes)}." if weak.nodes else None,
        f"It splits without any one of the links {listed(links, 3, len(weak.links))}." if links else None,
    )
    left = [percent(row.coverage, table.coverage) if row.coverage is not None else "" for row in rows[:_ROWS]]
    markup.table(
        ("If this fails", "Newly lost", "Coverage left", "Best repair"),
        ((row.sensor, _loss(row), share, failure_remedy(row)) for row, share in zip(rows, left, strict=False)),
    )
    if len(rows) > _ROWS:
        markup.say(f"These {_ROWS} of {len(rows):,} guard the most states. 'reobserve failures' lists all.", quiet=True)
    return None


def _loss(row: Failure) -> str:
    if not row.lost:
        return "not worked out" if row.lost is None else "none"
    return f"{counted(row.lost, 'state')}: {listed(row.lost_states, 4, row.lost)}"


def _robust(stored: Stored) -> None:
    markup.say("The cheapest sensors to add so that the system stays covered when any one device fails.")
    row = st.container(horizontal=True, vertical_alignment="bottom")
    seconds = row.number_input("Search for at most (seconds)", 1, 300, 10, width=220)
    percents = row.number_input("Stay covered to (%)", 1.0, 100.0, 100.0, 5.0, format="%g", width=180)
    distinct, cover = row.checkbox("One sensor to a site"), None if percents == 100 else percents / 100
    placement = session.kept(
        stored,
        f"robust {seconds} {cover} {distinct}",
        lambda how: place(
            stored.system, robust=True, cover=cover, distinct=distinct, time_limit=seconds, execution=how
        ),
        row.button("Find sensors"),
    )
    if placement:
        headline = f"{stored.system.name}: {placement_headline(placement)}"
        markup.banner("info" if placement.plan else "bad", headline, *placement.warnings)
        left, right = st.columns([5, 7], gap="medium")
        with left:
            confirmation.offer(stored, placement.plan)
        with right:
            budget.show_map(session.analysis(stored), placement.plan)


def _traffic(stored: Stored) -> None:
    markup.say("The more measurements the sensors share, the closer each comes to the centralised filter.")
    markup.terms("Centralised", "α (hub)")
    row = st.container(horizontal=True, vertical_alignment="bottom")
    target = row.number_input("Target (× the centralised error)", 1.0, 1e6, 2.0, 0.5, width=220)
    found = session.kept(
        stored,
        f"traffic {target}",
        lambda how: plan_traffic(stored.system, target, execution=how),
        row.button("Find links"),
    )
    if found:
        markup.banner("good" if found.reached else "warn", found.verdict)
        confirmation.offer(stored, found.plan)
        if found.ratio is not None:
            charts.traffic(found)
            markup.say(
                "Each dot is a full design. The dotted line is a rough figure for the one-step gain.", quiet=True
            )
        markup.assumed(found.assumptions, found.synthetic)


if __name__ == "__main__":
    page()
