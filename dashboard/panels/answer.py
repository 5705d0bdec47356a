"""The answer to an incident: the repair, and the sites to choose from in its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import streamlit as st

from reobserve.analytics.explanation.partial import stays_dark
from reobserve.analytics.explanation.recovery import accuracy_cost, error_left, remark, repair_steps
from reobserve.analytics.model.names import percent
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.options import Option
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.repair.restoration import Substitute
from reobserve.dashboard import actions, choices, confirmation, controls, markup, session
from reobserve.dashboard.actions import Proposal
from reobserve.dashboard.panels import plans
from reobserve.dashboard.session import WhatIf
from reobserve.workflows.reporting import report
from reobserve.workflows.systems import operations, uploads
from reobserve.workflows.systems.operations import Stored

SITES, _EVENTS = 5, 50


@dataclass(frozen=True, eq=False)
class Repairs:
    """The repairs on offer for a case.

    `verdict` is the case's own recovery. `best` is the same or, if nothing is newly lost, the recovery of what is still
    lost. `shown` is `best` with its sensor on the chosen `site`.
    `sites` maps each state on offer to what a sensor there does, best first.
    """

    case: WhatIf
    verdict: Recovery
    best: Recovery
    shown: Recovery
    sites: dict[str, str]
    site: str | None

    @property
    def plan(self) -> Plan | None:
        """The plan on show, if it does anything."""
        return self.shown.restore if self.shown.restore and not self.shown.restore.empty else None

    @property
    def trial(self) -> Plan | bool:
        """The repair to simulate. True is the plan that makes the whole system observable, or one that was applied."""
        return self.plan or (self.shown.was_observable and self.shown.restore is not None)


def answer_to(case: WhatIf, verdict: Recovery) -> Repairs:
    """Offer the best sites, and take the one that the operator chose, or else the one that the text recommends."""
    best = verdict if verdict.incident else verdict.remainder or verdict
    options = (best.best_options(SITES) if best.was_observable else ()) or best.improvements
    sites = {option.state: _option(option, len(best.newly_lost)) for option in options}
    for each in best.substitutes[: 2 * SITES] if len(sites) < SITES else ():
        effect = _substitute(best.system, each, len(best.newly_lost))
        # A bus is offered once, unless its angle and its frequency differ in what they do.
        if all(sites.get(state) != effect for state in best.site(each.state)):
            sites.setdefault(each.state, effect)
    sites = dict(list(sites.items())[:SITES])
    planned = best.restore.add if best.restore else ()
    site = choices.get("site") if choices.get("site") in sites else _recommended(best)
    shown = best if site is None or (site,) == planned else best.substituting(site)
    return Repairs(case, verdict, best, shown, sites, site)


def _recommended(best: Recovery) -> str | None:
    if best.restore is None:
        return next((site.state for site in best.substitutes), None)
    if best.detectable is False and not best.restore.sensors:
        return next((option.state for option in best.improvements if option.detectable), None)
    return best.restore.add[0] if len(best.restore.add) == 1 else None


def _option(option: Option, lost: int) -> str:
    error = error_left(option)
    effect = error if option.error is None else f"error {error}"
    return " · ".join(filter(None, (_restores_all(lost) * bool(lost), f"cost {option.cost:,g}", effect, option.why)))


def _restores_all(lost: int) -> str:
    return f"restores all {lost:,}" if lost > 1 else "restores it"


def _substitute(system: System, site: Substitute, lost: int) -> str:
    gain = f"restores {site.restores:,} of {lost:,}"
    if site.restores == lost:
        gain = _restores_all(lost)
    elif abs(site.share - site.restores / lost) > 1e-9:
        gain += f" ({percent(site.share)} of their priority)"
    return " · ".join(filter(None, (gain, f"cost {site.cost:,g}", remark(site, system))))


def show_repair(answer: Repairs) -> None:
    """The steps of the plan on show, and the buttons that apply, try and report that very plan."""
    case, recovery, name = answer.case, answer.shown, answer.case.stored.system.name
    plan = answer.plan
    markup.heading("Repair")
    # What was applied stands in for "none is needed", and comes before the repair of what it left.
    applied = None if case.sensors or answer.verdict.incident else _applied(case.stored)
    dark = stays_dark(recovery)
    markup.say(applied)
    if plan or recovery.incident or not applied:
        markup.steps(filter(None, (*_steps(answer), dark)))
    if plan:
        plans.sites(recovery.system, plan, "page")
    for warning in recovery.restore_warnings:
        markup.banner("warn", "Take care", warning)
    row = st.container(horizontal=True, gap="xsmall")
    if plan:
        with row:
            label = "Record and apply" if case.sensors else "Apply repair"
            confirmation.apply_button(label, Proposal(case.stored, plan, case.sensors, case.status, dark))
    if not recovery.system.static:
        runnable = session.estimator_obstacle(case.stored) is None
        actions.button(
            row,
            "Try in the estimator" if plan or case.sensors else "Verify in the estimator",
            partial(actions.try_out, case, answer.trial),
            runnable,
            help=None if runnable else "The estimator cannot run on this system. The Runs page says why.",
        )
    reported = recovery if answer.best is answer.verdict else answer.verdict
    page = partial(report.incident_report, reported, case.stored, case.stored.system.sensors.named(case.sensors))
    controls.download(row, "Report", page, uploads.file_name(name, "-incident.html"), mime="text/html")


def _applied(stored: Stored) -> str | None:
    """The last plan that was applied since a sensor went down, whoever did it."""
    times = [since for name in session.analysis(stored).down[:_EVENTS] if (since := stored.since(name))]
    for event in operations.events(session.db(), stored.system.name, _EVENTS) if times else ():
        if event.kind == "plan" and event.at and event.at >= min(times):
            return f"Applied {markup.ago(event.at)} by {event.actor}: {event.summary.partition(': ')[2]}"
    return None


def _steps(answer: Repairs) -> Sequence[str | None]:
    best, shown, lost = answer.best, answer.shown, len(answer.best.newly_lost)
    part = next((site for site in best.substitutes if site.state == answer.site and site.restores < lost), None)
    if shown is best or part is None or shown.restore is None:
        return (*repair_steps(shown), accuracy_cost(shown))
    after = percent(shown.coverage.after, shown.coverage.now)
    return (
        repair_steps(best)[0] if best.restore is None else None,
        *shown.restore.describe(shown.system),
        f"That restores {part.restores:,} of the {lost:,}, and brings coverage to {after}.",
    )


def choose_site(state: str | None) -> None:
    """Make one sensor on this state the plan on show, or with None go back to the first plan."""
    choices.set_to(site=state)


def show_sites(answer: Repairs) -> None:
    """The sites, each with what it wins back. Choosing one makes it the plan on show."""
    best, sites = answer.best, answer.sites
    if not sites:
        return
    words = nouns(best.system)
    markup.heading(f"What {words.a_sensor} would win back" if best.newly_lost else f"Where {words.a_sensor} helps most")
    names = {state: markup.literal(markup.short(words.name(state))) for state in sites}
    labels = {state: f"**\\#{rank}** {names[state]}" for rank, state in enumerate(sites, 1)}
    st.radio(
        "Where the new sensor goes",
        list(sites),
        index=list(sites).index(answer.site) if answer.site in sites else None,
        format_func=lambda state: labels.get(state, state),
        captions=[markup.literal(effect) for effect in sites.values()],
        label_visibility="collapsed",
        **controls.bound("site", answer.site if answer.site in sites else None, choose_site, tuple(labels.items())),
    )
    if answer.shown is not best and best.restore and len(best.restore.sensors) != 1:
        st.button("Back to the first plan", on_click=choose_site, args=(None,))
    used = " ".join(sites.values())
    markup.terms(*("SCC", "Parent SCC") * ("SCC" in used), *("Contraction",) * ("contraction" in used))
