"""Before anything fails: the weak points, sensors that remove them, and what accuracy costs in messages."""

from collections.abc import Callable
from typing import TypeVar, cast

import streamlit as st

from reobserve.analytics.estimator.traffic import plan_traffic
from reobserve.analytics.execution import Execution
from reobserve.analytics.explanation.planning import failure_remedy, failures_headline, placement_headline
from reobserve.analytics.model.names import counted, listed, percent
from reobserve.analytics.repair.failures import Failure, single_failures
from reobserve.analytics.repair.placement import place
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import charts, confirmation, markup, session
from reobserve.dashboard.actions import Proposal
from reobserve.workflows.systems.operations import Stored

Result = TypeVar("Result")

_ROWS = 50


def page() -> None:
    """Each part is worked out only when it is asked for."""
    stored = session.chosen()
    parts = {"Single failures": _failures, "Robust placement": _robust, "Accuracy against traffic": _traffic}
    for tab, part in zip(st.tabs(list(parts), key="planning", on_change="rerun"), parts.values(), strict=True):
        if tab.open:
            with tab, session.guarded():
                part(stored)


def _kept(stored: Stored, what: str, work: Callable[[Execution], Result], now: bool) -> Result | None:
    """A slow result for this revision: worked out if `now` and not known yet. Any click stops the work."""
    kept = st.session_state.get("planned", (None, {}))
    if kept[0] is not stored:
        kept = st.session_state["planned"] = stored, {}
    slot = st.empty()
    if now and what not in kept[1]:

        def progress(done: float, message: str) -> None:
            slot.progress(min(done, 1.0), markup.literal(message))

        try:
            progress(0, "Working")
            kept[1][what] = work(Execution(progress))
        finally:
            slot.empty()
    return cast("Result | None", kept[1].get(what))


def _failures(stored: Stored) -> None:
    table = _kept(stored, "failures", lambda how: single_failures(stored.system, details=_ROWS, execution=how), True)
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
    markup.say("The cheapest sensors to add so that no single failure loses a state.")
    row = st.container(horizontal=True, vertical_alignment="bottom")
    seconds = row.number_input("Search for at most (seconds)", 1, 300, 10, width=220)
    placement = _kept(
        stored,
        f"robust {seconds}",
        lambda how: place(stored.system, robust=True, time_limit=seconds, execution=how),
        row.button("Find sensors"),
    )
    if placement:
        headline = f"{stored.system.name}: {placement_headline(placement)}"
        markup.banner("info" if placement.plan else "bad", headline, *placement.warnings)
        _offer(stored, placement.plan)


def _traffic(stored: Stored) -> None:
    markup.say("The more measurements the sensors share, the closer each comes to the centralised filter.")
    markup.terms("Centralised", "α (hub)")
    row = st.container(horizontal=True, vertical_alignment="bottom")
    target = row.number_input("Target (× the centralised error)", 1.0, 1e6, 2.0, 0.5, width=220)
    found = _kept(
        stored,
        f"traffic {target}",
        lambda how: plan_traffic(stored.system, target, execution=how),
        row.button("Find links"),
    )
    if found:
        markup.banner("good" if found.reached else "warn", found.verdict)
        _offer(stored, found.plan)
        if found.ratio is not None:
            charts.traffic(found)
            markup.say(
                "Each dot is a full design. The dotted line is a rough figure for the one-step gain.", quiet=True
            )
        markup.assumed(found.assumptions, found.synthetic)


def _offer(stored: Stored, plan: Plan | None) -> None:
    if plan and not plan.empty:
        markup.steps(plan.describe())
        confirmation.apply_button("Apply plan", Proposal(stored, plan), "apply")


if __name__ == "__main__":
    page()
