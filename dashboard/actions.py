"""Every change that the dashboard can make. Each is refused in a read-only viewer, whatever its page shows."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

import streamlit as st

from reobserve.analytics.errors import ConflictError, InputError, ReobserveError
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import choices, controls, markup, session
from reobserve.dashboard.choices import Choices
from reobserve.workflows.database import Database
from reobserve.workflows.jobs import fitting, runs
from reobserve.workflows.live import view
from reobserve.workflows.reporting.tables import readings_for
from reobserve.workflows.serving.launch import READ_ONLY
from reobserve.workflows.systems import operations, uploads
from reobserve.workflows.systems.operations import Stored

Arguments = ParamSpec("Arguments")

ACTOR = "dashboard"
_DOUBLE_CLICK_SECONDS = 5


@dataclass(frozen=True, eq=False)
class Proposal:
    """A plan as the operator saw it, on the revision they saw. `sensors` are to be marked with `status` first.

    `warning` is what they were told to beware of.
    """

    stored: Stored
    plan: Plan
    sensors: tuple[str, ...] = ()
    status: str = "failed"
    warning: str | None = None


@dataclass(frozen=True)
class News:
    """How an action went. `seen` holds the page and the choices under which it was first shown."""

    tone: markup.Tone
    lines: tuple[str, ...]
    seen: tuple[str | None, Choices] | None = None


@dataclass(frozen=True)
class Started:
    """The run that a visitor started last, what it asks, and when by the monotonic clock."""

    question: object
    run_id: str
    at: float


def read_only() -> bool:
    """Whether this dashboard is a viewer."""
    return bool(os.environ.get(READ_ONLY))


def attempt(action: Callable[Arguments, str | News | None], *args: Arguments.args, **kwargs: Arguments.kwargs) -> bool:
    """Carry out an action, and keep what it says, or why it failed, for the top of the page. True if it worked."""
    visit = choices.visit()
    try:
        news = action(*args, **kwargs)
        visit.news = News("good", (news,)) if isinstance(news, str) else news
    except ConflictError:
        why = "Someone else changed the system after that plan was made. What you see now is worked out afresh."
        visit.news = News("warn", ("The plan was out of date, and was not applied.", why))
    except ReobserveError as error:
        visit.news = News("bad", ("That was not done.", str(error)))
    else:
        return True
    return False


def button(place: controls.Place, label: str, action: Callable[[], str | None], able: bool = True, **look: Any) -> None:
    """A button that attempts an action. It is disabled in a read-only viewer, and unless it is `able`."""

    def clicked() -> None:
        attempt(action)

    place.button(label, disabled=read_only() or not able, on_click=clicked, **look)


def show_news() -> None:
    """Say how the last action went, until the visitor closes that, chooses something or turns the page."""
    visit = choices.visit()
    news, now = visit.news, (visit.page, visit.choices)
    if news is None or news.seen not in (None, now):
        visit.news = None
        return
    visit.news = replace(news, seen=now)
    with st.container(horizontal=True, vertical_alignment="center", wrap=False):
        markup.banner(news.tone, *news.lines)
        st.button("Dismiss", type="tertiary", on_click=setattr, args=(visit, "news", None))


def mark(stored: Stored, sensors: Sequence[str], status: str) -> str:
    """Record a status."""
    name = stored.system.name
    session.remember(operations.set_status(_writable(), name, sensors, status, actor=ACTOR, cached=stored))
    choices.suppose(())
    return f"Marked {listed(sensors)} as {status}."


def apply(proposal: Proposal) -> News:
    """Carry out exactly the plan that was shown, or nothing of it if the system has changed since."""
    db, stored = _writable(), proposal.stored
    name, revision = stored.system.name, stored.revision
    supposed: dict[str, Any] = {"sensors": proposal.sensors, "status": proposal.status}
    session.remember(operations.apply(db, name, proposal.plan, revision, **supposed, actor=ACTOR, cached=stored))
    choices.suppose(())
    done = " ".join(("Applied.", *proposal.plan.describe(stored.system)))
    return News("warn", (done, proposal.warning)) if proposal.warning else News("good", (done,))


def retire(stored: Stored, sensors: Sequence[str]) -> str:
    """Remove spare sensors, unless the system has changed since they were found to be spare."""
    fresh, news = operations.retire(_unchanged(stored), stored.system.name, sensors, actor=ACTOR)
    session.remember(fresh)
    return news


def accept_loss(stored: Stored) -> str:
    """Give up what partial repairs left dark, unless the system has changed since that was shown."""
    session.remember(operations.accept_loss(_unchanged(stored), stored.system.name, actor=ACTOR, cached=stored))
    return "Accepted the loss. It now counts as an old blind spot."


def store_settings(stored: Stored, settings: Mapping[str, Any]) -> str:
    """Store what the Planning page supposed, such as `within` and `priority`."""
    name = stored.system.name
    session.remember(operations.set_settings(_writable(), name, settings, actor=ACTOR, cached=stored))
    choices.set_to(**dict.fromkeys(settings))
    return f"Stored {listed([key.title() for key in settings])}. Every page now judges {name} that way."


def reanalyse(name: str) -> str:
    """Read a system afresh, so that edits made with Cypher count."""
    fresh = session.remember(operations.refresh(_writable(), name, actor=ACTOR))
    return f"Read {name} again and analysed it. It is at revision {fresh.revision}."


def store(system: System, name: str, place: bool) -> str:
    """Store an uploaded model, and turn to it."""
    done = operations.ingest(_writable(), system, name, place, actor=ACTOR)
    session.remember(done.stored)
    choices.choose(Choices(name))
    return " ".join([f"Stored {name}.", *(done.plan.describe(system) if done.plan else ())])


def remove(name: str) -> str:
    """Delete a system with its events and runs."""
    operations.remove(_writable(), name)
    session.forget(name)
    choices.choose(Choices())
    choices.visit().earlier.pop(name, None)
    return f"Removed {name}."


def simulate(name: str, **settings: Any) -> None:
    """Queue a simulation, and make it the run on show."""
    db = _writable()
    _start(name, settings, lambda: runs.queue_simulation(db, name, actor=ACTOR, **settings))


def try_out(case: session.WhatIf, repair: Plan | bool) -> None:
    """Queue a simulation of a failure and its repair, to be shown for as long as those two are."""
    name, settings = case.stored.system.name, {"repair": repair, case.status: case.sensors}
    simulate(name, **settings)
    choices.visit().kept["trial"] = (case, repair), choices.get("run")


def estimate(system: System, readings: uploads.Upload, gain: str) -> None:
    """Queue the estimator over uploaded readings, and make it the run on show."""
    db, name = _writable(), system.name

    def queue() -> runs.Run:
        found = readings_for(system, readings.data)
        return runs.queue_estimate(db, name, found, gain=gain, actor=ACTOR, file=readings.name)

    _start(name, (readings, gain), queue)


def fit(stored: Stored, record: uploads.Upload, readings: Readings, use_model: bool, inputs: Sequence[str]) -> None:
    """Queue a fit among the runs of a system, and make it the run on show."""
    db, name = _writable(), stored.system.name

    def queue() -> runs.Run:
        return fitting.queue_fit(db, name, readings, use_model=use_model, inputs=inputs, actor=ACTOR, file=record.name)

    _start(name, (record, readings.sensors, use_model, inputs), queue)
    choices.visit().kept["record"] = choices.get("run"), record


def fit_unstored(record: uploads.Upload, readings: Readings, inputs: Sequence[str]) -> None:
    """Fit while the page waits. A queued run belongs to a system, and an empty database has none."""
    _writable()
    result = session.with_progress(lambda execution: fitting.fit_now(readings, inputs, execution))
    choices.visit().kept["fit"] = result, record


def _start(name: str, question: object, queue: Callable[[], runs.Run]) -> None:
    """Queue a run and show it. The two clicks of a double click ask the same, and get the same run."""
    visit, db = choices.visit(), session.db()
    with visit.lock:
        last, asked = visit.started, (name, operations.revision(db, name), question)
        again = last and last.question == asked and time.monotonic() - last.at < _DOUBLE_CLICK_SECONDS
        if not (last and again) or runs.get_run(db, last.run_id).status == runs.RunStatus.CANCELLED:
            last = visit.started = Started(asked, queue().id, time.monotonic())
        choices.show_run(last.run_id)


def store_fitted(result: Mapping[str, Any], name: str, record: uploads.Upload | None) -> str:
    """Store the system of a fit, and queue the estimator over the record that it was fitted to."""
    system = fitting.fitted_system(result, name)
    news = f"{store(system, name, False)} Give it later records under Readings."
    choices.visit().kept.pop("fit", None)
    if record:
        with suppress(InputError):  # A long record can be fitted, and yet be too long for its estimates to be kept.
            estimate(system, record, "auto")
    return news


def queue_accuracy(case: session.WhatIf) -> None:
    """Queue each state's accuracy, unless a run has it already."""
    runs.queue_accuracy(_writable(), case.stored.system.name, case.sensors, actor=ACTOR)


def cancel(run: runs.Run) -> None:
    """Stop a run."""
    runs.cancel_run(_writable(), run.id)


def _unchanged(stored: Stored) -> Database:
    if operations.revision(db := _writable(), stored.system.name) != stored.revision:
        raise ConflictError(f"system {stored.system.name!r} has changed.")
    return db


def start_live(name: str) -> None:
    """Run a system's nodes on a simulated plant, and turn to it."""
    _writable()
    view.start_simulated(name)
    choices.turn_to(name)


def stop_live(name: str) -> None:
    """End that run."""
    _writable()
    view.stop_simulated(name)


def switch_sensor(name: str, sensor: str, reads: bool) -> None:
    """Stop a simulated sensor's readings, or start them again."""
    _writable()
    view.switch_sensor(name, sensor, reads)


def _writable() -> Database:
    if read_only():
        raise ReobserveError("This dashboard is read-only.")
    session.check_connection()
    return session.db()
