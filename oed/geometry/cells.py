"""Finding points in a mesh. Tolerances are relative, so units and offsets do not matter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import EPSILON, Array, chunks
from oed.geometry import reference


class Located(NamedTuple):
    """For each point: the nearest cell, and the nearest place in it."""

    cell: Array
    reference: Array
    position: Array
    distance: Array


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of one `shape`. Row c of `connectivity` lists the `points` of cell c, which are the
    images of `reference_nodes`, vertices first."""

    shape: str
    points: Array
    connectivity: Array
    reference_nodes: Array

    def __len__(self) -> int:
        return len(self.connectivity)

    @cached_property
    def basis(self) -> reference.Lagrange:
        return reference.Lagrange(self.shape, self.reference_nodes)

    @cached_property
    def centres(self) -> Array:
        return sum(self.points[nodes] for nodes in self.connectivity.T) / self.connectivity.shape[1]

    @cached_property
    def radii(self) -> Array:
        """A ball of this radius about its centre holds a cell."""
        squares = [((self.points[n] - self.centres) ** 2).sum(axis=1) for n in self.connectivity.T]
        return np.sqrt(np.max(squares, axis=0)) * (1.0 if self.basis.degree == 1 else 1.25)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres, balanced_tree=False, compact_nodes=False)

    def jacobians(self, cells: Array, places: Array) -> Array:
        """(points, dimension, reference dimension)"""
        corners = self.points[self.connectivity[cells]]
        return (corners - corners[:, :1]).mT @ self.basis.gradients(places)

    def project(self, cells: Array, points: Array) -> Located:
        """The place in each cell that is nearest to its point, by projected Gauss-Newton."""
        corners = self.points[self.connectivity[cells]]
        origins = corners[:, 0]
        corners, targets = corners - origins[:, None], points - origins
        places = np.tile(reference.centre(self.shape), (len(cells), 1))

        def image(places: Array) -> Array:
            return np.einsum("pn,pni->pi", self.basis.values(places), corners)

        affine = reference.is_simplex(self.shape) and self.basis.degree == 1
        for _ in range(1 if affine else 20):
            jacobians = corners.mT @ self.basis.gradients(places)
            linearised = targets - image(places) + np.einsum("pij,pj->pi", jacobians, places)
            previous, places = places, reference.nearest_inside(self.shape, jacobians, linearised)
            if np.abs(places - previous).max(initial=0) < 1e-13:
                break
        offsets = image(places) - targets
        return Located(cells, places, points + offsets, np.linalg.norm(offsets, axis=1))

    def locate(self, points: Array) -> Located:
        """The nearest place in the mesh to each of `points`, (p, dimension)."""
        found = self.project(self._tree.query(points)[1], points)
        rounding = 1e-12 * self.radii[found.cell] + 4 * EPSILON * np.abs(points).max(axis=1)
        missed = np.flatnonzero(found.distance > rounding)
        for part in chunks(len(missed), 1, 1024):
            self._search_near(points, missed[part], found)
        inside = found.distance <= rounding
        found.distance[inside], found.position[inside] = 0.0, points[inside]
        return found

    def _search_near(self, points: Array, missed: Array, found: Located) -> None:
        """Improve `found` with every cell that could be nearer than the first guess."""
        reach = found.distance[missed] + self.radii.max()
        near = self._tree.query_ball_point(points[missed], reach)
        owners = np.repeat(missed, [len(cells) for cells in near])
        cells = np.concatenate(near).astype(int)
        gaps = np.linalg.norm(points[owners] - self.centres[cells], axis=1) - self.radii[cells]
        close = gaps <= found.distance[owners]
        owners, cells = owners[close], cells[close]
        for part in chunks(len(cells), 32):
            tried = self.project(cells[part], points[owners[part]])
            order = np.lexsort((tried.distance, owners[part]))
            best = order[np.unique(owners[part][order], return_index=True)[1]]
            best = best[tried.distance[best] < found.distance[owners[part][best]]]
            for known, new in zip(found, tried, strict=True):
                known[owners[part][best]] = new[best]

    def tolerance(self, cells: Array, diameter: float) -> Array:
        """How far outside a cell a point still counts as on it."""
        if reference.DIMENSIONS[self.shape] < self.points.shape[1]:
            return 0.25 * self.radii[cells]  # flat cells stand for a curved surface
        rounding = 8 * EPSILON * np.abs(self.points).max()
        return np.minimum(1e-6 * diameter, 1e-2 * self.radii[cells]) + rounding

    def crossings(self, start: Array, end: Array) -> Array:
        """Where a segment enters or leaves a cell, as fractions of its length.

        Exact for cells with an affine map, and close for the others.
        """
        along = end - start
        nearest = np.clip((self.centres - start) @ along / (along @ along), 0, 1)
        gaps = np.linalg.norm(start + nearest[:, None] * along - self.centres, axis=1)
        cells = np.flatnonzero(gaps <= self.radii)
        middle = reference.centre(self.shape)
        jacobians = self.jacobians(cells, np.tile(middle, (len(cells), 1)))
        first, last = (
            reference.margins(
                self.shape, middle + reference.least_squares(jacobians, tip - self.centres[cells])
            )
            for tip in (start, end)
        )
        rate = last - first
        moving = np.abs(rate) > 1e-12
        zeros = -first / np.where(moving, rate, 1.0)
        enter = np.where(moving & (rate > 0), zeros, 0.0).max(axis=1, initial=0.0)
        leave = np.where(moving & (rate < 0), zeros, 1.0).min(axis=1, initial=1.0)
        met = (enter < leave) & (moving | (first > -1e-9)).all(axis=1)
        return np.concatenate([enter[met], leave[met]])


@dataclass(frozen=True, eq=False)
class Nodes:
    """A scalar Lagrange space: row c of `dofmap` lists the nodes of cell c, which are the images
    of `reference_nodes`."""

    cells: Cells
    dofmap: Array
    reference_nodes: Array

    @cached_property
    def basis(self) -> reference.Lagrange:
        return reference.Lagrange(self.cells.shape, self.reference_nodes)

    def stencils(self, found: Located) -> tuple[Array, Array]:
        """The nodes that give a field's value at each place, and their weights: both (p, k)."""
        return self.dofmap[found.cell], self.basis.values(found.reference)

    def stencil_gradients(self, found: Located) -> Array:
        """The spatial gradients of those weights: (p, k, dimension)."""
        jacobians = self.cells.jacobians(found.cell, found.reference)
        return self.basis.gradients(found.reference) @ np.linalg.pinv(jacobians)

    def at_points(self, values: Array) -> Array:
        """A nodal field at the mesh's points, averaged where it jumps."""
        per_cell = values[self.dofmap] @ self.basis.values(self.cells.reference_nodes).T
        points, count = self.cells.connectivity.ravel(), len(self.cells.points)
        touching = np.maximum(np.bincount(points, minlength=count), 1)
        return np.bincount(points, per_cell.ravel(), count) / touching
