"""The answer to an incident: the repair, and the sites to choose from in its place."""

from collections.abc import Sequence
from dataclasses import dataclass

import streamlit as st

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.size import check_size
from reobserve.analytics.explanation.recovery import accuracy_cost, error_left, remark, repair_steps
from reobserve.analytics.model.names import percent
from reobserve.analytics.repair.options import Option
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.repair.restoration import Substitute
from reobserve.dashboard import actions, confirmation, markup
from reobserve.dashboard.actions import Proposal
from reobserve.dashboard.session import WhatIf
from reobserve.workflows.reporting import report
from reobserve.workflows.systems import uploads

SITES = 5


@dataclass(frozen=True, eq=False)
class Repairs:
    """The `best` recovery, and the one `shown`: that with the chosen site, if it is another.

    `sites` maps each state on offer to what a sensor there does, best first. `key` holds the operator's choice.
    """

    case: WhatIf
    best: Recovery
    shown: Recovery
    sites: dict[str, str]
    site: str | None
    key: str


def answer_to(case: WhatIf, best: Recovery) -> Repairs:
    """Offer the best sites, and take the one that the operator chose, or else the one that the text recommends."""
    options = (best.best_options(SITES) if best.was_observable else ()) or best.improvements
    sites = {option.state: _option(option, len(best.newly_lost)) for option in options}
    for each in best.substitutes[: 2 * SITES] if len(sites) < SITES else ():
        sites.setdefault(each.state, _substitute(each, len(best.newly_lost)))
    sites = dict(list(sites.items())[:SITES])
    # A choice belongs to one list of sites, and lapses with it.
    key = f"site {case.stored.system.name} {case.stored.revision} {case.sensors} {case.status} {list(sites)}"
    planned = best.restore.add if best.restore else ()
    site = st.session_state.get(key) or _recommended(best)
    shown = best if site is None or (site,) == planned else best.substituting(site)
    return Repairs(case, best, shown, sites, site, key)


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


def _substitute(site: Substitute, lost: int) -> str:
    gain = f"restores {site.restores:,} of {lost:,}"
    if site.restores == lost:
        gain = _restores_all(lost)
    elif abs(site.share - site.restores / lost) > 1e-9:
        gain += f" ({percent(site.share)} of their priority)"
    return " · ".join(filter(None, (gain, f"cost {site.cost:,g}", remark(site))))


def show_repair(answer: Repairs) -> None:
    """The steps of the plan on show, and the buttons that apply, try and report that very plan."""
    case, recovery, name = answer.case, answer.shown, answer.case.stored.system.name
    work = recovery.restore if recovery.restore and not recovery.restore.empty else None
    markup.heading("Repair")
    markup.steps(filter(None, _steps(answer)))
    for warning in recovery.restore_warnings:
        markup.banner("warn", "Take care", warning)
    row = st.container(horizontal=True, gap="xsmall")
    if work:
        with row:
            label = "Record and apply" if case.sensors else "Apply repair"
            confirmation.apply_button(label, Proposal(case.stored, work, case.sensors, case.status), "apply")
    # True stands for the plan that makes the whole system observable, or replays one that was applied.
    repair = work or (recovery.was_observable and recovery.restore is not None)
    runnable = _can_simulate(case)
    row.button(
        "Try in the estimator" if work or case.sensors else "Verify in the estimator",
        disabled=actions.read_only() or not runnable,
        help=None if runnable else "The estimator cannot run on this system. The Runs page says why.",
        on_click=actions.callback(actions.simulate, name, repair=repair, **{case.status: case.sensors}),
    )
    row.download_button(
        "Report",
        lambda: report.incident_report(recovery, case.stored, case.stored.system.sensors.named(case.sensors)),
        uploads.file_name(name, "-incident.html"),
        "text/html",
        on_click="ignore",
        icon=":material/download:",
    )


def _steps(answer: Repairs) -> Sequence[str | None]:
    best, shown, lost = answer.best, answer.shown, len(answer.best.newly_lost)
    part = next((site for site in best.substitutes if site.state == answer.site and site.restores < lost), None)
    if shown is best or part is None or shown.restore is None:
        return (*repair_steps(shown), accuracy_cost(shown))
    after = percent(shown.coverage.after, shown.coverage.now)
    return (
        repair_steps(best)[0] if best.restore is None else None,
        *shown.restore.describe(),
        f"That restores {part.restores:,} of the {lost:,}, and brings coverage to {after}.",
    )


def _can_simulate(case: WhatIf) -> bool:
    try:
        check_size(case.stored.system, 1, 1)
    except InputError:
        return False
    return True


def show_sites(answer: Repairs) -> None:
    """The sites, each with what it wins back. Choosing one makes it the plan on show."""
    best, sites = answer.best, answer.sites
    if not sites:
        return
    markup.heading("What a sensor would win back" if best.newly_lost else "Where a sensor helps most")
    labels = {state: f"**\\#{rank}** {markup.literal(markup.short(state))}" for rank, state in enumerate(sites, 1)}
    st.radio(
        "Where the new sensor goes",
        list(sites),
        index=list(sites).index(answer.site) if answer.site in sites else None,
        format_func=lambda state: labels.get(state, state),
        captions=[markup.literal(effect) for effect in sites.values()],
        key=answer.key,
        label_visibility="collapsed",
    )
    if answer.shown is not best and best.restore and len(best.restore.sensors) != 1:
        st.button("Back to the first plan", on_click=st.session_state.update, args=({answer.key: None},))
    used = " ".join(sites.values())
    markup.terms(*("SCC", "Parent SCC") * ("SCC" in used), *("Contraction",) * ("contraction" in used))
