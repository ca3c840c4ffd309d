"""An XDMF mesh that is too large for one rank to hold, and that is read in slices."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array, chunks
from oed.errors import at
from oed.geometry import reference
from oed.geometry.cell_types import CORNERS, NODES, SHAPE_OF, TYPES, dimension_of
from oed.geometry.formats import ending_of, xdmf
from oed.geometry.formats.contents import as_whole, groups_in, tag_array
from oed.geometry.scene import Tag
from oed.text import damage_reported, readable

LARGE = 1_000_000  # cells
_SLICE = 2**18  # rows


@dataclass(frozen=True)
class _Tags:
    """The cells of one grid, and an array with the tag of each."""

    kind: str
    nodes: xdmf.Item
    name: str
    values: xdmf.Item


@dataclass(frozen=True)
class LargeMesh:
    """Where in its HDF5 file a mesh is.

    Attributes:
        path: the XDMF file.
        kind: the type of its cells.
        points: its nodes' coordinates.
        nodes: the nodes of each cell, in VTK's order.
        tags: the grids that tag its cells or their parts.
        walls: whether cells that touch without being joined are meant to.
    """

    path: Path
    kind: str
    points: xdmf.Item
    nodes: xdmf.Item
    tags: tuple[_Tags, ...]
    walls: bool

    @property
    def shape(self) -> str:
        """That of its cells."""
        return SHAPE_OF[self.kind]

    @property
    def dimension(self) -> int:
        """That of its cells."""
        return reference.DIMENSIONS[self.shape]

    @property
    def degree(self) -> int:
        """1 for straight cells, or 2."""
        return 1 + TYPES[self.shape].index(self.kind)

    @property
    def cell_count(self) -> int:
        """The cells in the file."""
        return self.nodes.shape[0]

    @property
    def node_count(self) -> int:
        """The nodes in the file."""
        return self.points.shape[0]

    def share(self, rank: int, ranks: int) -> tuple[Array, Array]:
        """One rank's run of the points, and its run of the cells."""
        with at(self.path), damage_reported(self.path):
            points, nodes = (
                _rows(item, slice(*(item.shape[0] * k // ranks for k in (rank, rank + 1))))
                for item in (self.points, self.nodes)
            )
            return points.astype(float), as_whole(nodes)

    def tagged(self) -> Iterator[tuple[Tag, Array]]:
        """Each tag with the vertices of some of its members, a slice of the file at a time."""
        for grid in self.tags:
            with at(self.path), damage_reported(self.path):
                parts = list(chunks(grid.nodes.shape[0], 1, _SLICE))
                distinct = np.zeros(0)
                for part in parts:
                    distinct = np.union1d(distinct, _rows(grid.values, part))[: limits.TAGS + 1]
            for part in parts if len(distinct) <= limits.TAGS else ():
                with at(self.path), damage_reported(self.path):
                    corners = as_whole(_rows(grid.nodes, part))[:, : CORNERS[grid.kind]]
                    groups = groups_in({grid.name: _rows(grid.values, part)}, len(corners))
                for number, rows in groups.items():
                    yield (dimension_of(grid.kind), number), corners[rows]


def _rows(item: xdmf.Item, part: slice) -> Array:
    with item.opened() as data:
        return np.asarray(data[part])


def large_mesh(path: Path, walls: bool = False) -> LargeMesh | None:
    """The description of a mesh that is worth reading in slices, and plain enough for that.

    It has over `LARGE` cells of one type, which fill a plane or space, in arrays of HDF5.
    """
    if ending_of(path) not in (".xdmf", ".xmf"):
        return None
    with at(path), damage_reported(readable(path, limits.MESH_BYTES)):
        document = xdmf.Document(path)
        grids = [g for g, _, later in xdmf.grids_in(document.root) if not later]
        geometries = [own for grid in grids if (own := xdmf.own_geometry(grid)) is not None]
        found = [_grid(document, grid) for grid in grids if xdmf.own_topology(grid) is not None]
        if len(geometries) != 1 or not found or None in found:
            return None
        kind, nodes, _ = max(filter(None, found), key=lambda g: (dimension_of(g[0]), g[1].shape))
        points = document.items(geometries[0])
        if nodes.shape[0] <= LARGE or kind not in SHAPE_OF or kind not in TYPES[SHAPE_OF[kind]][:2]:
            return None
        if (
            len(points) != 1
            or not _is_plain(points[0])
            or not _fills(points[0], dimension_of(kind))
        ):
            return None
        tags = tuple(tags for _, _, tags in filter(None, found) if tags)
        return LargeMesh(path, kind, points[0], nodes, tags, walls)


def _grid(document: xdmf.Document, grid: Any) -> tuple[str, xdmf.Item, _Tags | None] | None:
    topology = grid.find("Topology")
    kind, nodes = xdmf.kind_in(topology), document.items(topology)[0]
    shifted = any(key in topology.attrib for key in ("Order", "Offset", "BaseOffset"))
    if shifted or nodes.shape[1:] != (NODES.get(kind),) or not _is_plain(nodes):
        return None
    items = {
        a.attrib["Name"]: document.items(a)[0] for a in grid.findall("Attribute[@Center='Cell']")
    }
    if any(item.source is None or item.source[2] for item in items.values()):
        return None
    firsts = {name: _rows(item, slice(1)) for name, item in items.items()}
    name = tag_array(firsts, 1)
    return kind, nodes, None if name is None else _Tags(kind, nodes, name, items[name])


def _is_plain(item: xdmf.Item) -> bool:
    if item.source is None or item.source[2] or len(item.shape) != 2:
        return False
    with item.opened() as data:
        return bool(data.shape == item.shape)


def _fills(points: xdmf.Item, dimension: int) -> bool:
    """Whether any further coordinates are all zero. A surface in space may branch."""
    parts = chunks(points.shape[0] * (points.shape[1] > dimension), 1, _SLICE)
    spare = (_rows(points, part)[:, dimension:].any() for part in parts)
    return points.shape[1] >= dimension and not any(spare)
