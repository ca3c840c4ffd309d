"""Finding points in a mesh. Tolerances are relative, so units and offsets do not matter."""

import itertools
from dataclasses import dataclass
from functools import cached_property, reduce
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
        """The shape functions of the geometry."""
        return reference.Lagrange(self.shape, self.reference_nodes)

    @cached_property
    def centres(self) -> Array:
        """(cells, dimension), the mean of each cell's nodes."""
        return sum(self.points[nodes] for nodes in self.connectivity.T) / self.connectivity.shape[1]

    @cached_property
    def radii(self) -> Array:
        """A ball of this radius about its centre holds a cell."""
        squares = [((self.points[n] - self.centres) ** 2).sum(axis=1) for n in self.connectivity.T]
        return np.sqrt(np.max(squares, axis=0)) * (1.0 if self.basis.degree == 1 else 1.25)

    @property
    def diameter(self) -> float:
        """The diagonal of the box around the mesh."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres, balanced_tree=False, compact_nodes=False)

    def jacobians(self, cells: Array, places: Array) -> Array:
        """The derivative of each cell's map at its place: (p, dimension, reference dimension)."""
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
        if len(missed) > 64:  # most are then in another cell nearby, which is quick to find
            owners, cells = self.holding(points[missed], rounding[missed])
            for known, new in zip(found, self.project(cells, points[missed[owners]]), strict=True):
                known[missed[owners]] = new
            missed = np.flatnonzero(found.distance > rounding)
        for part in chunks(len(missed), 1, 1024):
            self._search_near(points, missed[part], found)
        inside = found.distance <= rounding
        found.distance[inside], found.position[inside] = 0.0, points[inside]
        return found

    @cached_property
    def _size_classes(self) -> tuple[Array, list[tuple[Array, float, Any]]]:
        """Units in which cells are about round; and for each size, its cells, radius and tree.

        With one tree, a search on a graded or layered mesh would meet very many cells.
        """
        from scipy.spatial import KDTree

        sample = self.points[self.connectivity[:: max(1, len(self) // 1000)]]
        units = np.median(np.ptp(sample, axis=1), axis=0)
        units = np.maximum(units, 1e-6 * units.max()) if units.any() else units + 1
        offsets = ((self.points[nodes] - self.centres) / units for nodes in self.connectivity.T)
        radii = np.sqrt(reduce(np.maximum, ((offset**2).sum(axis=1) for offset in offsets)))
        radii *= 1.0 if self.basis.degree == 1 else 1.25
        sizes, classes = np.frexp(radii)[1], []
        for size in np.unique(sizes):
            cells = np.flatnonzero(sizes == size)
            tree = KDTree(self.centres[cells] / units, balanced_tree=False, compact_nodes=False)
            classes.append((cells, float(radii[cells].max()), tree))
        return units, classes

    def near(self, points: Array, reach: Array) -> tuple[Array, Array]:
        """Pairs of a point and a cell, among which are all that are within that point's `reach`."""
        units, classes = self._size_classes
        owners, cells = [np.zeros(0, int)], [np.zeros(0, int)]
        for members, radius, tree in classes:
            found = tree.query_ball_point(points / units, reach / units.min() + radius * 1.000001)
            owners.append(np.repeat(np.arange(len(points)), [len(each) for each in found]))
            cells.append(members[np.fromiter(itertools.chain(*found), int, len(owners[-1]))])
        return np.concatenate(owners), np.concatenate(cells)

    def holding(self, points: Array, reach: Array) -> tuple[Array, Array]:
        """All pairs of a point and a cell that is within its `reach`, which is small."""
        pairs, middle = [np.zeros((2, 0), int)], reference.centre(self.shape)
        slack = 0.05 if reference.is_simplex(self.shape) and self.basis.degree == 1 else 1.0
        for part in chunks(len(points) * bool(len(self)), 1, 2048):
            owners, cells = self.near(points[part], reach[part])
            distinct, back = np.unique(cells, return_inverse=True)
            jacobians = self.jacobians(distinct, np.tile(middle, (len(distinct), 1)))
            inverses = np.linalg.pinv(jacobians) if self.is_embedded else np.linalg.inv(jacobians)
            offsets = points[part][owners] - self.centres[cells]
            places = middle + np.einsum("pij,pj->pi", inverses[back], offsets)
            close = reference.margins(self.shape, places).min(axis=1, initial=0) > -slack
            owners, cells = owners[close] + part.start, cells[close]
            within = self.project(cells, points[owners]).distance <= reach[owners]
            pairs.append(np.array([owners[within], cells[within]]))
        found = np.hstack(pairs)
        return found[0], found[1]

    @property
    def is_embedded(self) -> bool:
        """Whether it is a surface or a line in a space of more dimensions."""
        return reference.DIMENSIONS[self.shape] < self.points.shape[1]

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
        if self.is_embedded:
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
        """The shape functions of the space."""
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
