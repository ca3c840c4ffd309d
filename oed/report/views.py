"""A mesh and its fields as seen on paper: along a line, from above, or at a slant."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from oed.arrays import Array
from oed.geometry import reference
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import positions_of, row_numbers, simplices_of

INK = "#4a5560"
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


class View:
    """Draws on `axes`. Points go there through `on_paper`."""

    def __init__(self, axes: Axes, cells: Cells) -> None:
        self.axes, self.cells = axes, cells
        self.dimension, self._top = cells.points.shape[1], reference.DIMENSIONS[cells.shape]
        axes.set_xlabel("x")
        if self.dimension > 1:
            axes.set_aspect("equal")
            axes.set_ylabel("y")
            axes.spines[:].set_visible(False)
            axes.locator_params(nbins=5)
        if self.dimension == 3:
            self._frame()

    @staticmethod
    def height(cells: Cells) -> float:
        """Of the picture, for a width of 1."""
        extent = np.ptp(cells.points, axis=0)
        if len(extent) != 2:
            return 0.5 if len(extent) == 1 else 0.85
        return float(np.clip(0.2 + 0.68 * extent[1] / max(extent[0], 1e-300), 0.4, 1.3))

    def on_paper(self, points: Array) -> Array:
        if self.dimension == 1:
            return np.concatenate([points, np.zeros_like(points)], axis=-1)
        return points if self.dimension == 2 else points @ _CAMERA[:2].T

    def _frame(self) -> None:
        """The bounding box, with the range of each axis."""
        low, high = self.cells.points.min(axis=0), self.cells.points.max(axis=0)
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
            feet = np.column_stack(
                [points[:, :2], np.full(len(points), self.cells.points[:, 2].min())]
            )
            lines = self.on_paper(np.stack([points, feet], axis=1))
            self.axes.add_collection(
                LineCollection(lines, colors=INK, linewidths=0.6, linestyles=":", zorder=3)
            )
            self.axes.scatter(*self.on_paper(feet).T, s=4, color=INK, zorder=3)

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
        self.axes.autoscale()
        return drawn

    def _outline(self) -> None:
        if self._top == self.dimension == 2:
            edges = self.cells.points[_skin(self.cells, np.arange(len(self.cells)))[0]]
            self.axes.add_collection(
                LineCollection(edges, colors=INK, linewidths=1, rasterized=True)
            )

    def mesh(self) -> None:
        """A solid shows its far walls, so that what is inside can be seen."""
        faces, _, facing = self._faces(np.arange(len(self.cells)))
        if self._top == 1:
            self._polygons(faces, colors="#b5bdc6", linewidths=3)
            if self.dimension == 1:
                self.axes.set(yticks=[], ylim=(-1, 1))
                self.axes.spines["left"].set_visible(False)
            return
        shown = facing < 0 if self._top == 3 else slice(None)
        light = np.outer(0.86 + 0.14 * np.abs(facing[shown]), [0.95, 0.96, 0.975])
        edges = "#c3cad2" if len(light) < 20_000 else "face"
        self._polygons(faces[shown], facecolors=light, edgecolors=edges, linewidths=0.25)
        self._outline()

    def field(self, nodes: Nodes, values: Array, **style: Any) -> Any:
        """Gives what a colour bar needs, or None for a graph. A solid is cut open."""
        flat = nodes.basis.degree == 0
        if self.dimension == 1:
            x = self.cells.centres[np.argsort(nodes.dofmap[:, 0])] if flat else positions_of(nodes)
            order = np.argsort(x[:, 0])
            self.axes.plot(x[order, 0], values[order], color="#1f6f9c")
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
        self._outline()
        return drawn
