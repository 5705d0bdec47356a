"""Before anything fails: what a budget buys, the weak points and their remedy, and what accuracy costs in messages."""

import streamlit as st

from reobserve.analytics.accuracy.solution import not_computable
from reobserve.analytics.estimator.traffic import plan_traffic
from reobserve.analytics.explanation.planning import (
    failure_harm,
    failure_loss,
    failure_remedy,
    failures_headline,
    weak_spots,
)
from reobserve.analytics.model.names import percent
from reobserve.analytics.model.nouns import speaks_of_network
from reobserve.analytics.repair.failures import FailureTable, single_failures
from reobserve.analytics.repair.placement import place
from reobserve.dashboard import confirmation, controls, markup, session
from reobserve.dashboard.panels import budget
from reobserve.dashboard.panels.terms import Terms, ask
from reobserve.dashboard.pictures import charts

_ROWS, _AT_ONCE_STATES = 50, 1_000


def page() -> None:
    """Each part is worked out only when it is asked for."""
    terms = ask(session.chosen())
    parts = {
        "Budget": budget.show,
        "Single failures": _failures,
        "Robust placement": _robust,
        "Accuracy against traffic": _traffic,
    }
    if terms.stored.system.static:
        del parts["Accuracy against traffic"]
    title, tab = controls.tabs("tab", list(parts))
    with tab, session.guarded():
        parts[title](terms)


def _failures(terms: Terms) -> None:
    """The structural answer at once. The accuracy lost follows, on request where it takes long."""
    system = terms.analysis.system
    found = terms.kept("failures", lambda how: single_failures(system, details=_ROWS, execution=how), True)
    assert found is not None
    if not found.failures:
        return markup.banner("info", f"{system.name} has no working sensor.", "A budget proposes the first ones.")
    _weak_points(found)
    asking, slot = st.container(), st.empty()
    with slot:
        _table(found)
    if not found.measured and not not_computable(system):
        with asking:
            wanted = len(system.states) <= _AT_ONCE_STATES or st.button("Add the accuracy lost")
            measured = terms.kept("harm", lambda how: found.with_accuracy(_ROWS, how), wanted)
        with slot:
            _table(measured or found)
    rest = f"These {_ROWS} of {len(found.failures):,} guard the most. 'reobserve failures' lists all."
    return markup.say(rest if len(found.failures) > _ROWS else None, quiet=True)


def _weak_points(table: FailureTable) -> None:
    weak = weak_spots(table, speaks_of_network(table.system))
    harmful = weak or table.warnings or any(row.lost != 0 for row in table.failures)
    tone: markup.Tone = "warn" if harmful else "good" if table.coverage == 1 else "info"
    markup.banner(tone, f"{table.system.name}: {failures_headline(table)}", *table.warnings, *weak.values())


def _table(table: FailureTable) -> None:
    markup.table(
        ("If this fails", "Newly lost", "Coverage left", *["Worst deviation"] * table.measured, "Best repair"),
        (
            (
                row.sensor,
                failure_loss(row, table.system) or ("not worked out" if row.lost is None else "none"),
                "" if row.coverage is None else percent(row.coverage, table.coverage),
                *[failure_harm(row, table.system)] * table.measured,
                failure_remedy(row, table.system),
            )
            for row in table.worst_first[:_ROWS]
        ),
        whole=True,
    )


def _robust(terms: Terms) -> None:
    markup.say("The cheapest sensors to add so that the system stays covered when any one device fails.")
    system, row = terms.analysis.system, st.container(horizontal=True, vertical_alignment="bottom")
    seconds = controls.number(row, "Search for at most (seconds)", "seconds", 10, 1, 300, width=220)
    percents = controls.number(row, "Stay covered to (%)", "cover", 100.0, 1, 100, step=5.0, width=180)
    distinct = controls.switch(row, "One sensor to a site", "distinct")
    cover = None if percents == 100 else percents / 100
    placement = terms.kept(
        f"robust {seconds} {cover} {distinct}",
        lambda how: place(system, robust=True, cover=cover, distinct=distinct, time_limit=seconds, execution=how),
        row.button("Find sensors"),
    )
    if placement:
        budget.show_placement(terms, placement, "info" if placement.plan else "bad")


def _traffic(terms: Terms) -> None:
    markup.say("The more measurements the sensors share, the closer each comes to the centralised filter.")
    markup.terms("Centralised", "α (hub)")
    row = st.container(horizontal=True, vertical_alignment="bottom")
    target = controls.number(row, "Target (× the centralised error)", "target", 2.0, 1, 1e6, step=0.5, width=220)
    found = terms.kept(
        f"traffic {target}",
        lambda how: plan_traffic(terms.analysis.system, target, execution=how),
        row.button("Find links"),
    )
    if found:
        markup.banner("good" if found.reached else "warn", found.verdict)
        confirmation.offer(terms.stored, found.plan)
        if found.ratio is not None:
            charts.traffic(found)
            markup.say(
                "Each dot is a full design. The dotted line is a rough figure for the one-step gain.", quiet=True
            )
        markup.assumed(found.assumptions, found.synthetic)


if __name__ == "__main__":
    page()
