"""Every change that the dashboard can make. Each is refused in a read-only viewer, whatever its page shows."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ParamSpec

import numpy as np
import streamlit as st

from reobserve.analytics.errors import ConflictError, InputError, ReobserveError
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.dashboard import markup, session
from reobserve.workflows.database import Database
from reobserve.workflows.jobs import fitting, runs
from reobserve.workflows.reporting.tables import readings_for, readings_to_fit
from reobserve.workflows.serving.launch import READ_ONLY
from reobserve.workflows.systems import operations, uploads
from reobserve.workflows.systems.operations import Stored

Arguments = ParamSpec("Arguments")
Callback = Callable[[], None]

ACTOR = "dashboard"


@dataclass(frozen=True, eq=False)
class Proposal:
    """A plan as the operator saw it, on the revision they saw. `sensors` are to be marked with `status` first."""

    stored: Stored
    plan: Plan
    sensors: tuple[str, ...] = ()
    status: str = "failed"


def read_only() -> bool:
    """Whether this dashboard is a viewer."""
    return bool(os.environ.get(READ_ONLY))


def attempt(action: Callable[Arguments, str | None], *args: Arguments.args, **kwargs: Arguments.kwargs) -> bool:
    """Carry out an action, and keep what it says, or why it failed, for the top of the page. True if it worked."""
    try:
        if news := action(*args, **kwargs):
            st.session_state["news"] = "good", news
    except ConflictError:
        news = "Someone else changed the system after that plan was made. What you see now is worked out afresh."
        st.session_state["news"] = "warn", "The plan was out of date, and was not applied.", news
    except ReobserveError as error:
        st.session_state["news"] = "bad", "That was not done.", str(error)
    else:
        return True
    return False


def callback(action: Callable[Arguments, str | None], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Callback:
    """A button's `on_click` that attempts an action."""

    def clicked() -> None:
        attempt(action, *args, **kwargs)

    return clicked


def show_news() -> None:
    """Say, once, how the last action went."""
    if news := st.session_state.pop("news", None):
        markup.banner(*news)


def mark(stored: Stored, sensors: Sequence[str], status: str) -> str:
    """Record a status."""
    name = stored.system.name
    session.remember(operations.set_status(_writable(), name, sensors, status, actor=ACTOR, cached=stored))
    session.choose(name)
    return f"Marked {listed(sensors)} as {status}."


def apply(proposal: Proposal) -> str:
    """Carry out exactly the plan that was shown, or nothing of it if the system has changed since."""
    db, stored = _writable(), proposal.stored
    name, revision = stored.system.name, stored.revision
    supposed: dict[str, Any] = {"sensors": proposal.sensors, "status": proposal.status}
    session.remember(operations.apply(db, name, proposal.plan, revision, **supposed, actor=ACTOR, cached=stored))
    session.choose(name)
    return f"Applied. {' '.join(proposal.plan.describe())}"


def set_within(stored: Stored, within: float | None) -> str:
    """Store how near a sensor must be."""
    name = stored.system.name
    session.remember(operations.set_settings(_writable(), name, {"within": within}, actor=ACTOR, cached=stored))
    return f"Stored the limit. Every page now judges {name} by it."


def reanalyse(name: str) -> str:
    """Read a system afresh, so that edits made with Cypher count."""
    fresh = session.remember(operations.refresh(_writable(), name, actor=ACTOR))
    return f"Read {name} again and analysed it. It is at revision {fresh.revision}."


def store(system: System, name: str, place: bool) -> str:
    """Store an uploaded model, and turn to it."""
    done = operations.ingest(_writable(), system, name, place, actor=ACTOR)
    session.remember(done.stored)
    session.choose(name)
    return " ".join([f"Stored {name}.", *(done.plan.describe() if done.plan else ())])


def remove(name: str) -> str:
    """Delete a system with its events and runs."""
    operations.remove(_writable(), name)
    session.forget(name)
    session.choose(None)
    st.query_params.clear()
    return f"Removed {name}."


def simulate(name: str, **settings: Any) -> None:
    """Queue a simulation, and make it the run on show."""
    st.session_state[f"run {name}"] = runs.queue_simulation(_writable(), name, actor=ACTOR, **settings).id


def estimate(system: System, readings: uploads.Upload, gain: str) -> None:
    """Queue the estimator over uploaded readings, and make it the run on show."""
    db, name = _writable(), system.name
    run = runs.queue_estimate(db, name, readings_for(system, readings.data), gain=gain, actor=ACTOR)
    st.session_state[f"run {name}"] = run.id


def fit(
    stored: Stored | None, record: uploads.Upload, use_model: bool, inputs: Sequence[str], sensors: Sequence[str]
) -> None:
    """Queue a fit, and make it the run on show. A run needs a system, so an empty database gets one of the sensors."""
    db, model = _writable(), stored.system if stored and use_model else None
    readings = readings_to_fit(record.data, model, inputs, None if model else sensors)
    name = uploads.file_name(record.name.split(".")[0], "")
    if stored is None:
        alone = np.eye(len(sensors), dtype=bool)
        store(System.from_matrices(alone, alone, states=sensors, sensors=sensors), name, False)
    home = stored.system.name if stored else name
    run = fitting.queue_fit(db, home, readings, use_model=use_model, inputs=inputs, actor=ACTOR)
    st.session_state.update({f"run {home}": run.id, "fitted": (run.id, name, record)})


def store_fitted(result: Mapping[str, Any], name: str, record: uploads.Upload | None) -> str:
    """Store the system of a fit, and queue the estimator over the record that it was fitted to."""
    system = fitting.fitted_system(result, name)
    news = f"{store(system, name, False)} Give it later records under Readings."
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


def _writable() -> Database:
    if read_only():
        raise ReobserveError("This dashboard is read-only.")
    session.check_connection()
    return session.db()
