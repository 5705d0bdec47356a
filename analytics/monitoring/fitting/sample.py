"""A healthy record as the fitting methods take it: a row for every step, and its blanks filled in beside it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.monitoring.record import FEW_WAITS, Record
from reobserve.analytics.monitoring.scales import held

FEWEST_ROWS = 30


@dataclass(frozen=True, eq=False)
class Sample:
    """`values` are rows × sensors with NaN for a blank, and `inputs` have no blanks. A `fresh` row follows no other."""

    values: FloatArray
    inputs: FloatArray
    fresh: BoolArray

    @classmethod
    def of(cls, record: Record, most: int) -> "Sample":
        """The last `most` steps of a record."""
        bridged = record.bridged
        places = np.cumsum(np.where(bridged, record.strides, 1)).astype(int) - 1
        places -= max(0, places[-1] + 1 - most)
        kept, rows = places >= 0, places[-1] + 1
        values, inputs = (np.full((rows, each.shape[1]), np.nan) for each in (record.values, record.inputs))
        values[places[kept]], inputs[places[kept]] = record.values[kept], record.inputs[kept]
        values[places[kept]] -= record.inputs[kept] @ record.feedthrough.T
        fresh = np.arange(rows) == 0
        fresh[places[kept & ~bridged]] = True
        return cls(values, held(inputs), fresh)

    def __len__(self) -> int:
        return len(self.values)

    def columns(self, sensors: IntArray) -> "Sample":
        """The same rows of some sensors."""
        return replace(self, values=self.values[:, sensors])

    def rows(self, part: slice) -> "Sample":
        """Some of the rows."""
        fresh = self.fresh[part].copy()
        fresh[0] = True
        return Sample(self.values[part], self.inputs[part], fresh)

    @cached_property
    def segments(self) -> list[slice]:
        """The runs of rows that follow one another."""
        starts = np.flatnonzero(self.fresh).tolist()
        return [slice(start, end) for start, end in zip(starts, [*starts[1:], len(self)], strict=True)]

    @cached_property
    def filled(self) -> FloatArray:
        """The values with each blank interpolated. Every sensor must have a reading."""
        rows = np.arange(len(self))
        read = (np.flatnonzero(~np.isnan(column)) for column in self.values.T)
        return np.column_stack([np.interp(rows, at, self.values[at, each]) for each, at in enumerate(read)])

    @cached_property
    def known(self) -> BoolArray:
        """The readings, and the blanks between two that are no further apart than a few of the sensor's usual waits."""
        known = ~np.isnan(self.values)
        for column in known.T:
            if len(at := np.flatnonzero(column)) > 1:
                waits = np.diff(at)
                column[at[0] : at[-1]] |= np.repeat(waits <= FEW_WAITS * np.median(waits), waits)
        return known

    @cached_property
    def transitions(self) -> IntArray:
        """The rows that, with the next, show a step of every sensor. Interpolated ones count only if few are read."""
        whole = np.all(~np.isnan(self.values), axis=1), np.all(self.known, axis=1)
        read, known = (np.flatnonzero(rows[:-1] & rows[1:] & ~self.fresh[1:]).astype(np.int32) for rows in whole)
        return read if 3 * len(read) >= len(known) and len(read) >= FEWEST_ROWS else known
