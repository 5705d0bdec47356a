"""Since when each sensor has its status, and who last said so. Times are seconds since 1970, or NaN for never."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.store.schema.tables import Nodes, ObjectArray, objects, positions_in

# Times are stored to the millisecond, so two that are closer than this are one.
SAME_MOMENT = 0.002


def now() -> float:
    """The time, as exactly as it is stored."""
    return int(time.time() * 1000) / 1000


@dataclass(frozen=True, eq=False)
class StatusLog:
    """One entry for each sensor, in name order.

    `entered_at` is when an operator last gave the status. `feed_status` and `feed_at` are a feed's newest report,
    whether or not it was followed.
    """

    names: tuple[str, ...]
    status: ObjectArray
    since: FloatArray
    entered_at: FloatArray
    feed_status: ObjectArray
    feed_at: FloatArray

    @classmethod
    def empty(cls) -> StatusLog:
        """The log of a system that is not stored yet."""
        return cls((), objects(()), np.empty(0), np.empty(0), objects(()), np.empty(0))

    @classmethod
    def of(cls, sensors: Nodes) -> StatusLog:
        """The log as stored. A status that was set with Cypher counts as an operator's entry, made when first seen."""
        columns = sensors.columns
        edited, at = columns["status"] != columns["analyzed_status"], now()
        since, entered_at = (np.where(edited, at, columns[key]) for key in ("status_since", "entered_at"))
        return cls(sensors.names, columns["status"], since, entered_at, columns["feed_status"], columns["feed_at"])

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The properties of :Sensor that the log fills."""
        return {
            "status": self.status,
            "analyzed_status": self.status,
            "status_since": self.since,
            "entered_at": self.entered_at,
            "feed_status": self.feed_status,
            "feed_at": self.feed_at,
        }

    @property
    def reported(self) -> IntArray:
        """The sensors whose status an operator or a feed has given, so that a model file no longer decides it."""
        return indices(~(np.isnan(self.entered_at) & np.isnan(self.feed_at)))

    def entered(self, sensors: IntArray, status: str) -> StatusLog:
        """The log after an operator's entry. Confirming a status counts too: older reports no longer override it."""
        chosen, at = np.isin(np.arange(len(self.names)), sensors), now()
        statuses = self.status.copy()
        statuses[chosen] = status
        since = np.where(statuses != self.status, at, self.since)
        return replace(self, status=statuses, since=since, entered_at=np.where(chosen, at, self.entered_at))

    def following(self, names: tuple[str, ...], status: NDArray[Any], at: float) -> StatusLog:
        """The log for these sensors and statuses. What is new in either is dated `at`."""
        origin, statuses = positions_in(self.names, names), objects(status.tolist())

        def moved(column: NDArray[Any], blank: Any) -> NDArray[Any]:
            return np.append(column, np.array([blank], dtype=column.dtype))[origin]

        since = np.where(moved(self.status, None) != statuses, at, moved(self.since, np.nan))
        entered_at, feed_at = moved(self.entered_at, np.nan), moved(self.feed_at, np.nan)
        return StatusLog(names, statuses, since, entered_at, moved(self.feed_status, None), feed_at)
