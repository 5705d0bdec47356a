"""Detectability by the Popov–Belevitch–Hautus (PBH) test: do the sensors see every lasting eigenvector of A?

Only the readings of those eigenvectors take part, so a what-if costs little. No power of A is formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array, hstack, vstack

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.model.system import Digraph
from reobserve.analytics.numerics.eigenspaces import Modes, Resolvent, lasting_modes
from reobserve.analytics.numerics.plant import MAX_DENSE_STATES, Plant
from reobserve.analytics.numerics.rounded import UNSEEN, Rounded
from reobserve.analytics.numerics.spectrum import ComplexArray
from reobserve.analytics.structure.components import connected

# The most eigenvectors of one eigenvalue that sensors may read only in mixtures, and the longest Jordan chain followed.
_MOST_MIXED, _LONGEST_CHAIN = 1_000, 30


@dataclass(frozen=True, eq=False)
class Detectability:
    """What the rows of H leave unseen of the lasting `modes`."""

    modes: Modes
    H: csr_array

    @property
    def detectable(self) -> bool:
        """Whether none of the modes that were tested is hidden."""
        return not len(self.hidden)

    @cached_property
    def hidden(self) -> ComplexArray:
        """The eigenvalue of each independent hidden eigenvector. A conjugate pair counts once."""
        return self.modes.roots.value[self._null.leading]

    @property
    def untested(self) -> str | None:
        """A sentence on the lasting modes that were not tested."""
        mixed = f"More than {_MOST_MIXED:,} modes that share an eigenvalue and are read in mixtures were not tested."
        return self.modes.untested or (None if self._null.complete else mixed)

    @cached_property
    def drifting(self) -> IntArray:
        """The states whose error is unbounded: those that the hidden modes move."""
        return indices(marked(len(self.modes.blocks.of), self.subspace.indices))

    @cached_property
    def subspace(self) -> csc_array:
        """A basis of the hidden modes with their Jordan chains. A complex vector stands for its conjugate too."""
        modes, groups = self.modes, self.modes.group[self._null.leading]
        chained = modes.group[~modes.roots.simple | (np.diff(modes.constraints.value.indptr) > 0)]
        parts = [self._shapes.columns(indices(~np.isin(groups, chained)))]
        parts += [self._with_chains(group) for group in np.intersect1d(groups, chained)]
        return Rounded.beside(parts).value

    def seen_from(self, states: IntArray) -> IntArray:
        """For each of the states, by how many one more sensor on it lowers the number of hidden modes."""
        entries = self._shapes.value.tocoo()
        count = int(self.modes.group.max(initial=0)) + 1
        pairs = np.unique(entries.row.astype(np.int64) * count + self.modes.group[self._null.leading][entries.col])
        return np.bincount(pairs // count, minlength=entries.shape[0])[states].astype(np.int32)

    def restored_by(self, states: IntArray) -> BoolArray:
        """For each of the states, whether one more sensor on it alone leaves no mode hidden."""
        return np.asarray(self.seen_from(states) == len(self.hidden))

    def indispensable(self) -> BoolArray:
        """For each row of H, whether a mode that is seen now would be hidden without it."""
        return marked(self.H.shape[0], self._null.needed)

    @cached_property
    def _null(self) -> _NullSpace:
        modes = self.modes
        return _null_space(modes.shapes.read_by(self.H).value, modes.constraints.value, modes.group)

    @cached_property
    def _shapes(self) -> Rounded:
        return self.modes.shapes.combined(self._null.basis)

    def _with_chains(self, group: int) -> Rounded:
        """One eigenvalue's hidden vectors, with each generalised one w: (A − λI) w is hidden, and H w = 0."""
        modes, members = self.modes, indices(self.modes.group == group)
        blocks, roots = modes.blocks, modes.roots.some(members)
        hosts = blocks.of[roots.state]
        hidden = self._shapes.columns(indices(modes.group[self._null.leading] == group))
        with suppress(np.linalg.LinAlgError):
            resolvent = Resolvent(blocks, roots, blocks.downstream(hosts) | marked(len(blocks.sizes), hosts)[blocks.of])
            for _ in range(_LONGEST_CHAIN):
                further, left = resolvent.solve(hidden, csc_array(hidden.value.shape))
                shapes = Rounded.beside([modes.shapes.columns(members), further])
                constraints = hstack([modes.constraints.value[:, members], left.value])
                null = _null_space(shapes.read_by(self.H).value, constraints, np.zeros(shapes.width, dtype=np.int32))
                if len(null.leading) <= hidden.width:
                    break
                hidden = shapes.combined(null.basis)
        return hidden


def detectability(plant: Plant, working: BoolArray) -> Detectability:
    """Test the plant with the sensors that `working` marks.

    >>> plant = Plant(np.diag([1.0, 0.5, 2.0]), np.eye(3), np.array([[1.0, 0, 0]]), np.ones(1))
    >>> detectability(plant, np.array([True])).drifting.tolist()
    [2]
    """
    return Detectability(plant_modes(plant), csr_array(plant.H[working]))


def plant_modes(plant: Plant) -> Modes:
    """The lasting modes of a plant, from its model before sampling wherever that has the same."""
    modes = None if plant.source is None else lasting_modes(*plant.source, MAX_DENSE_STATES)
    if modes is None or aliased(modes, plant.dt):
        return lasting_modes(Digraph((), csr_array(plant.A)), False, MAX_DENSE_STATES)
    return modes


def aliased(modes: Modes, dt: float | None) -> bool:
    """Whether sampling makes two lasting eigenvalues equal, which can hide a mode (Kalman, Ho and Narendra 1963)."""
    values = modes.roots.value[np.unique(modes.group, return_index=True)[1]]
    if not modes.continuous or dt is None or 2 * values.imag.max(initial=0) * dt < 2 * np.pi - 1e-6:
        return False
    values = np.append(values, values[values.imag > 0].conj()) * dt
    sampled = np.round(values.real, 8) + 1j * (np.round(values.imag / (2 * np.pi), 8) % 1).round(8)
    return len(np.unique(sampled)) < len(values)


@dataclass(frozen=True, eq=False)
class _NullSpace:
    """`leading` names a column in each vector of the `basis`. Without a row in `needed` the space would be larger."""

    basis: csc_array
    leading: IntArray
    needed: IntArray
    complete: bool


def _null_space(readings: Any, constraints: Any, group: IntArray) -> _NullSpace:
    """The combinations of columns within one group that meet the constraints and read nothing."""
    sensors, width = readings.shape[0], len(group)
    entries = vstack([readings, constraints]).tocoo()
    # A sensor gives one equation for each eigenvalue.
    keys, row = np.unique(entries.row.astype(np.int64) * (width + 1) + _dense(group)[entries.col], return_inverse=True)
    source, column, value = (keys // (width + 1)).astype(np.int32), entries.col, entries.data
    # A column that a constraint or two sensors read alone stays seen whichever sensor is lost.
    safe = np.zeros(width, dtype=bool)
    for _ in range(_LONGEST_CHAIN):
        alone = np.bincount(row)[row] == 1
        sure = np.bincount(column[alone], 1 + (source[row[alone]] >= sensors), width) > 1
        if not sure.any():
            break
        safe |= sure
        row, column, value = (part[~safe[column]] for part in (row, column, value))
    mixed = marked(width, column[np.bincount(row)[row] > 1])
    unread = indices(~safe & ~marked(width, column))
    needed = [row[~mixed[column] & (np.bincount(column)[column] == 1)]]
    parts = [(np.ones(len(unread)), unread, np.arange(len(unread)))]
    leading, complete = unread.tolist(), True
    keep = mixed[column]
    for rows, columns, matrix in _components(row[keep], column[keep], value[keep]):
        if len(columns) > _MOST_MIXED:
            complete = False
            continue
        null, essential = _dense_null_space(matrix.toarray())
        needed.append(rows[essential])
        at, vector = np.nonzero(null)
        parts.append((null[at, vector], columns[at], len(leading) + vector))
        leading += [columns[0]] * null.shape[1]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    basis, vital = csc_array((values, (rows, columns)), shape=(width, len(leading))), source[np.concatenate(needed)]
    return _NullSpace(basis, np.array(leading, dtype=np.int32), vital[vital < sensors], complete)


def _dense(labels: IntArray) -> NDArray[Any]:
    return np.unique(labels, return_inverse=True)[1]


def _components(row: NDArray[Any], column: NDArray[Any], value: NDArray[Any]) -> Iterator[tuple[Any, Any, Any]]:
    """The rows, columns and submatrix of each part that shares no row or column with another."""
    if not len(row):
        return
    size = row.max() + column.max() + 2
    links = csr_array((np.ones(len(row)), (row, row.max() + 1 + column)), shape=(size, size))
    part = connected(links)[row]
    order = np.argsort(part, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(part[order])) + 1):
        (rows, down), (columns, across) = (np.unique(side[chosen], return_inverse=True) for side in (row, column))
        yield rows, columns, csr_array((value[chosen], (down, across)))


def _dense_null_space(matrix: NDArray[Any]) -> tuple[NDArray[Any], BoolArray]:
    """A basis of the null space, and the rows that the rank depends on, whatever the scales of rows and columns."""
    matrix, scale = _equilibrated(matrix)
    left, sizes, right = np.linalg.svd(matrix, full_matrices=matrix.shape[0] < matrix.shape[1])
    rank = int((sizes > UNSEEN).sum())
    null = right[rank:].conj().T
    null[np.abs(null) < UNSEEN] = 0
    # Only a row of leverage 1 can lower the rank. Leverage resolves half the digits, so a few are tried in full.
    essential = np.asarray((np.abs(left[:, :rank]) ** 2).sum(axis=1) > 1 - 1e-12)
    for row in indices(essential) if rank < len(matrix) and rank <= 30 else ():
        essential[row] = np.linalg.matrix_rank(np.delete(matrix, row, axis=0), UNSEEN) < rank
    return null * scale[:, None], essential


def _equilibrated(matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Curtis and Reid's scaling, which is unique, then to a largest entry of 1. Also gives the column factors."""
    present = matrix != 0
    logs, share = np.log(np.abs(np.where(present, matrix, 1))), present / present.sum(axis=1, keepdims=True)
    logs = (logs - (share * logs).sum(axis=1, keepdims=True)) * present
    scale = np.exp(-np.linalg.solve(np.diag(present.sum(axis=0)) - share.T @ present + 1, logs.sum(axis=0)))
    matrix = matrix * scale
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    columns = np.abs(matrix).max(axis=0)
    return matrix / columns, scale / columns
