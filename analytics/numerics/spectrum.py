"""The lasting eigenvalues of A, block by block: those on or outside the unit circle, or with Re s ≥ 0.

Most blocks are settled by a certificate. Integrators are found by sparse inverse iteration. Only what is then still
open goes to a dense eigenvalue solver, smallest block first, for as long as that is quick.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, eye_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.numerics.blocks import Blocks
from reobserve.analytics.numerics.certificates import STABLE_BELOW, dissipative, gershgorin
from reobserve.analytics.numerics.elimination import SMALL, factorise, pinned
from reobserve.analytics.numerics.rounded import UNSEEN, Rounded
from reobserve.analytics.structure.components import connected

ComplexArray = NDArray[np.complex128]

# A dense solve of any size costs at least as much as one of this many states.
_CHEAPEST = 80
_MOST_INTEGRATORS = 12
_SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Roots:
    """Independent eigenvectors of the blocks, one for each conjugate pair.

    Giving the value of `state` in place of the block's `equation` makes A − λI regular. `shapes` holds the eigenvectors
    within their blocks. An empty column is a block that is singular or nearly so, whose eigenvector is still to be
    solved for. `simple` is False where a Jordan chain may follow.
    """

    value: ComplexArray
    state: IntArray
    equation: IntArray
    simple: BoolArray
    shapes: Rounded

    @classmethod
    def joined(cls, parts: Sequence[Roots]) -> Roots:
        """All the parts."""
        value, state, equation, simple = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("value", "state", "equation", "simple")
        )
        return cls(value, state, equation, simple, Rounded.beside([part.shapes for part in parts]))

    def some(self, chosen: IntArray) -> Roots:
        """The roots at these positions."""
        shapes = self.shapes.columns(chosen)
        return Roots(self.value[chosen], self.state[chosen], self.equation[chosen], self.simple[chosen], shapes)

    @property
    def known(self) -> BoolArray:
        """The roots whose shape is given."""
        return np.asarray(np.diff(self.shapes.value.indptr) > 0)


def lasting_roots(blocks: Blocks, continuous: bool, dense: int) -> tuple[Roots, str | None]:
    """The roots, and a sentence on what was left out. Dense work is held to that of one block of `dense` states."""
    rest, own = 0.0 if continuous else 1.0, blocks.A.diagonal()[blocks.first]
    stable, averaging = gershgorin(blocks, continuous)
    single = blocks.sizes == 1
    parts = [_uniform(blocks, ~stable & (single | averaging), np.where(single, own, rest))]
    unsettled = ~(stable | single | averaging)
    skipped, unsettled = unsettled & blocks.tangled, unsettled & ~blocks.tangled
    if unsettled.any():
        integrators, failed = _integrators(blocks, unsettled, rest)
        work = np.maximum(blocks.sizes, _CHEAPEST) ** 3.0
        if work[unsettled].sum() > 4 * _CHEAPEST**3:
            unsettled &= ~dissipative(blocks, unsettled, continuous) | failed
        queue = indices(unsettled)[np.argsort(work[unsettled], kind="stable")]
        queue = queue[np.cumsum(work[queue]) <= dense**3 + 100 * _CHEAPEST**3]
        members, ends = np.argsort(blocks.of, kind="stable"), np.cumsum(blocks.sizes)
        searched = marked(len(single), blocks.of[integrators.state]) & ~failed
        for block in queue:
            states = members[ends[block] - blocks.sizes[block] : ends[block]]
            parts += _dense_roots(blocks, states, continuous, bool(searched[block]))
        unsettled[queue] = False
        parts.append(integrators.some(indices(~failed[blocks.of[integrators.state]])))
        skipped |= unsettled & failed
    return Roots.joined(parts), _left_out(blocks, skipped, unsettled, dense)


def _left_out(blocks: Blocks, skipped: BoolArray, unsettled: BoolArray, dense: int) -> str | None:
    if skipped.any():
        return f"The modes of {blocks.sizes[skipped].sum():,} tightly meshed states were not tested: it takes too long."
    if unsettled.any():
        return (
            f"Only integrator modes were tested on {blocks.sizes[unsettled].sum():,} states that may also grow or "
            f"oscillate: all modes are tested on up to {dense:,} such states."
        )
    return None


def _uniform(blocks: Blocks, chosen: BoolArray, values: FloatArray) -> Roots:
    """The roots of blocks whose states all move alike."""
    states, first = indices(chosen[blocks.of]), blocks.first[chosen]
    columns = (np.cumsum(chosen) - 1)[blocks.of[states]]
    shapes = Rounded.of(np.ones(len(states)), UNSEEN, states, columns, (len(blocks.of), len(first)))
    return Roots(values[chosen].astype(complex), first, first, np.ones(len(first), dtype=bool), shapes)


def _integrators(blocks: Blocks, chosen: BoolArray, rest: float) -> tuple[Roots, BoolArray]:
    """Pin a state of each singular block until none is singular. Also gives the blocks in which that failed."""
    states = blocks.ordered(chosen[blocks.of])
    A, of = blocks.balanced[states][:, states], blocks.of[states]
    matrix = diags_array(1 / (abs(A).sum(axis=1) + rest)) @ (A - rest * eye_array(len(states)))
    random, failed = np.random.default_rng(0), np.zeros(len(chosen), dtype=bool)
    held = dropped = np.empty(0, dtype=np.int32)

    def lengths(vector: FloatArray) -> FloatArray:
        return np.asarray(np.sqrt(np.bincount(of, vector**2, len(chosen))))

    def peaks(vector: FloatArray, among: BoolArray) -> IntArray:
        order = indices(among[of])
        order = order[np.lexsort((-np.abs(vector[order]), of[order]))]
        return np.asarray(order[np.unique(of[order], return_index=True)[1]])

    for turn in range(_MOST_INTEGRATORS + 1):
        regular = pinned(matrix, dropped, held)
        try:
            factors = factorise(regular + diags_array(random.uniform(1e-15, 1e-14, len(states))))
        except np.linalg.LinAlgError:
            failed = chosen
            break
        right = random.standard_normal(len(states))
        with np.errstate(all="ignore"):
            for _ in range(2):
                left = factors.solve(right, "T")
                right = factors.solve(left / lengths(left)[of])
                right /= lengths(right)[of]
            residual = lengths(regular @ right)
        failed |= chosen & ~(np.isfinite(residual) & (lengths(right) > 0))
        singular = chosen & ~failed & (residual < _SINGULAR)
        if turn == _MOST_INTEGRATORS or not singular.any():
            failed |= singular
            break
        held, dropped = np.append(held, peaks(right, singular)), np.append(dropped, peaks(left, singular))
    nothing = np.empty(0)
    shapes = Rounded.of(nothing, 0.0, nothing, nothing, (len(blocks.of), len(held)))
    value, simple = np.full(len(held), complex(rest)), np.zeros(len(held), dtype=bool)
    return Roots(value, states[held], states[dropped], simple, shapes), failed


def _dense_roots(blocks: Blocks, states: NDArray[Any], continuous: bool, has_integrators: bool) -> list[Roots]:
    """The lasting roots of one block, without its integrators if those are already known."""
    A, rest = blocks.balanced[states][:, states].toarray(), 0.0 if continuous else 1.0
    found: list[tuple[complex, int, int, bool]] = []
    shapes = []
    for value, error, count, left, right in _eigenspaces(A, continuous):
        if has_integrators and abs(value - rest) <= error:
            continue
        width = right.shape[1]
        held, dropped = _independent_rows(right), _independent_rows(left)
        shapes.append(right @ np.linalg.inv(right[held]))
        found += [(value, *pair, count == width) for pair in zip(states[held], states[dropped], strict=True)]
    if not found:
        return []
    values, state, equation, simple = map(np.array, zip(*found, strict=True))
    vectors, units = np.hstack(shapes), blocks.units[states, None]
    rows, columns = np.indices(vectors.shape).reshape(2, -1)
    slack = (UNSEEN * units * np.abs(vectors).max(axis=0)).ravel()
    shape = Rounded.of((vectors * units).ravel(), slack, states[rows], columns, (len(blocks.of), len(found)))
    return [Roots(values.astype(complex), state.astype(np.int32), equation.astype(np.int32), simple, shape)]


def _eigenspaces(A: FloatArray, continuous: bool) -> Iterator[tuple[complex, float, int, ComplexArray, ComplexArray]]:
    """Each lasting eigenvalue with its error bound, its multiplicity, and its left and right eigenvectors.

    Rounding splits an eigenvalue of a Jordan block of size k by about eps^(1/k). The parts lie within one another's
    error bounds, and their mean is accurate.
    """
    values, left, right = _eig(A)
    norm = np.abs(A).sum(axis=1).max()
    errors = norm * np.clip(2e-15 / (np.abs(np.vecdot(left.T, right.T)) + 1e-300), 1e-12, 1e-3)

    def lasts(value: Any, margin: Any) -> Any:
        return value.real + margin >= -1e-12 * norm if continuous else np.abs(value) + margin >= STABLE_BELOW

    near = indices(lasts(values, 4 * errors))
    if not len(near):
        return
    close = np.abs(values[near, None] - values[near]) <= 4 * np.minimum(errors[near, None], errors[near])
    group = connected(csr_array(close))
    for members in (near[group == label] for label in np.unique(group)):
        value, error = complex(values[members].mean()), float(errors[members].max())
        value = complex(value.real) if abs(value.imag) <= 1e-12 * norm else value
        if len(members) > 1 and value.imag >= 0 and lasts(values[members], 0).any() | lasts(value, 0):
            lefts, sizes, rights = np.linalg.svd(A - (value if value.imag else value.real) * np.eye(len(A)))
            if (null := sizes <= 1e-11 * norm).any():
                if lasts(value, 0):
                    yield value, error, len(members), lefts[:, null], rights[null].conj().T
                continue
        for one in members[lasts(values[members], 0) & (values[members].imag >= 0)]:
            yield complex(values[one]), float(errors[one]), 1, left[:, [one]], right[:, [one]]


def _eig(A: FloatArray) -> tuple[Any, Any, Any]:
    """The eigenvalues, with left and right eigenvectors of length 1."""
    if len(A) > SMALL:
        from scipy.linalg import eig

        values, left, right = eig(A, left=True)
        return values, left, right
    (values, right), (again, left) = np.linalg.eig(A), np.linalg.eig(A.T)
    return values, left[:, np.abs(values[:, None] - again).argmin(axis=1)].conj(), right


def _independent_rows(vectors: ComplexArray) -> list[int]:
    """As many rows as there are columns, far from dependent: Gram and Schmidt's method with pivoting."""
    rest, rows = vectors.astype(complex), []
    for _ in range(vectors.shape[1]):
        rows.append(int(np.linalg.norm(rest, axis=1).argmax()))
        row = rest[rows[-1]] / np.linalg.norm(rest[rows[-1]])
        rest -= np.outer(rest @ row.conj(), row)
    return rows
