"""The lasting modes of A as sparse eigenvectors, computed once and kept for as long as the digraph lives.

A block's own eigenvector is carried to the states downstream by a sparse solve. Where it meets another block with the
same eigenvalue, that block's spare equation becomes a constraint. Zeros are told by componentwise error bounds (Skeel
1979), so no result depends on the units of the states.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, diags_array, eye_array

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.system import Digraph
from reobserve.analytics.numerics.blocks import Blocks
from reobserve.analytics.numerics.elimination import factorise, pinned
from reobserve.analytics.numerics.rounded import UNSEEN, Rounded
from reobserve.analytics.numerics.spectrum import ComplexArray, Roots, lasting_roots

QUICK_DENSE = 1_000

# The share by which rounding may have moved each weight.
_ROUNDING = 1e-13
_MOST_ENTRIES = 10_000_000
# One eigenvalue's sparse solve costs about as much as this many edges, beside the graph's own.
_OVERHEAD = 8_000


@dataclass(frozen=True, eq=False)
class Modes:
    """The lasting eigenvectors of A are the products `shapes` c for which `constraints` c = 0.

    There is a column for each of the `roots`, and `group` numbers those that share an eigenvalue. `constraints` has a
    row for each state. `untested` is a sentence on the modes that are missing.
    """

    blocks: Blocks
    continuous: bool
    roots: Roots
    group: IntArray
    shapes: Rounded
    constraints: Rounded
    untested: str | None


def lasting_modes(graph: Digraph, continuous: bool, dense: int = QUICK_DENSE) -> Modes:
    """The modes that do not die out, as far as the work of one dense block of `dense` states finds them."""
    known = kept(graph, "modes", dict[tuple[bool, int], Modes])
    for (time, effort), modes in known.items():
        if time == continuous and (effort == dense or (effort < dense and modes.untested is None)):
            return modes
    known[continuous, dense] = _modes(Blocks.split(graph.A), continuous, dense)
    return known[continuous, dense]


def _modes(blocks: Blocks, continuous: bool, dense: int) -> Modes:
    roots, untested = lasting_roots(blocks, continuous, dense)
    group = _same_value(roots.value)
    spreading = np.unique(group[(blocks.exits[blocks.of[roots.state]] > 0) | ~roots.known])
    columns = [indices(~np.isin(group, spreading))]
    shapes = [roots.shapes.columns(columns[0])]
    constraints = [Rounded(*[csc_array(shapes[0].value.shape)] * 2)]
    # Integrators come first, and then what grows fastest.
    values = roots.value[np.unique(group, return_index=True)[1]][spreading]
    growth = values.real if continuous else np.abs(values)
    queue = spreading[np.lexsort((-growth, np.abs(values - (not continuous)) > UNSEEN))]
    most, missed = max(1, dense**3 // 400 // (_OVERHEAD + blocks.A.nnz)), 0
    for label in queue[:most]:
        members = indices(group == label)
        try:
            shape, constraint = _spread(blocks, roots.some(members))
        except np.linalg.LinAlgError:
            missed += 1
            continue
        columns.append(members)
        shapes.append(shape)
        constraints.append(constraint)
    if missed := missed + len(queue[most:]):
        total = group.max() + 1
        untested = untested or f"Of {total:,} lasting eigenvalues, {missed:,} reach too many states to be tested."
    found = np.concatenate(columns)
    return Modes(
        blocks,
        continuous,
        roots.some(found),
        group[found],
        Rounded.beside(shapes),
        Rounded.beside(constraints),
        untested,
    )


def _same_value(values: ComplexArray) -> IntArray:
    """Number the values, alike where they differ only by rounding."""
    group = np.zeros(len(values), dtype=np.int32)
    for part in (values.real, values.imag):
        order = np.lexsort((part, group))
        apart = (np.diff(part[order]) > UNSEEN * np.abs(values[order][1:])) | (np.diff(group[order]) != 0)
        group[order] = np.append(0, np.cumsum(apart))[: len(values)]
    return group


def _spread(blocks: Blocks, roots: Roots) -> tuple[Rounded, Rounded]:
    """The shapes and constraints of the roots of one eigenvalue."""
    hosts = blocks.of[roots.state]
    region = blocks.downstream(hosts) | marked(len(blocks.sizes), hosts[~roots.known])[blocks.of]
    solved = region[roots.state]
    given = roots.shapes.combined(diags_array(1.0 * ~solved))
    pins = csc_array((np.ones(solved.sum()), (roots.equation[solved], indices(solved))), shape=given.value.shape)
    found, left = Resolvent(blocks, roots, region).solve(given.read_by(-blocks.A), pins)
    # Within its own block a known eigenvector meets every equation, whatever rounding leaves.
    rest = left.value.tocoo()
    real = (blocks.of[rest.row] != hosts[rest.col]) | ~roots.known[rest.col]
    constraints = Rounded.cleaned(coo_array((rest.data * real, rest.coords), rest.shape), left.slack)
    return Rounded(given.value + found.value, given.slack + found.slack), constraints


class Resolvent:
    """Solves (A − λI) x = b on a region of whole blocks, with each root's state given in place of its equation."""

    def __init__(self, blocks: Blocks, roots: Roots, region: BoolArray) -> None:
        if blocks.tangled[blocks.of[region]].any():
            raise np.linalg.LinAlgError("the factors would be dense")
        value = roots.value[0] if roots.value[0].imag else roots.value[0].real
        states, inside = blocks.ordered(region), region[roots.state]
        place = np.zeros(len(region), dtype=np.int32)
        place[states] = np.arange(len(states))
        self._states, self._islands, self._size = states, blocks.islands, len(region)
        self._units = units = blocks.units[states]
        # Rows are scaled by their block's own weights, which the units of other blocks do not touch.
        scale = abs(blocks.balanced[states]).sum(axis=1) + abs(value)
        self._rows = 1 / (units * np.where(scale > 0, scale, 1.0))
        self._dropped, self._held = place[roots.equation[inside]], place[roots.state[inside]]
        A, identity = blocks.A[states][:, states], eye_array(len(states))
        rows, columns = diags_array(self._rows), diags_array(units)
        self._matrix = csr_array(rows @ (A - value * identity) @ columns)
        self._sizes = csr_array(rows @ (abs(A) + abs(value) * identity) @ columns)
        self._regular = pinned(self._matrix, self._dropped, self._held)
        self._factors = factorise(self._regular)

    def solve(self, b: Rounded, pins: Any) -> tuple[Rounded, Rounded]:
        """x, and (A − λI) x − b in the equations that were left out. In their rows, `pins` holds the given values."""
        states, dropped, shape = self._states, self._dropped, b.value.shape
        # Columns that lie in different islands share one solve.
        touched = (abs(b.value) + abs(pins)).tocoo()
        pairs = np.unique(self._islands[touched.row].astype(np.int64) * b.width + touched.col)
        island, column = np.divmod(pairs, max(b.width, 1))
        slot = np.arange(len(pairs)) - np.searchsorted(island, island)
        width = int(slot.max(initial=0)) + 1
        if width * len(states) > _MOST_ENTRIES:
            raise np.linalg.LinAlgError("the eigenvectors would be dense")
        owner = np.zeros((self._islands.max() + 1, width), dtype=np.int32)
        owner[island, slot] = column

        def packed(matrix: Any) -> Any:
            entries = csr_array(matrix)[states].tocoo()
            keys = self._islands[states[entries.row]].astype(np.int64) * b.width + entries.col
            places = entries.row, slot[np.minimum(np.searchsorted(pairs, keys), len(pairs) - 1)]
            return coo_array((entries.data, places), shape=(len(states), width)).toarray()

        def unpacked(values: Any, slack: Any, rows: IntArray) -> Rounded:
            places = np.repeat(states[rows], width), owner[self._islands[states[rows]]].ravel()
            return Rounded.of(values.ravel(), slack.ravel(), *places, shape)

        wanted, doubt = (packed(part) * self._rows[:, None] for part in (b.value, b.slack))
        sides = wanted.astype(np.result_type(wanted, self._matrix.dtype))
        sides[dropped] = packed(pins)[dropped]
        random = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            x = self._solved(sides)
            doubt += _ROUNDING * (self._sizes @ np.abs(x))
            moved = doubt.copy()
            moved[dropped] = 0
            moved += 100 * np.abs(sides - self._regular @ x)
            errors = [self._solved(moved * random.standard_normal(x.shape)) for _ in range(3)]
            slack = sum(np.abs(error) for error in errors) + UNSEEN * np.abs(x)
            spare = self._matrix[dropped]
            missed = doubt[dropped] + sum(np.abs(spare @ error) for error in errors)
            units, back = self._units[:, None], 1 / self._rows[dropped, None]
            if not np.isfinite(slack * units).all():
                raise np.linalg.LinAlgError("the eigenvectors overflow")
        everywhere = np.arange(len(states), dtype=np.int32)
        left = (spare @ x - wanted[dropped]) * back
        return unpacked(x * units, slack * units, everywhere), unpacked(left, missed * back, dropped)

    def _solved(self, sides: Any) -> Any:
        """One step of iterative refinement makes the elimination stable entry by entry (Skeel 1980)."""
        if np.iscomplexobj(sides) and not np.iscomplexobj(self._matrix.data):
            return self._solved(sides.real) + 1j * self._solved(sides.imag)
        x = self._factors.solve(sides)
        return x + self._factors.solve(sides - self._regular @ x)
