"""From the contents of a mesh file to cells of one type, each once, on the nodes that they use."""

from functools import cached_property

import numpy as np

from oed import limits
from oed.arrays import EPSILON, Array
from oed.errors import InputError
from oed.geometry.cell_types import FAMILY, SHAPE_OF, TYPES, vtk_nodes
from oed.geometry.cells import Cells
from oed.geometry.formats.contents import Block, Contents
from oed.geometry.scene import Tag, row_numbers
from oed.geometry.splitting import into_simplices
from oed.geometry.topology import coincident_nodes, facet_numbers, local_facets

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_EDGES = {"interval": 1, "triangle": 3, "quadrilateral": 4, "tetrahedron": 6}
_EDGES |= {"pyramid": 8, "prism": 9, "hexahedron": 12}


class CleanMesh:
    """The cells of the highest dimension in a file, with their tags and fields.

    Args:
        contents: what the file holds.
        join: whether nodes that coincide become one.

    Attributes:
        cells: the mesh.
        plane: the last coordinates, which were dropped because every node shares them.
        split: the types of cell that had to be cut into simplices, if any.
    """

    def __init__(self, contents: Contents, join: bool = False) -> None:
        self._contents, self._points = contents, np.asarray(contents.points, dtype=float)
        self._added: list[tuple[Array, Array]] = []  # new nodes: the old ones and their weights
        self._top = max((block.dimension for block in contents.blocks if len(block)), default=0)
        self._check()
        self._same = self._merged(join)
        self.split = self._kinds_to_split()
        kind, nodes, self._origins = self._top_cells()
        shape = SHAPE_OF[kind]
        numbers, first = row_numbers(nodes[:, : len(vtk_nodes(shape, 1))])
        self._cell_of = np.argsort(np.argsort(first))[numbers]
        places = vtk_nodes(shape, 1 if kind == TYPES[shape][0] else 2)
        nodes = self._completed(nodes[np.sort(first)], shape, places)
        self._used, connectivity = np.unique(nodes, return_inverse=True)
        points, self.plane = flattened(self.on_nodes(self._points), self._top)
        self.cells = Cells(shape, points, connectivity.reshape(nodes.shape), places)

    @property
    def _blocks(self) -> list[tuple[int, Block]]:
        """The blocks that are not empty, each with the number of cells before it."""
        starts = np.cumsum([0, *map(len, self._contents.blocks)]).tolist()
        return [pair for pair in zip(starts, self._contents.blocks, strict=False) if len(pair[1])]

    def _check(self) -> None:
        if self._top == 0:
            raise InputError("the file holds no cells; mesh the domain, and save its cells too")
        if self._points.ndim != 2 or not self._top <= self._points.shape[1] <= 3:
            raise InputError("the nodes lack coordinates, or have too many; export the mesh again")
        for _, block in self._blocks:
            if block.nodes.min() < 0 or block.nodes.max() >= len(self._points):
                raise InputError("a cell refers to a node that is not there; export the mesh again")
            if block.dimension == self._top:
                limits.at_most("cells", len(block), limits.CELLS, "use a coarser mesh")
        tops = [block.nodes.ravel() for _, block in self._blocks if block.dimension == self._top]
        unusable = ~(np.abs(self._points) < 1e40).all(axis=1)
        if unusable[np.concatenate(tops)].any():
            raise InputError("a node's coordinates are NaN or infinite; export the mesh again")
        self._points = np.where(unusable[:, None], 0.0, self._points)

    def _merged(self, join: bool) -> Array:
        """For each node, the one that stands for it."""
        if not join and self._contents.pieces is None:
            return np.arange(len(self._points))
        cells = [block.nodes for _, block in self._blocks if block.dimension == self._top]
        return coincident_nodes(self._points, cells, None if join else self._contents.pieces)

    def _kinds_to_split(self) -> list[str]:
        blocks = [block for _, block in self._blocks if block.dimension == self._top]
        kinds = sorted({block.kind for block in blocks})
        if len(kinds) > 1 or kinds[0] not in SHAPE_OF:
            return kinds
        if SHAPE_OF[kinds[0]] not in ("quadrilateral", "hexahedron"):
            return []
        corners = np.sort(self._same[np.vstack([block.corners for block in blocks])], axis=1)
        return [f"collapsed {kinds[0]}"] if (corners[:, 1:] == corners[:, :-1]).any() else []

    def _top_cells(self) -> tuple[str, Array, Array]:
        """Their type, their nodes, and the cell of the file that each comes from."""
        nodes, origins = [], []
        for start, block in self._blocks:
            if block.dimension != self._top:
                continue
            kind, cells, rows = block.kind, self._same[block.nodes], np.arange(len(block))
            if self.split:
                corners = self._same[block.corners]
                if kind == "polygon":
                    centres = self._add_nodes(
                        corners, np.full(corners.shape[1], 1 / corners.shape[1])
                    )
                    corners = np.column_stack([corners, centres])
                cells, rows = self._split(kind, corners)
            nodes.append(cells)
            origins.append(start + rows)
        if not sum(map(len, nodes)):
            raise InputError("every cell has collapsed, and has no size; repair the mesh")
        kind = _SIMPLICES[self._top] if self.split else kind
        return kind, np.vstack(nodes), np.concatenate(origins)

    def _split(self, kind: str, corners: Array) -> tuple[Array, Array]:
        """Solids are cut by the order of their nodes' places, so all layers are cut alike."""
        if self._top < 3:
            return into_simplices(kind, corners, self._points)
        pieces, rows = into_simplices(kind, self._by_place[1][corners])
        return self._by_place[0][pieces], rows

    @cached_property
    def _by_place(self) -> tuple[Array, Array]:
        order = np.lexsort(self._points.T[::-1])
        return order, np.argsort(order)

    def _add_nodes(self, among: Array, weights: Array) -> Array:
        start = len(self._points) + sum(len(old) for old, _ in self._added)
        self._added.append((among, weights))
        return start + np.arange(len(among))

    def _completed(self, nodes: Array, shape: str, places: Array) -> Array:
        """Give cells without nodes on their faces those that their own shape functions imply."""
        given, corners = nodes.shape[1], len(vtk_nodes(shape, 1))
        for place in places[given:]:
            around = np.flatnonzero(((places == place) | (place == 0.5)).all(axis=1))
            around = around[around < given]
            weights = np.where(around < corners, -0.25, 0.5 if (place == 0.5).sum() == 2 else 0.25)
            nodes = np.column_stack([nodes, self._add_nodes(nodes[:, around], weights)])
        if shape == "hexahedron" and given < len(places):  # neighbours share a face's node
            faces = [
                np.flatnonzero(np.abs(places[:8] - p).max(axis=1) < 0.6) for p in places[20:26]
            ]
            numbers, first = row_numbers(nodes[:, faces].reshape(-1, 4))
            nodes[:, 20:26] = nodes[:, 20:26].ravel()[first][numbers].reshape(-1, 6)
        return nodes

    @property
    def lost_curvature(self) -> bool:
        """Whether splitting has straightened cells, as a node of second order was off its edge."""
        for _, block in self._blocks if self.split else ():
            if block.dimension == self._top and block.nodes.shape != block.corners.shape:
                corners = self._points[block.corners]
                middles = ((corners[:, :, None] + corners[:, None]) / 2).reshape(
                    len(block), -1, corners.shape[2]
                )
                sizes = np.ptp(corners, axis=1).max(axis=1)
                for nodes in block.nodes.T[corners.shape[1] :][: _EDGES[FAMILY[block.kind]]]:
                    gaps = np.abs(middles - self._points[nodes, None]).max(axis=2).min(axis=1)
                    if (gaps > 1e-4 * sizes).any():
                        return True
        return False

    def on_nodes(self, values: Array) -> Array:
        """Rows for the nodes of `cells`, from rows for the nodes of the file."""
        added = [np.einsum("k,cki->ci", weights, values[old]) for old, weights in self._added]
        return np.vstack([values, *added])[self._used]

    def on_cells(self, values: Array) -> Array:
        """Rows for `cells`, from rows for the cells of the file; NaN where those give none."""
        result = np.full((len(self.cells), values.shape[1]), np.nan)
        given = np.flatnonzero(self._origins < len(values))
        given = given[~np.isnan(values[self._origins[given]]).all(axis=1)][::-1]
        result[self._cell_of[given]] = values[self._origins[given]]
        return result

    def groups(self) -> tuple[dict[Tag, Array], dict[Tag, str]]:
        """The members of each tag, as `TaggedCells` has them, and the names of those with one."""
        found: dict[Tag, list[Array]] = {}
        renumbered = np.full(max(len(self._points), self._used[-1] + 1), -1)
        renumbered[self._used] = np.arange(len(self._used))
        for start, block in self._blocks:
            for number, rows in block.groups.items():
                if block.dimension == self._top:
                    members = self._cell_of[_runs_of(self._origins, start + rows)]
                else:
                    members = self._same[block.corners[rows]]
                    if self.split and block.kind != "polygon":
                        members = self._split(block.kind, members)[0]
                    members = renumbered[members]
                found.setdefault((block.dimension, number), []).append(members)
        groups = {tag: self._together(tag[0], parts) for tag, parts in sorted(found.items())}
        names = {tag: name for tag, name in self._contents.names.items() if tag in groups}
        if self._contents.node_sets and self._top > 1:
            self._add_facets_between_nodes(groups, names)
        return groups, names

    def _together(self, dimension: int, parts: list[Array]) -> Array:
        if dimension == self._top:
            return np.concatenate(parts)
        width = local_facets(self.cells).shape[1] if dimension == 2 else dimension + 1
        return np.vstack([np.zeros((0, width), int), *(p for p in parts if p.shape[1] == width)])

    def _add_facets_between_nodes(self, groups: dict[Tag, Array], names: dict[Tag, str]) -> None:
        """A node set that names a boundary must also hold between its nodes."""
        numbers, top = facet_numbers(self.cells), self._top
        cell, side = np.nonzero(np.bincount(numbers.ravel())[numbers] == 1)
        outer = self.cells.connectivity[cell[:, None], local_facets(self.cells)[side]]
        for tag in [tag for tag in groups if tag[0] == 0]:
            if names.get(tag) in [name for other, name in names.items() if other[0] > 0]:
                del groups[tag], names[tag]  # they are the nodes of that other group
                continue
            facets, name, own = (
                outer[np.isin(outer, groups[tag]).all(axis=1)],
                names.get(tag),
                tag[1],
            )
            taken = [number for dimension, number in groups if dimension == top - 1]
            if not len(facets) or (not name and own in taken):
                continue
            own = max(taken) + 10**6 if own in taken else own
            groups[top - 1, own] = facets
            names |= {(top - 1, own): name} if name else {}


def _runs_of(ordered: Array, wanted: Array) -> Array:
    """The places in `ordered` of all entries that are among `wanted`."""
    starts, ends = (np.searchsorted(ordered, wanted, side) for side in ("left", "right"))
    counts = ends - starts
    return np.arange(counts.sum()) + (ends - np.cumsum(counts)).repeat(counts)


def flattened(points: Array, dimension: int) -> tuple[Array, tuple[float, ...]]:
    """The points without the last coordinates that all of them share, and those coordinates."""
    plane: tuple[float, ...] = ()
    spans = np.ptp(points, axis=0)
    flat = spans <= 1e-10 * spans.max() + 4 * EPSILON * np.abs(points).max(axis=0)
    while points.shape[1] > dimension and flat[points.shape[1] - 1]:
        plane, points = (float(points[0, -1]), *plane), points[:, :-1]
    return np.ascontiguousarray(points), plane
