"""Which of a feed's reports to follow. An older report never overrides a newer one, or a newer operator's entry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed, name_key, pick
from reobserve.analytics.model.system import Status, System
from reobserve.ingest.tabular.table import find_cell
from reobserve.ingest.telemetry.feeds import StatusReport
from reobserve.store.write.statuses import StatusLog

# A report from further in the future would outrank every true one until then.
CLOCK_SKEW_SECONDS = 300


@dataclass(frozen=True, eq=False)
class Followed:
    """The log after a feed, and how many of the system's sensors the feed lists."""

    log: StatusLog
    listed: int
    warnings: tuple[str, ...]


def follow(
    log: StatusLog,
    reports: Sequence[StatusReport],
    written: float,
    now: float,
    silence: float | None,
    devices: Sequence[str] = (),
) -> Followed:
    """Apply a feed that was last `written` at that time. Applying the same feed again changes nothing.

    `devices` has each sensor's device, or a blank. A report on a device is one on each of its sensors.
    """
    if silence is None and reports and not any(report.status for report in reports):
        raise InputError(
            'the feed gives only times. Add a line such as silence = "10m" to say when a sensor has failed.'
        )
    if silence is not None and reports and all(report.stamp is None for report in reports):
        raise InputError("silence is set, but the feed has no last_seen or time column.")
    newest: dict[int, StatusReport] = {}
    named = list(_named(log.names, devices, reports))
    unknown = [report.sensor for report, sensor in named if sensor is None]
    listed_sensors, early = set(), {}
    for report, sensor in named:
        if sensor is None:
            continue
        listed_sensors.add(sensor)
        if (report.stamp or 0) > now + CLOCK_SKEW_SECONDS:
            early[sensor] = report.sensor
        elif report.status or (silence is not None and report.stamp is not None):
            newest[sensor] = report
        elif silence is not None and np.isnan(log.feed_at[sensor]) and log.status[sensor] != Status.OFFLINE:
            # Never heard is silent for longer than any limit. One that was heard before falls silent from then.
            newest.setdefault(sensor, replace(report, status=Status.FAILED))
    if not listed_sensors:
        found = f": it lists {listed(list(map(repr, unknown)), 3)}" if unknown else ""
        raise InputError(f"the feed reports on none of the system's sensors{found}.")
    if not newest and early:
        raise InputError("every report is dated in the future. Check the feed's clock and timezone.")

    new = replace(log, **{key: getattr(log, key).copy() for key in ("status", "since", "feed_status", "feed_at")})
    for sensor in range(len(log.names)):
        given = newest.get(sensor)
        if given and given.stamp is None:
            # Without a time, a report was made when the feed first said so.
            if given.status != log.feed_status[sensor] and not written < log.feed_at[sensor]:
                _accept(new, sensor, replace(given, at=written), now, None)
        elif given and given.stamp is not None and not given.stamp < log.feed_at[sensor]:
            _accept(new, sensor, given, now, silence)
        elif log.feed_status[sensor] == Status.WORKING and not (np.isnan(log.feed_at[sensor]) or sensor in early):
            # A sensor that has dropped out of the feed falls silent too.
            _accept(new, sensor, StatusReport(log.names[sensor], None, None, log.feed_at[sensor]), now, silence)
    ignored = (
        (unknown, "that the system lacks"),
        (list(early.values()), "reported in the future; check the clock and timezone"),
    )
    warnings = tuple(
        f"Ignored {counted(len(set(names)), 'sensor')} {why}: {listed(sorted(set(names)), 3)}."
        for names, why in ignored
        if names
    )
    return Followed(new, len(listed_sensors), warnings)


def differences(old: StatusLog, new: StatusLog) -> tuple[tuple[str, str], ...]:
    """Each sensor whose status differs, with its new one."""
    changed = indices(new.status != old.status)
    return tuple(zip(pick(old.names, changed), new.status[changed], strict=True))


def with_statuses(system: System, statuses: NDArray[Any]) -> System:
    """The system with a status for each sensor. They go by position, since a sensor's name may be its device's too."""
    return replace(system, sensors=replace(system.sensors, status=statuses.astype(str)))


def _named(
    names: Sequence[str], devices: Sequence[str], reports: Sequence[StatusReport]
) -> Iterator[tuple[StatusReport, int | None]]:
    """Each report with each sensor that it is about, or with None. Of two about one sensor, the later one counts."""
    members: dict[str, list[int]] = {}
    for sensor, device in enumerate(devices):
        if device:
            members.setdefault(device, []).append(sensor)
    known = sorted(members, key=name_key)

    def order(report: StatusReport) -> tuple[float, bool]:
        # A sensor works only if its device does too, so at the same time bad news about either outranks good.
        return report.stamp or 0, bool(members) and report.status in (Status.FAILED, Status.OFFLINE)

    for report in sorted(reports, key=order):
        own, group = find_cell(names, report.sensor), find_cell(known, report.sensor)
        sensors: list[int | None] = [] if group is None else list(members[known[group]])
        for each in sensors if own is None and sensors else [own, *sensors]:
            yield report, each


def _accept(log: StatusLog, sensor: int, report: StatusReport, now: float, silence: float | None) -> None:
    stamp = report.stamp
    assert stamp is not None
    status, effective = report.status or Status.WORKING, stamp
    heard = stamp if report.seen is None else report.seen
    silent = status == Status.WORKING and silence is not None and now - heard > silence
    if silent and silence is not None:
        status, effective = Status.FAILED, heard + silence
    if (status, stamp) == (log.feed_status[sensor], log.feed_at[sensor]):
        return
    log.feed_status[sensor], log.feed_at[sensor] = status.value, stamp
    effective = round(min(effective, now), 3)
    # Silence is what one expects of an offline node, and does not bring it back as a relay.
    outranked = effective <= log.entered_at[sensor] or (silent and log.status[sensor] == Status.OFFLINE)
    if not outranked and log.status[sensor] != status:
        log.status[sensor], log.since[sensor] = status.value, effective
