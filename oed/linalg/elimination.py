"""The order of a sparse factorisation, and the structure of its factors."""

import weakref
import zlib
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from oed.arrays import Array
from oed.linalg.kernels import Rows, kernel

PANEL = 32  # pivots that are eliminated together
# What a supernode, and each row of it, costs in a solve, counted in entries of the factors.
_EACH_SUPERNODE, _EACH_ROW = 16.0, 3.0

_known: "weakref.WeakValueDictionary[Any, Elimination]" = weakref.WeakValueDictionary()
# A small model may be solved thousands of times, so its analysis outlives its factors.
_SMALL = 100_000
_recent: "deque[Elimination]" = deque(maxlen=4)


@dataclass(frozen=True, eq=False)
class Elimination:
    """Fronts and panels, as supernodes.c describes them.

    Attributes:
        first: (fronts + 1,), how many unknowns are eliminated before each front.
        begin: (fronts + 1,), where each front's unknowns begin in `rows`.
        parent: (fronts,), the front that takes in what is left of each; `fronts` for none.
        panels: (panels + 1, 5), with the lengths of the factors' arrays in the last row.
    """

    first: Array
    begin: Array
    parent: Array
    rows: Array
    panels: Array

    @classmethod
    def of(cls, matrix: Rows, transpose: Rows) -> "Elimination":
        """Matrices with the same pattern share one, as a model and its prior often do."""
        weak = _weak_diagonal(matrix)
        key = matrix.size, *(zlib.crc32(part) for part in (matrix.starts, matrix.columns, weak))
        if (found := _known.get(key)) is None:
            pattern = _symmetric_pattern(matrix, transpose)
            found = _known[key] = _fronts(pattern, *_tree(pattern, _order(pattern, weak)))
        if matrix.size < _SMALL:
            _recent.append(found)
        return found

    @property
    def largest_front(self) -> int:
        return int(np.diff(self.begin).max())


def _weak_diagonal(matrix: Rows) -> Array:
    """Which rows have no pivot until others are eliminated, such as those of a pressure."""
    return matrix.as_scipy().diagonal() == 0


def _symmetric_pattern(matrix: Rows, transpose: Rows) -> Rows:
    if all(map(np.array_equal, (matrix.starts, matrix.columns), transpose)):
        return matrix
    ones, shape = np.ones(len(matrix.entries)), (matrix.size,) * 2
    a, b = (sparse.csr_array((ones, m.columns, m.starts), shape) for m in (matrix, transpose))
    both = a + b
    return Rows(both.indptr, both.indices, both.data)


def _order(pattern: Rows, weak: Array) -> Array:
    """Nested dissection of the vertices. Every other unknown goes with its earliest vertex."""
    size, degrees = pattern.size, np.diff(pattern.starts)
    covers, covered = np.zeros(len(pattern.columns), bool), np.zeros(size, bool)
    by_degree = np.argsort(-degrees, kind="stable").astype(np.int32)
    kernel("supernodes").find_covers(
        size, pattern.starts, pattern.columns, by_degree, covers, covered, np.empty(size, np.int32)
    )
    vertices, steps = np.flatnonzero(~covered), np.full(size, size)
    graph = pattern.as_scipy()[vertices][:, vertices]
    steps[vertices[_dissection(graph)]] = np.arange(len(vertices))
    entries = np.flatnonzero(covers)
    covering = np.searchsorted(pattern.starts, entries, side="right") - 1
    np.minimum.at(steps, pattern.columns[entries], steps[covering])
    return np.lexsort([degrees, weak, steps]).astype(np.int32)


def _dissection(graph: Any) -> Array:
    indices = [np.asarray(part, PETSc.IntType) for part in (graph.indptr, graph.indices)]
    mat = PETSc.Mat().createAIJ(graph.shape, csr=(*indices, graph.data), comm=PETSc.COMM_SELF)
    try:
        for method in ("metisnd", "amd"):
            with suppress(PETSc.Error):  # if PETSc was built without it
                return mat.getOrdering(method)[0].getIndices()
        return mat.getOrdering("nd")[0].getIndices()
    finally:
        mat.destroy()


def _inverse(order: Array) -> Array:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


def _tree(pattern: Rows, order: Array) -> tuple[Array, Array, Array]:
    parent, below, work = np.empty((3, len(order)), np.int32)
    kernel("supernodes").elimination_tree(
        len(order), pattern.starts, pattern.columns, order, _inverse(order), parent, below, work
    )
    return order, parent, below


def _fronts(pattern: Rows, order: Array, parent: Array, below: Array) -> Elimination:
    size, compiled = len(order), kernel("supernodes")
    leader, place = np.empty((2, size), np.int32)
    work = np.empty(3 * size + 1, np.int32)
    compiled.merge_steps(size, parent, below, _EACH_SUPERNODE, _EACH_ROW, leader, place, work)
    steps = np.argsort(place[leader], kind="stable")
    first = np.flatnonzero(np.diff(leader[steps], prepend=-1, append=-1)).astype(np.int64)
    leaders, pivots = steps[first[1:] - 1], np.diff(first)
    front_of = np.full(size + 1, len(leaders), np.int32)
    front_of[steps] = np.repeat(np.arange(len(leaders)), pivots)
    begin, parents = _offsets(pivots + below[leaders]), front_of[parent[leaders]]
    rows = np.empty(begin[-1], np.int32)
    compiled.list_fronts(
        size,
        pattern.starts,
        pattern.columns,
        order[steps],
        len(leaders),
        first,
        begin,
        parents,
        rows,
        work,
    )
    return Elimination(first, begin, parents, rows, _panels(pivots, begin))


def _panels(pivots: Array, begin: Array) -> Array:
    counts = -(-pivots // PANEL)
    front = np.repeat(np.arange(len(pivots)), counts)
    done = PANEL * (np.arange(len(front)) - _offsets(counts)[front])
    own = np.minimum(pivots[front] - done, PANEL)
    below = np.diff(begin)[front] - done - own
    listed = (np.append(column, 0) for column in (begin[front] + done, own, below))
    return np.column_stack([*listed, _offsets(own**2), _offsets(own * below)])


def _offsets(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
