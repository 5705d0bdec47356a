"""What the pages share: the connection, the stored systems by revision, and the answers worked out on them.

A `Stored` stands for one revision and is compared by identity, so whatever is cached on it can never be out of date.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import streamlit as st

from reobserve.analytics.analysis import Analysis, analyze
from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.estimator.size import check_size
from reobserve.analytics.execution import Execution
from reobserve.analytics.labelling import label
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.names import find, pick
from reobserve.analytics.model.system import Status
from reobserve.analytics.repair.recovery import Recovery, recover
from reobserve.dashboard import choices, markup
from reobserve.workflows import database
from reobserve.workflows.database import Database, UnavailableError
from reobserve.workflows.systems import operations
from reobserve.workflows.systems.operations import Stored

Result = TypeVar("Result")

REFRESH_SECONDS = 5
_SYSTEMS_KEPT, _FINDINGS = 8, 3


class _Shared:
    """One for the process, used by every browser's thread."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.db: Database | None = None
        self.stored: dict[str, Stored] = {}
        self.names: tuple[float, tuple[str, ...]] = (0.0, ())


_shared = _Shared()


def db() -> Database:
    """The connection. The dashboard never starts a Neo4j that somebody stopped."""
    with _shared.lock:
        if _shared.db is None:
            _shared.db = database.connect(start=False)
        return _shared.db


def check_connection() -> None:
    """Fail at once if Neo4j is away, where a query would retry for many seconds."""
    try:
        db().verify()
    except ReobserveError:
        disconnect()  # The managed server may be back with another port or password.
        db()


def disconnect() -> None:
    """Forget the connection and all that was read through it: a restored backup can repeat a revision."""
    with _shared.lock:
        old, _shared.db, _shared.stored, _shared.names = _shared.db, None, {}, (0.0, ())
    if old:
        old.close()


def summaries() -> tuple[operations.Summary, ...]:
    """Every stored system as it is now, worst first."""
    found = tuple(sorted(operations.summaries(db()), key=_urgency))
    _shared.names = time.monotonic() + REFRESH_SECONDS, tuple(summary.name for summary in found)
    return found


def summary(name: str) -> operations.Summary | None:
    """A system as it is now. A sync's warnings and stand-ins move no revision, so a `Stored` may lack them."""
    return next((each for each in summaries() if each.name == name), None)


def doubts_in(summary: operations.Summary | None) -> list[str]:
    """Why the recorded statuses may be wrong: the sync fails, or the readings accuse sensors that count as working."""
    if summary is None:
        return []
    down = {sensor.name for sensor in summary.down}
    findings = [each.finding for each in summary.suspects if each.name not in down][:_FINDINGS]
    return list(filter(None, (operations.stale_notice(summary.stale_reason, summary.stale_since), *findings)))


def _urgency(summary: operations.Summary) -> tuple[float, ...]:
    fall = (summary.coverage_before or 0) - (summary.coverage or 0)
    hidden = summary.detectable is False and summary.sensors > 0
    split = summary.observable and not summary.distributed_observable
    return tuple(
        -each
        for each in (fall, hidden, summary.still_lost, split, len(summary.suspects), summary.stale, summary.down_count)
    )


def system_names(wanted: str | None) -> tuple[str, ...]:
    """The stored systems' names. They are a few seconds old at most, and fresh if `wanted` was not among them."""
    until, names = _shared.names
    return names if time.monotonic() < until and wanted in names else tuple(each.name for each in summaries())


def stored(name: str) -> Stored:
    """A system at its present revision. While that stays the same, this costs one small query."""
    kept = _shared.stored.get(name)
    if kept and kept.revision == operations.revision(db(), name):
        return kept
    with st.spinner("Reading the system from Neo4j"):
        return remember(operations.pull(db(), name))


def remember(fresh: Stored) -> Stored:
    """Keep what a read or a write returned, for every browser."""
    others = [(name, kept) for name, kept in _shared.stored.items() if name != fresh.system.name]
    _shared.stored = dict([*others[1 - _SYSTEMS_KEPT :], (fresh.system.name, fresh)])
    return fresh


def forget(name: str) -> None:
    """Drop a system that was removed."""
    _shared.stored = {other: kept for other, kept in _shared.stored.items() if other != name}
    _shared.names = 0.0, ()


@lru_cache(_SYSTEMS_KEPT)
def analysis(of: Stored) -> Analysis:
    """The verdicts and the sensors' classes."""
    return analyze(of.system)


def estimator_obstacle(of: Stored) -> str | None:
    """Why the estimator cannot run on a system, or None if it can."""
    try:
        check_size(of.system, 1, 1)
    except InputError as error:
        return str(error)
    return None


@lru_cache(_SYSTEMS_KEPT)
def labels(of: Stored) -> Labels:
    """Each state's SCC, contraction and loss."""
    return label(of.system)


@dataclass(frozen=True)
class WhatIf:
    """A stored system, and the sensors or devices that are only supposed to have a status."""

    stored: Stored
    sensors: tuple[str, ...] = ()
    status: str = Status.FAILED.value

    @classmethod
    def of(cls, stored: Stored, chosen: Sequence[str], status: str) -> "WhatIf":
        """Suppose a status of the chosen sensors, except those that are as bad already: an offline one cannot fail."""
        sensors = stored.system.sensors
        able = sensors.working if status == Status.FAILED else sensors.online
        names: list[str] = []
        for name in chosen:
            own = sensors.locate([name])
            names += [name] if able[own].all() else pick(sensors.names, own[able[own]])
        return cls(stored, tuple(names), status if names else Status.FAILED.value)


@lru_cache(32)
def recovery(case: WhatIf, forbidden: tuple[str, ...], reuse_sites: bool) -> Recovery:
    """What the case loses, and its repair."""
    system = case.stored.system.with_status(case.sensors, case.status)
    return recover(system, forbidden=forbidden, reuse_sites=reuse_sites)


def kept(stored: Stored, what: str, work: Callable[[Execution], Result], now: bool) -> Result | None:
    """A slow result, cached for this visit and revision under `what`. If it is missing, `now` says to work it out."""
    known = choices.cached("planned", stored, dict[str, Result])
    with st.container():
        if now and what not in known:
            known[what] = with_progress(work)
    return known.get(what)


def with_progress(work: Callable[[Execution], Result]) -> Result:
    """Do slow work under a progress bar. Any click stops it."""
    slot = st.empty()

    def progress(done: float, message: str) -> None:
        slot.progress(min(done, 1.0), markup.literal(message))

    try:
        progress(0, "Working")
        return work(Execution(progress))
    finally:
        slot.empty()


def chosen() -> Stored:
    """The chosen system. With nothing stored, the page says what to do and ends."""
    name = choices.current().system
    if name is None:
        welcome()
        st.stop()
    return stored(name)


def chosen_sensors(of: Stored) -> tuple[str, ...]:
    """The chosen sensors and devices. Any that the system does not have are dropped, with a message."""
    wanted = choices.current().sensors
    kinds = of.system.sensors.names, of.system.sensors.devices
    known = [name for name in wanted if any(find(names, name) is not None for names in kinds)]
    for name in [name for name in wanted if name not in known][:3]:
        markup.banner("warn", f"{of.system.name} has no sensor {markup.short(name)!r}, so it was left out.")
    if len(known) < len(wanted):
        choices.suppose(known)
    return tuple(known)


def forbidden(of: Stored) -> tuple[str, ...]:
    """Every state on a site that was ruled out."""
    known = (state for state in choices.current().ruled_out if find(of.system.states, state) is not None)
    return tuple(dict.fromkeys(each for state in known for each in (state, *analysis(of).site(state))))


def welcome() -> None:
    """What an empty database shows."""
    markup.banner(
        "info",
        "No system is stored yet.",
        "Upload a model on the Import page, or run 'reobserve ingest FILE --system NAME'. "
        "With readings and no model, fit one on the Runs page. 'reobserve demo' stores the examples.",
    )
    st.page_link("views/transfer.py", label="Go to Import", icon=":material/upload:")


@st.fragment(run_every=REFRESH_SECONDS)
def follow(shown: Stored, doubts: Sequence[str] | None = None) -> None:
    """Draw the page again when someone else changes the system, but never under an open confirmation.

    A page that shows the `doubts` of a sync is also drawn again when those change.
    """
    if choices.visit().question:
        return
    with suppress(ReobserveError):
        check_connection()
        same = operations.revision(db(), shown.system.name) == shown.revision
        if same and (doubts is None or doubts == doubts_in(summary(shown.system.name))):
            return
    st.rerun()


@contextmanager
def guarded() -> Iterator[None]:
    """Turn any failure into a message."""
    try:
        yield
    except UnavailableError as error:
        markup.banner("bad", "Neo4j does not answer.", str(error), "This page comes back by itself when it does.")
    except InputError as error:
        markup.banner("warn", "That cannot be done.", str(error))
    except ReobserveError as error:
        markup.banner("bad", "That could not be finished.", str(error))
    except Exception:
        logging.getLogger(__name__).exception("A page of the dashboard failed")
        markup.banner("bad", "Something went wrong in reobserve.", "The details are in the log of 'reobserve serve'.")
