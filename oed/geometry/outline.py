"""A mesh of triangles from a drawing of a site. Shapely arranges its lines, and Netgen fills it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, brief
from oed.geometry.cell_types import vtk_nodes
from oed.geometry.cells import Cells
from oed.geometry.checking import place
from oed.geometry.drawing import Drawing
from oed.geometry.extras import library
from oed.geometry.scene import Tag, TaggedCells
from oed.geometry.topology import facet_numbers, local_facets
from oed.geometry.triangulation import triangulate
from oed.progress import log

CELLS = 2_000_000
_ROUNDING = 1e-9  # of the site's width
_SHORTEST = 2e-5  # side, as a share of that width
_COMPASS = ("east", "north", "west", "south")


@dataclass(frozen=True, eq=False)
class Finer:
    """Cells of this `size` at some `points`, (p, 2), and within `radius` of them.

    The points become nodes of the mesh, and have the tag `name` if that is not "".
    """

    points: Array
    size: float
    radius: float = 0.0
    name: str = ""


def mesh_outline(drawing: Drawing, size: float, finer: Sequence[Finer] = ()) -> TaggedCells:
    """Cover the polygons of a drawing exactly with triangles.

    Args:
        drawing: the site.
        size: the usual length of a cell's side.
        finer: places that need smaller cells.

    Returns:
        The mesh. Its tags are the named shapes, and "outer", "holes", "hole1", ..., "east",
        "north", "west" and "south".
    """
    plan = _Plan(drawing, size, finer)
    count = plan.area / size**2 + plan.length / size
    count += sum(len(f.points) * (np.pi * (f.radius / f.size) ** 2 + 20) for f in finer)
    limits.at_most("cells from an outline", 2.3 * count, CELLS, "raise size, and use refine")
    corners, segments, inner = plan.segments(size)
    sizes = [(each.points - plan.origin, each.size, each.radius) for each in finer]
    points, triangles = triangulate(corners, segments, inner, size, sizes, count)
    local = Cells("triangle", points, triangles, vtk_nodes("triangle", 1))
    plan.check_covered_by(local)
    groups: dict[Tag, Array] = {}
    names: dict[Tag, str] = {}
    for dimension, name, members in plan.tags(local):
        tag = (dimension, len(groups) + 1)
        if len(members) and (dimension, name) not in [(t[0], n) for t, n in names.items()]:
            groups[tag], names[tag] = members, name
    cells = Cells("triangle", points + plan.origin, triangles, local.reference_nodes)
    return TaggedCells(cells, groups, names, ())


class _Plan:
    """The shapes of a drawing, cut where they cross, about an origin of their own.

    Map coordinates have so many digits that the mesher's tolerances would fail on them.
    """

    def __init__(self, drawing: Drawing, size: float, finer: Sequence[Finer]) -> None:
        shapely = self._shapely = library("shapely", "an outline")
        self.origin = drawing.corners.min(axis=0)
        self._width = float(np.ptp(drawing.corners, axis=0).max())
        self._tiny = _ROUNDING * self._width + 8 * np.spacing(np.abs(drawing.corners).max())
        self._named: dict[tuple[int, str], list[Any]] = {}
        self._lines = shapely.MultiLineString([])
        polygons = [(name, self._polygon(rings)) for name, rings in drawing.polygons]
        self._site = shapely.normalize(self._united(polygons))
        self.area, self.length = self._site.area, self._site.length
        shapely.prepare(self._site)
        for each in finer:
            if each.size < 1e-6 * self._width:
                raise InputError("finer.size is under a millionth of the site's width; raise it")
        near = 0.01 * min([size, self._width, *(each.size for each in finer)])
        for name, line in drawing.lines:
            self._add_line(name, line - self.origin, near)
        self._free_points = np.zeros((0, 2))
        for name, points in drawing.points:
            self._add_points(name, points - self.origin, near, needed=False)
        for each in finer:
            self._add_points(each.name, each.points - self.origin, near, needed=True)

    def _polygon(self, rings: list[Array]) -> Any:
        shapely, kept = self._shapely, []
        for ring in (ring - self.origin for ring in rings):
            ring = self._thinned(ring)
            if len(ring) < 3:
                raise InputError("a polygon has fewer than three corners; add some")
            kept.append(ring)
        polygon = shapely.Polygon(kept[0], kept[1:])
        if not polygon.is_valid:
            reason, _, where = shapely.is_valid_reason(polygon).partition("[")
            point = self.origin + np.array(re.findall(r"[^\s\]]+", where)[:2], dtype=float)
            if "intersection" not in reason:
                raise InputError(f"{reason.lower()}, at {place(point)}; correct the polygon")
            raise InputError(
                f"the outline crosses itself at {place(point)}; list the corners in their order "
                "around the site, with any holes inside it"
            )
        return shapely.normalize(polygon)

    def _thinned(self, ring: Array) -> Array:
        """Without the corners that all but repeat the one before, on which the mesher fails."""
        least = max(self._tiny, min(_SHORTEST * self._width, 1e-3 * np.ptp(ring, axis=0).max()))
        kept, dropped = [ring[0].tolist()], []
        for corner in ring[1:].tolist():
            if (gap := math.dist(corner, kept[-1])) > least:
                kept.append(corner)
            elif gap > self._tiny:
                dropped.append(corner)
        while len(kept) > 1 and math.dist(kept[-1], kept[0]) <= least:
            kept.pop()
        if dropped:
            where = place(self.origin + dropped[0])
            log.info(f"{len(dropped)} corners that all but repeat others are left out, as {where}")
        return np.array(kept)

    def _united(self, polygons: list[tuple[str, Any]]) -> Any:
        """Neighbouring polygons rarely share a side to the last digit, so they are fitted."""
        shapely, near = self._shapely, 1e3 * self._tiny
        for _, polygon in polygons:
            self._lines = shapely.union(self._fitted(polygon.boundary, near), self._lines)
        if len(polygons) == 1:
            self._named[2, polygons[0][0]] = [polygons[0][1]]
            return polygons[0][1]
        faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(self._lines)))
        inside, covered = shapely.point_on_surface(faces), np.zeros(len(faces), dtype=bool)
        for name, polygon in polygons:
            own = shapely.contains(polygon, inside)
            if (own & covered).any():
                log.info(f"the polygon {brief(name)} overlaps another, and is a zone, not a hole")
            self._named.setdefault((2, name), []).extend(faces[own])
            covered |= own
        return shapely.union_all(faces[covered])

    def _fitted(self, shape: Any, near: float) -> Any:
        """`shape`, with the corners that are `near` the lines so far on them, as their corners."""
        shapely = self._shapely
        if self._lines.is_empty:
            return shape
        corners, known = shapely.get_coordinates(shape), shapely.extract_unique_points(self._lines)
        shapely.prepare(self._lines)
        close = shapely.dwithin(self._lines, shapely.points(corners), near)
        for k in np.flatnonzero(close):
            point = shapely.Point(corners[k])
            target = known if known.distance(point) <= near else self._lines
            corners[k] = shapely.get_coordinates(shapely.shortest_line(target, point))[0]
        if close.any():
            self._lines = shapely.snap(self._lines, shapely.MultiPoint(corners[close]), self._tiny)
        moved = shapely.set_coordinates(shapely.from_wkb(shape.wkb), corners)
        return moved if moved.length == 0 else shapely.snap(moved, self._lines, near)

    def _add_line(self, name: str, corners: Array, near: float) -> None:
        shapely = self._shapely
        if len(corners) < 2:
            raise InputError(f"the line {brief(name)} has only one point; extend it")
        line = self._fitted(shapely.LineString(corners), near)
        if not shapely.dwithin(self._site, line, near) or line.length == 0:
            raise InputError(f"the line {brief(name)} has no part in the outline; move it")
        self._lines = shapely.union(self._lines, line)
        self._named.setdefault((1, name), []).append(line)

    def _add_points(self, name: str, points: Array, near: float, needed: bool) -> None:
        from scipy.spatial import KDTree

        shapely = self._shapely
        inside = shapely.dwithin(self._site, shapely.points(points), near)
        if not inside.all():
            where = f"the point {place(points[inside.argmin()] + self.origin)} is outside the site"
            if needed:
                raise InputError(f"finer: {where}; move it, or remove it")
            log.info(f"{where}, and is left out")
            return
        points = shapely.get_coordinates(self._fitted(shapely.MultiPoint(points), near))
        self._named.setdefault((0, name), []).append(points)
        off_lines = ~shapely.dwithin(self._lines, shapely.points(points), 10 * self._tiny)
        free = np.vstack([self._free_points, points[off_lines]])
        self._free_points = np.delete(
            free, KDTree(free).query_pairs(near, output_type="ndarray")[:, 1], 0
        )

    def _stubs(self, size: float) -> list[Any]:
        """A short line from each point off the lines, as the mesher may pass over a lone point."""
        from scipy.spatial import KDTree

        points = self._free_points
        to_points = KDTree(points).query(points, k=2)[0][:, 1]
        to_lines = self._shapely.distance(self._lines, self._shapely.points(points))
        lengths = np.minimum(size, np.minimum(to_points, to_lines) / 2)
        ends = points + lengths[:, None] * [1, 0]
        return list(self._shapely.linestrings(np.stack([points, ends], axis=1)))

    def segments(self, size: float) -> tuple[Array, Array, Array]:
        """Corners; pairs of them, with the site on their left; and which have it on both sides."""
        shapely = self._shapely
        lines = [*shapely.get_parts(self._lines), *self._stubs(size)]
        ends, line = shapely.get_coordinates(lines, return_index=True)
        corners, numbers = np.unique(ends, axis=0, return_inverse=True)
        pairs = np.column_stack([numbers[:-1], numbers[1:]])[line[:-1] == line[1:]]
        pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
        along, middles = np.diff(corners[pairs], axis=1)[:, 0], corners[pairs].mean(axis=1)
        across = along[:, ::-1] * [-1, 1] * (self._tiny / np.linalg.norm(along, axis=1))[:, None]
        left, right = (shapely.contains_xy(self._site, *(middles + s * across).T) for s in (1, -1))
        pairs = np.where(left[:, None], pairs, pairs[:, ::-1])[left | right]
        used, pairs = np.unique(pairs, return_inverse=True)
        return corners[used], pairs.reshape(-1, 2), (left & right)[left | right]

    def check_covered_by(self, cells: Cells) -> None:
        edges = cells.points[cells.connectivity[:, 1:]] - cells.points[cells.connectivity[:, :1]]
        areas, slack = np.linalg.det(edges) / 2, self._tiny * self.length
        if not len(areas) or areas.min() <= 0 or abs(areas.sum() - self.area) > slack:
            where = self._shapely.get_coordinates(self._shapely.minimum_clearance_line(self._lines))
            raise InputError(
                "the mesher could not fill the outline, whose narrowest place is at "
                f"{place(where[0] + self.origin)}; simplify it there, or lower size"
            )

    def tags(self, cells: Cells) -> Iterator[tuple[int, str, Array]]:
        """The dimension, name and members of each group. The drawing's own names come first."""
        from scipy.spatial import KDTree

        shapely, numbers = self._shapely, facet_numbers(cells)
        _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
        cell, side = np.divmod(first, 3)
        edges = cells.connectivity[cell[:, None], local_facets(cells)[side]]

        def on(lines: Any, among: Array) -> Array:
            shapely.prepare(lines)
            for share in (0.25, 0.75):
                probes = (1 - share) * cells.points[among[:, 0]] + share * cells.points[among[:, 1]]
                among = among[shapely.dwithin(lines, shapely.points(probes), 10 * self._tiny)]
            return among

        drawn = on(self._lines, edges) if any(d == 1 for d, _ in self._named) else edges
        for (dimension, name), parts in self._named.items():
            if name and dimension == 0:
                yield 0, name, np.unique(KDTree(cells.points).query(np.vstack(parts))[1])[:, None]
            elif name and dimension == 1:
                yield 1, name, on(shapely.multilinestrings(parts), drawn)
            elif name:
                inside = shapely.contains_xy(shapely.union_all(parts), *cells.centres.T)
                yield 2, name, np.flatnonzero(inside)
        pieces, boundary = shapely.get_parts(self._site), edges[counts == 1]
        outer = on(shapely.multilinestrings(shapely.get_exterior_ring(pieces)), boundary)
        yield 1, "outer", outer
        yield from self._compass(cells, outer)
        rings = sorted((r for piece in pieces for r in piece.interiors), key=lambda r: r.bounds)
        holes = [on(ring, boundary) for ring in rings[: limits.TAGS]]
        yield 1, "holes", on(shapely.MultiLineString([r.coords for r in rings]), boundary)
        yield from ((1, f"hole{number}", hole) for number, hole in enumerate(holes, 1))

    def _compass(self, cells: Cells, outer: Array) -> Iterator[tuple[int, str, Array]]:
        """The parts of the outer boundary that face each way."""
        along = np.diff(cells.points[outer], axis=1)[:, 0]
        normals = along[:, ::-1] * [-1, 1] / np.linalg.norm(along, axis=1, keepdims=True)
        probes = cells.points[outer].mean(axis=1) + 10 * self._tiny * normals
        normals[self._shapely.contains_xy(self._site, *probes.T)] *= -1
        facing = np.floor(np.arctan2(*normals.T[::-1]) / (np.pi / 2) + 0.500001) % 4
        return ((1, name, outer[facing == k]) for k, name in enumerate(_COMPASS))
