"""The Planning page's first part: what a budget buys, on the curve and on the map."""

import numpy as np
import streamlit as st

from reobserve.analytics.accuracy.solution import is_quick, not_computable
from reobserve.analytics.analysis import Analysis
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import locate
from reobserve.analytics.repair.placement import Placement, place
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import confirmation, controls, markup
from reobserve.dashboard.panels.terms import Terms
from reobserve.dashboard.pictures import charts, layers, maps, scene
from reobserve.dashboard.pictures.explorer import explorer

# Up to this many states, a plan is worked out without being asked for.
_AT_ONCE_STATES, _SECONDS = 5_000, 10


def show(terms: Terms) -> None:
    """The controls, the verdict, and the plan beside its map."""
    now, own = terms.analysis, terms.stored.system
    row = st.container(horizontal=True, vertical_alignment="bottom")
    usual = float(np.median(own.attributes.cost)) or 1.0
    budget = controls.number(row, "Budget", "budget", 5 * usual, 0.0, step=usual, width=150)
    # Where all is covered, only accuracy is left to buy.
    aims = ("coverage",) if not_computable(own) else ("coverage", "accuracy")
    first = aims[-1] if is_quick(own) and now.coverage == 1 else aims[0]
    aim = controls.select(row, "Spend it on", "aim", {aim: aim.title() for aim in aims}, first, width=140)
    placement = terms.kept(
        f"budget {budget} {aim}",
        lambda how: place(now.system, budget=budget, objective=aim, time_limit=_SECONDS, execution=how),
        (is_quick(own) if aim == "accuracy" else len(own.states) <= _AT_ONCE_STATES)
        or row.button("Find sensors", type="primary"),
    )
    if placement is None:
        return _map(now, None)
    return show_placement(terms, placement, "warn" if placement.warnings else "info")


def show_placement(terms: Terms, placement: Placement, tone: markup.Tone) -> None:
    """The verdict, and the plan beside its map. A budget's has its curve."""
    markup.banner(tone, f"{placement.system.name}: {placement.verdict}", *placement.warnings)
    left, right = st.columns([5, 7], gap="medium")
    with left:
        if placement.budget is not None and len(placement.curve) > 1:
            markup.heading(f"{'Typical deviation' if placement.objective == 'accuracy' else 'Coverage'} against cost")
            charts.curve(placement)
        confirmation.offer(terms.stored, placement.plan, terms.warning)
    with right:
        _map(terms.analysis, placement.plan)


def _map(now: Analysis, plan: Plan | None) -> None:
    """What is covered, what a plan adds to it, and where its sensors go."""
    system = now.system
    view = explorer(st.container(horizontal=True), "planning", system)
    if not view.on_map:
        return scene.show(now, plan, view.centre)
    after = coverage(system).covered_with(locate(system.states, plan.add, "state")) if plan else None
    pins = [*layers.sensors(system), layers.planned(system, plan)]
    return maps.show(system, layers.by_coverage(now, after), pins, "planning map", 420, view.open)
