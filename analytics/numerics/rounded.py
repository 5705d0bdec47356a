"""Sparse matrices with a componentwise error bound, which tells a zero from a small number in any units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, hstack

# What is left of a sum counts as nothing below this share of its terms.
UNSEEN = 1e-9


@dataclass(frozen=True, eq=False)
class Rounded:
    """A real or complex matrix, each entry of which may be off by the same entry of `slack`."""

    value: csc_array
    slack: csc_array

    @classmethod
    def of(
        cls, values: NDArray[Any], slack: Any, rows: NDArray[Any], columns: NDArray[Any], shape: tuple[int, int]
    ) -> Rounded:
        """From entries, of which those within their slack of 0 are dropped."""
        keep = np.abs(values) > slack
        places = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
        slack = np.broadcast_to(slack, values.shape)
        return cls(csc_array((values[keep], places), shape=shape), csc_array((slack[keep], places), shape=shape))

    @classmethod
    def cleaned(cls, value: Any, slack: Any) -> Rounded:
        """From two sparse matrices, likewise."""
        entries = value.tocoo()
        bounds = slack.tocsr()[entries.row, entries.col] if entries.nnz else 0.0
        return cls.of(entries.data, bounds, entries.row, entries.col, value.shape)

    @classmethod
    def beside(cls, parts: Sequence[Rounded]) -> Rounded:
        """The columns of all the parts."""
        if len(parts) == 1:
            return parts[0]
        return cls(hstack([part.value for part in parts], "csc"), hstack([part.slack for part in parts], "csc"))

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.value.shape[1])

    def columns(self, chosen: NDArray[Any]) -> Rounded:
        """Some of the columns."""
        return Rounded(self.value[:, chosen], self.slack[:, chosen])

    def read_by(self, rows: Any) -> Rounded:
        """The product with an exact matrix on the left."""
        return Rounded.cleaned(rows @ self.value, abs(rows) @ self.slack)

    def combined(self, weights: Any) -> Rounded:
        """The product with an exact matrix on the right."""
        return Rounded.cleaned(self.value @ weights, self.slack @ abs(weights))
