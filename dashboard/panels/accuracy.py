"""How well each state is known. A large system's answer comes from a queued run, and no page waits for it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import streamlit as st

from reobserve.analytics.accuracy.deviations import accuracy, plus_minus
from reobserve.analytics.accuracy.solution import is_quick, not_computable
from reobserve.analytics.hydraulics.leaks import LeakReport, litres
from reobserve.analytics.model.names import counted, pick
from reobserve.analytics.model.nouns import Nouns
from reobserve.analytics.repair.recovery import Recovery
from reobserve.dashboard import actions, choices, markup, session
from reobserve.dashboard.panels import results
from reobserve.dashboard.session import WhatIf
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.runs import Run, RunStatus

# A case is queued once it has been on the page for this long, so that clicking through sensors queues nothing.
_DWELL_SECONDS = 1.5
_WORST, _RUNS = 4, 100


@dataclass(frozen=True, eq=False)
class Known:
    """The JSON of `accuracy` for a case, or why there is none. With neither, `run` is on its way or not yet queued."""

    case: WhatIf
    result: Mapping[str, Any] | None = None
    obstacle: str | None = None
    run: Run | None = None


def known(case: WhatIf) -> Known:
    """The accuracy of a case: computed here if that is quick, and otherwise taken from its queued run."""
    system, run = case.stored.system, None
    if obstacle := not_computable(system):
        return Known(case, obstacle=obstacle)
    if is_quick(system):
        result = _at_once(case)
    elif (run := _run_of(case)) and run.status == RunStatus.DONE:
        result = results.result_of(run.id)
    elif run and run.finished:
        cause = "was cancelled" if run.status == RunStatus.CANCELLED else f"failed: {run.message.rstrip('.')}"
        return Known(case, obstacle=f"The run for accuracy {cause}.", run=run)
    elif run is None and actions.read_only():
        return Known(case, obstacle="Accuracy at this size takes a run, which a viewer cannot start.")
    else:
        return Known(case, run=run)
    return Known(case, result) if result["exact"] else Known(case, obstacle=result["unchecked"])


@lru_cache(32)
def _at_once(case: WhatIf) -> Mapping[str, Any]:
    return accuracy(case.stored.system, case.sensors).to_dict()


def _run_of(case: WhatIf) -> Run | None:
    """The latest run that asks this of this revision, whoever queued it."""
    stored, sensors = case.stored, case.stored.system.sensors
    supposed = sensors.locate(case.sensors)
    failed = set(pick(sensors.names, supposed[sensors.working[supposed]]))
    found = (run for run in runs.list_runs(session.db(), stored.system.name, _RUNS) if run.kind == "accuracy")
    return next(
        (run for run in found if (run.revision, set(run.settings["failed"])) == (stored.revision, failed)), None
    )


def show_pending(found: Known) -> None:
    """In place of a result: the obstacle, or the progress. The page is drawn again when the result is there."""
    if found.obstacle:
        markup.say(found.obstacle, quiet=True)
        if found.run:
            actions.button(st, "Try again", partial(actions.queue_accuracy, found.case))
    elif found.run:
        results.progress(found.run.id)
    elif found.result is None:
        _queue(found.case, time.monotonic() + _DWELL_SECONDS)


@st.fragment(run_every=1)
def _queue(case: WhatIf, due: float) -> None:
    with session.guarded():
        st.progress(0, "Accuracy is on its way")
        if time.monotonic() >= due and not choices.visit().question:
            actions.queue_accuracy(case)
            st.rerun()


def show_leaks(recovery: Recovery) -> None:
    """The junctions at which the smallest leak grew most, and what the repair leaves."""
    report, added = LeakReport(recovery._loss), recovery._restore.states
    if not len(worst := report.worst[:_WORST]):
        return markup.say(report.sentences()[0])
    sizes = [report.before, report.now]
    sizes += [report.coverage.with_sensors(added).leaks] if added is not None and len(added) else []
    markup.table(
        ("Junction", "Before", "Now", "Repaired")[: 1 + len(sizes)],
        (
            (markup.short(name, 24), *(litres(each[at]) for each in sizes))
            for name, at in zip(report.names(worst), worst, strict=True)
        ),
    )
    return markup.say(f"The smallest leak that shows. It grew at {counted(len(report.worst), 'junction')}.", quiet=True)


def show_worst(result: Mapping[str, Any], words: Nouns, repaired: Sequence[Mapping[str, Any]] = ()) -> None:
    """The states whose deviation grew most. `repaired` is the same list with the deviation `after` a repair."""
    worst = repaired or result["worst"]
    if not worst:
        return markup.say(result["verdict"])
    after = "after" in worst[0]
    markup.table(
        (words.heading, "Before", "Now", *["Repaired"] * after),
        (
            (
                markup.short(words.name(each["state"]), 24),
                plus_minus(each["before"], each["unit"]),
                plus_minus(each["now"], each["unit"]),
                *[plus_minus(each.get("after"), each["unit"])] * after,
            )
            for each in worst[:_WORST]
        ),
    )
    hit = words.count([each["state"] for each in result["worst"]])
    return markup.say(f"Standard deviations under a centralised filter. They grew for {hit}.", quiet=True)
