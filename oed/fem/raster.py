"""A grid of boxes that stands for a mesh in pictures, if the mesh is too large to gather."""

from typing import Any

import numpy as np

from oed.arrays import Array
from oed.fem.entities import own_cells
from oed.fem.points import bounding_box, least
from oed.fem.pointwise import Points
from oed.fem.spaces import FieldSpace
from oed.geometry import large
from oed.geometry.cells import Cells, Nodes
from oed.linalg.matrices import summed

_BOXES = {2: 300, 3: 48}  # along the longest side; the others have at least a quarter as many
_ASIDE = np.array([0.5131, 0.4873, 0.5057])  # near a box's centre, where cells do not tie


def is_large(mesh: Any) -> bool:
    """Whether pictures need a `Raster`. A line, or a surface in space, is always gathered."""
    top = mesh.topology.dim
    return bool(
        1 < top == mesh.geometry.dim and mesh.topology.index_map(top).size_global > large.LARGE
    )


class Raster:
    """The boxes of a regular grid that meet the mesh. Each shows one of the cells that it meets.

    All ranks of the mesh make each call, and get the same result.

    Attributes:
        cells: the boxes.
        points: for each box, the centre of its cell.
    """

    def __init__(self, mesh: Any) -> None:
        self._comm, own, (low, high) = mesh.comm, own_cells(mesh), bounding_box(mesh)
        shares = np.maximum((high - low) / (high - low).max(), 0.25)
        self._shape = np.ceil(_BOXES[len(low)] * shares).astype(int)
        self._low, self._step = low, (high - low) / self._shape
        self._kept, box, cell = self._choose(own)
        centres = np.tile(own.reference_nodes.mean(axis=0), (len(cell), 1))
        self.points = Points(mesh, len(self._kept), box, cell, centres, np.ones(len(cell)))
        self.cells = self._boxes()

    def _box_of(self, points: Array) -> tuple[Array, Array]:
        """The number of each point's box in the whole grid, and its place within that."""
        places = (points - self._low) / self._step
        whole = np.clip(places.astype(int), 0, self._shape - 1)
        return np.ravel_multi_index(tuple(whole.T), tuple(self._shape)), places - whole

    def _corner_of(self, boxes: Array) -> Array:
        return np.transpose(np.unravel_index(boxes, tuple(self._shape)))

    def _choose(self, own: Cells) -> tuple[Array, Array, Array]:
        """The boxes that are kept; those of them that show this rank's cells; and those cells."""
        aside, comm = _ASIDE[: len(self._shape)], self._comm
        gaps, chosen = np.full(self._shape.prod(), np.inf), np.zeros(self._shape.prod(), int)
        box, within = self._box_of(own.centres)
        np.minimum.at(gaps, box, gap := np.square(within - aside).sum(axis=1))
        nearest = np.flatnonzero(gap == gaps[box])
        chosen[box[nearest]] = nearest
        empty = np.flatnonzero(np.isinf(least(comm, gaps)))  # outside, or within larger cells
        centres = self._low + (self._corner_of(empty) + aside) * self._step
        held, cell = own.holding(centres, np.full(len(empty), 1e-9 * self._step.min()))
        gaps[empty[held]], chosen[empty[held]] = 0.0, cell
        kept = np.flatnonzero(np.isfinite(best := least(comm, gaps)))
        owner = least(comm, np.where(gaps == best, comm.rank, np.inf)[kept])
        mine = np.flatnonzero(owner == comm.rank)
        return kept, mine, chosen[kept[mine]]

    def _boxes(self) -> Cells:
        dimension = len(self._shape)
        corners = np.indices((2,) * dimension).reshape(dimension, -1).T[:, ::-1]
        places = (self._corner_of(self._kept)[:, None] + corners).reshape(-1, dimension)
        numbers = np.ravel_multi_index(tuple(places.T), tuple(self._shape + 1))
        _, first, connectivity = np.unique(numbers, return_index=True, return_inverse=True)
        return Cells(
            "quadrilateral" if dimension == 2 else "hexahedron",
            self._low + places[first] * self._step,
            connectivity.reshape(-1, len(corners)),
            corners.astype(float),
        )

    def nodes(self, space: FieldSpace | None = None) -> Nodes:
        """A field that is constant on each box: an entry of one in `space`, or else its own."""
        entries = np.arange(len(self.cells))
        if space is not None:
            dofs, own = space.function_space.dofmap.list[self.points.cell], np.zeros(len(entries))
            own[self.points.point] = space.ids_with_ghosts[dofs].min(axis=1)
            entries = summed(self._comm, own).astype(int)
        return Nodes(self.cells, entries[:, None], np.full((1, len(self._shape)), 0.5))

    def largest(self, places: Array, sizes: Array) -> Array:
        """For each box, the largest of the `sizes` that the ranks have at `places` within it."""
        most = np.zeros(self._shape.prod())
        np.maximum.at(most, self._box_of(places)[0], sizes)
        return -least(self._comm, -most[self._kept])
