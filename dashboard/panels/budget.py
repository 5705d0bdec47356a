"""The Planning page's first part: what a budget buys, on the curve and on the map."""

from functools import lru_cache

import numpy as np
import streamlit as st

from reobserve.analytics.accuracy.solution import is_quick, not_computable
from reobserve.analytics.explanation.planning import placement_headline
from reobserve.analytics.model.names import locate
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.placement import Placement, place
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.structure.analysis import Analysis, analyze
from reobserve.analytics.structure.coverage import coverage
from reobserve.dashboard import actions, confirmation, markup, session
from reobserve.dashboard.pictures import charts, layers, maps, scene
from reobserve.dashboard.pictures.explorer import explorer
from reobserve.workflows.systems.operations import Stored
from reobserve.workflows.systems.uploads import ReadOptions

# Up to this many states, a plan is worked out without being asked for.
_AT_ONCE_STATES, _SECONDS = 5_000, 10
_PRIORITIES = {"As stored": None, "By demand": "demand", "Equal": "equal"}


def show(stored: Stored) -> None:
    """The controls, the verdict, and the plan beside its map."""
    name, own = stored.system.name, stored.system
    row = st.container(horizontal=True, vertical_alignment="bottom")
    usual = float(np.median(own.attributes.cost)) or 1.0
    budget = row.number_input("Budget", 0.0, None, 5 * usual, usual, format="%g", key=f"budget {name}", width=150)
    near = row.text_input(
        "Within",
        _delay(own),
        placeholder="No limit",
        help="The longest delay from a state to a sensor that covers it, such as 6h, or 1 for one branch of a grid.",
        key=f"within {name} {own.within}",
        width=130,
    )
    rules = [label for label, rule in _PRIORITIES.items() if rule != "demand" or np.nansum(own.attributes.demand)]
    rule = _PRIORITIES[row.selectbox("Priority", rules, key=f"priority {name}", width=150)]
    # Where all is covered, only accuracy is left to buy.
    aims = ("coverage",) if not_computable(own) else ("coverage", "accuracy")
    first = int(is_quick(own) and session.analysis(stored).coverage == 1)
    aim = row.selectbox("Spend it on", aims, first, format_func=str.title, key=f"aim {name}", width=140)
    now = _supposed(stored, near.strip(), rule)
    if now.system.within != own.within:
        keep = actions.callback(actions.set_within, stored, now.system.within)
        row.button("Store this limit", disabled=actions.read_only(), on_click=keep)
    placement = session.kept(
        stored,
        f"budget {budget} {now.system.within} {rule} {aim}",
        lambda how: place(now.system, budget=budget, objective=aim, time_limit=_SECONDS, execution=how),
        (is_quick(own) if aim == "accuracy" else len(own.states) <= _AT_ONCE_STATES)
        or row.button("Find sensors", type="primary"),
    )
    if placement is None:
        return show_map(now, None)
    plan, kept = placement.plan, now.system.within == own.within and rule is None
    markup.banner(
        "warn" if placement.warnings else "info",
        f"{name}: {placement_headline(placement)}",
        *placement.warnings,
        None
        if kept
        else "This is a what-if: applying the plan stores its sensors, and not this limit or these priorities.",
    )
    left, right = st.columns([5, 7], gap="medium")
    with left:
        _curve(placement)
        confirmation.offer(stored, plan)
    with right:
        return show_map(now, plan)


def _delay(system: System) -> str:
    if system.within is None:
        return ""
    whole_hours = system.continuous and system.within and not system.within % 3600
    return f"{system.within / 3600:g}h" if whole_hours else f"{system.within:.15g}"


@lru_cache(8)
def _supposed(stored: Stored, near: str, rule: str | None) -> Analysis:
    return analyze(ReadOptions(within=near or "none", priority=rule).supposed(stored.system))


def _curve(placement: Placement) -> None:
    if len(placement.curve) > 1:
        markup.heading(f"{'Typical deviation' if placement.objective == 'accuracy' else 'Coverage'} against cost")
        charts.curve(placement)


def show_map(now: Analysis, plan: Plan | None) -> None:
    """What is covered, what a plan adds to it, and where its sensors go."""
    system = now.system
    view = explorer(st.container(horizontal=True), "planning", system)
    if not view.on_map:
        return scene.show(now, plan, view.centre)
    after = coverage(system).covered_with(locate(system.states, plan.add, "state")) if plan else None
    pins = [*layers.sensors(system), layers.planned(system, plan)]
    return maps.show(system, layers.by_coverage(now, after), pins, "planning map", 420, view.open)
