"""A mesh and its fields as seen on paper: along a line, from above, or at a slant."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba

from oed.arrays import Array
from oed.geometry import reference
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import positions_of, row_numbers, simplices_of
from oed.report.markup import GOAL, INK

FLOW = "#8db5af"
# Rows: to the right, up, and towards the eye.
_TURN, _TILT = np.radians(-60), np.radians(24)
_CAMERA = np.array(
    [
        [-np.sin(_TURN), np.cos(_TURN), 0],
        [-np.cos(_TURN) * np.sin(_TILT), -np.sin(_TURN) * np.sin(_TILT), np.cos(_TILT)],
        [np.cos(_TURN) * np.cos(_TILT), np.sin(_TURN) * np.cos(_TILT), np.sin(_TILT)],
    ]
)


def _in_a_ring(places: Array, among: Array) -> Array:
    """Those of the nodes `among` that are corners, in order around their polygon."""
    corners = among[np.isin(places[among].round(9), (0, 1)).all(axis=1)]
    corners = corners[np.lexsort(places[corners].T)]
    return corners[[0, 1, 3, 2]] if len(corners) == 4 else corners


def _skin(cells: Cells, kept: Array) -> tuple[Array, Array]:
    """The outer facets of the cells `kept`, as rows of points, and the cell of each."""
    places = cells.reference_nodes
    on_facet = np.abs(reference.margins(cells.shape, places)) < 1e-9
    sides = [_in_a_ring(places, np.flatnonzero(column)) for column in on_facet.T]
    facets = cells.connectivity[kept][:, sides].reshape(-1, len(sides[0]))
    numbers = row_numbers(facets)[0]
    outer = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
    return facets[outer], kept[outer // len(sides)]


class Paper:
    """Draws points within the box of `extent` on `axes`. They go there through `on_paper`."""

    def __init__(self, axes: Axes, extent: Array) -> None:
        self.axes, self.dimension = axes, extent.shape[1]
        self.low, self.high = extent.min(axis=0), extent.max(axis=0)
        axes.set_xlabel("x")
        if self.dimension == 1:
            axes.set(yticks=[], ylim=(-1, 1))
            axes.spines["left"].set_visible(False)
        else:
            sides = np.sort(self.high - self.low)
            axes.set_aspect("equal" if sides[-2] > sides[-1] / 25 else "auto")
            axes.set_ylabel("y")
            axes.spines[:].set_visible(False)
            for axis, side in zip("xy", self.high - self.low, strict=False):
                stretched = sides[-2] <= sides[-1] / 25
                axes.locator_params(axis, nbins=5 if stretched else int(1 + 4.9 * side / sides[-1]))
        if self.dimension == 3:
            self._frame()
        axes.update_datalim(self.on_paper(extent))
        axes.autoscale_view()

    @staticmethod
    def height(extent: Array) -> float:
        """Of the picture, for a width of 1."""
        sides = np.ptp(extent, axis=0)
        if len(sides) != 2:
            return 0.5 if len(sides) == 1 else 0.85
        return float(np.clip(0.2 + 0.68 * sides[1] / max(sides[0], 1e-300), 0.4, 1.3))

    def on_paper(self, points: Array) -> Array:
        if self.dimension == 1:
            return np.concatenate([points, np.zeros_like(points)], axis=-1)
        return points if self.dimension == 2 else points @ _CAMERA[:2].T

    def _frame(self) -> None:
        """The bounding box, with the range of each axis."""
        low, high = self.low, self.high
        corners = np.array(list(itertools.product((0, 1), repeat=3)))
        edges = [(a, b) for a in corners for b in corners if sorted(b - a) == [0, 0, 1]]
        lines = self.on_paper(low + np.array(edges) * (high - low))
        self.axes.add_collection(LineCollection(lines, colors="#b5bdc6", linewidths=0.6, zorder=2))
        labels = [
            ((0.4, 0, 0), (-8, -10), "right"),
            ((1, 0.5, 0), (8, -8), "left"),
            ((0, 0, 0.5), (-5, 0), "right"),
        ]
        for axis, (place, offset, side) in enumerate(labels):
            self.axes.annotate(
                f"{'xyz'[axis]}: {low[axis]:.4g}\nto {high[axis]:.4g}",
                self.on_paper(low + np.array(place) * (high - low)), offset,
                textcoords="offset points", ha=side, va="center", fontsize=8, color=INK,
            )  # fmt: skip
        self.axes.set_axis_off()
        self.axes.autoscale()

    def drop_lines(self, points: Array) -> None:
        """In 3D, lines to the floor show how deep in the picture points are."""
        if self.dimension == 3:
            feet = np.column_stack([points[:, :2], np.full(len(points), self.low[2])])
            lines = self.on_paper(np.stack([points, feet], axis=1))
            self.axes.add_collection(
                LineCollection(lines, colors=INK, linewidths=0.6, linestyles=":", zorder=3)
            )
            self.axes.scatter(*self.on_paper(feet).T, s=4, color=INK, zorder=3)


class View(Paper):
    """Draws a mesh, and what lies on it."""

    def __init__(self, axes: Axes, cells: Cells) -> None:
        super().__init__(axes, cells.points)
        self.cells, self._top = cells, reference.DIMENSIONS[cells.shape]

    def _faces(self, kept: Array) -> tuple[Array, Array, Array]:
        """Polygons from far to near, their cells, and how squarely each faces the eye."""
        cells, places = self.cells, self.cells.reference_nodes
        if self._top == 3:
            faces, owners = _skin(cells, kept)
        else:
            ring = _in_a_ring(places, np.arange(len(places)))
            faces, owners = cells.connectivity[kept][:, ring], kept
        corners, facing = cells.points[faces], np.ones(len(faces))
        if self.dimension < 3 or self._top == 1:
            return faces, owners, facing
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing = normals @ _CAMERA[2] / np.linalg.norm(normals, axis=1)
        outward = np.einsum("fi,fi->f", normals, corners[:, 0] - cells.centres[owners])
        facing = facing * np.sign(outward) if self._top == 3 else np.abs(facing)
        order = np.argsort(corners.mean(axis=1) @ _CAMERA[2])
        return faces[order], owners[order], facing[order]

    def _polygons(self, faces: Array, **style: Any) -> Any:
        kind = LineCollection if self._top == 1 else PolyCollection
        drawn = self.axes.add_collection(
            kind(self.on_paper(self.cells.points[faces]), rasterized=True, **style)
        )
        self.axes.autoscale_view()
        return drawn

    @cached_property
    def _edges(self) -> Array:
        return self.cells.points[_skin(self.cells, np.arange(len(self.cells)))[0]]

    def outline(self) -> None:
        if self._top == self.dimension == 2:
            self.axes.add_collection(
                LineCollection(self._edges, colors=INK, linewidths=1, rasterized=True)
            )

    def mesh(self) -> None:
        """A solid shows its far walls, so that what is inside can be seen."""
        faces, _, facing = self._faces(np.arange(len(self.cells)))
        if self._top == 1:
            self._polygons(faces, colors="#b5bdc6", linewidths=3)
            return
        shown = facing < 0 if self._top == 3 else slice(None)
        light = np.outer(0.86 + 0.14 * np.abs(facing[shown]), [0.95, 0.96, 0.975])
        edges = "#d5dbe1" if len(light) < 20_000 else "face"
        self._polygons(faces[shown], facecolors=light, edgecolors=edges, linewidths=0.25)
        self.outline()

    def field(self, nodes: Nodes, values: Array, **style: Any) -> Any:
        """Gives what a colour bar needs, or None for a graph. A solid is cut open."""
        flat = nodes.basis.degree == 0
        if self.dimension == 1:
            x = self.cells.centres[np.argsort(nodes.dofmap[:, 0])] if flat else positions_of(nodes)
            order = np.argsort(x[:, 0])
            self.axes.plot(x[order, 0], values[order], color=GOAL)
            return None
        if self._top == self.dimension == 2 and not flat:
            drawn = self.axes.tripcolor(
                *positions_of(nodes).T, values, triangles=simplices_of(nodes), shading="gouraud",
                rasterized=True, **style,
            )  # fmt: skip
        else:
            centres, middle = self.cells.centres, self.cells.points[:, :2].mean(axis=0)
            cut = (centres[:, 0] > middle[0]) & (centres[:, 1] < middle[1]) & (self._top == 3)
            faces, owners, facing = self._faces(np.flatnonzero(~cut))
            colours = (
                values[nodes.dofmap[owners, 0]]
                if flat
                else nodes.at_points(values)[faces].mean(axis=1)
            )
            edges = (
                {"linewidths": 3} if self._top == 1 else {"edgecolors": "face", "linewidths": 0.3}
            )
            drawn = self._polygons(faces, array=colours, **edges, **style)
            if self.dimension == 3 and self._top > 1:  # shading shows the shape
                shaded = drawn.to_rgba(colours)[:, :3] * (0.7 + 0.3 * np.abs(facing))[:, None]
                self._polygons(faces, facecolors=shaded, **edges)
                drawn.set_visible(False)
        self.outline()
        return drawn

    def flow(self, velocity: Array) -> None:
        """Streamlines on a flat mesh, else arrows. `velocity` is at the mesh's points."""
        if self._top == self.dimension == 2:
            self._streamlines(velocity)
            return
        points, sides = self.cells.points, self.high - self.low
        boxes = np.floor((points - self.low) / sides.max() * (7 if self._top == 3 else 14))
        kept = np.unique(boxes, axis=0, return_index=True)[1]
        arrows = velocity[kept] * sides.max() / 12 / np.linalg.norm(velocity, axis=1).max()
        self.axes.quiver(
            *self.on_paper(points[kept]).T, *self.on_paper(arrows).T, color=FLOW, zorder=3,
            angles="xy", scale_units="x", scale=1, width=0.004, minlength=0,
        )  # fmt: skip

    def _streamlines(self, velocity: Array) -> None:
        from scipy.spatial import KDTree

        cells, (x, y) = self.cells, np.linspace(self.low, self.high, 90).T
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        found = cells.project(KDTree(cells.centres).query(grid)[1], grid)
        corners = velocity[cells.connectivity[found.cell]]
        values = np.einsum("pn,pni->ip", cells.basis.values(found.reference), corners)
        values[:, found.distance > 0.3 * cells.radii[found.cell]] = np.nan
        u, v = values.reshape(2, len(y), len(x))
        if (speed := np.nan_to_num(np.hypot(u, v))).any():
            self.axes.streamplot(
                x, y, u, v, density=0.7, color=FLOW, arrowsize=0.8, zorder=3,
                linewidth=0.4 + 1.4 * np.sqrt(speed / speed.max()),
            )  # fmt: skip

    def shade(self, density: Array) -> None:
        """Tint the mesh where `density`, at its points, is large."""
        share = np.abs(density) / np.abs(density).max()
        if self._top == 3:
            spots = np.flatnonzero(share > 0.02)
            spots = spots[:: 1 + len(spots) // 3000]
            self.axes.scatter(
                *self.on_paper(self.cells.points[spots]).T, s=14 + 1500 / (len(spots) + 5),
                color=GOAL, lw=0, zorder=3,
                alpha=0.6 * np.sqrt(share[spots]), rasterized=True,
            )  # fmt: skip
            return
        faces = self._faces(np.flatnonzero(share[self.cells.connectivity].max(axis=1) > 0.02))[0]
        colours = np.tile(to_rgba(GOAL), (len(faces), 1))
        colours[:, 3] = 0.5 * share[faces].mean(axis=1)
        if self._top == 1:
            self._polygons(faces, colors=colours, linewidths=9)
        else:
            self._polygons(faces, facecolors=colours, linewidths=0, antialiased=False)
