"""From a mesh file to one clean mesh, as plain arrays."""

from pathlib import Path

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, brief, suggest
from oed.geometry import reference
from oed.geometry.cell_types import SHAPE_OF, TYPES, vtk_nodes
from oed.geometry.cells import Cells
from oed.geometry.formats import Block, Contents, read_contents
from oed.geometry.scene import Tag, TaggedCells, row_numbers


class _Cleaned:
    """The cells of the highest dimension, each once, on the nodes that they use."""

    def __init__(self, contents: Contents) -> None:
        self.contents, points = contents, np.asarray(contents.points, dtype=float)
        blocks = [block for block in contents.blocks if len(block.nodes)]
        self.dimension = max((block.dimension for block in blocks), default=0)
        self.blocks = [block for block in blocks if block.dimension == self.dimension]
        kind = _only_kind(self.blocks, self.dimension)
        shape, nodes = SHAPE_OF[kind], np.vstack([block.nodes for block in self.blocks])
        if nodes.min() < 0 or nodes.max() >= len(points):
            raise InputError("a cell refers to a node that is not there; export the mesh again")
        self.cell_of, self.kept = row_numbers(nodes[:, : len(vtk_nodes(shape, 1))])
        self.cell_of = np.argsort(np.argsort(self.kept))[self.cell_of]
        self.kept = np.sort(self.kept)
        self.used, connectivity = np.unique(nodes[self.kept], return_inverse=True)
        points, connectivity = points[self.used], connectivity.reshape(len(self.kept), -1)
        if not np.isfinite(points).all():
            raise InputError("a node's coordinates are NaN or infinite; export the mesh again")
        self.plane: tuple[float, ...] = ()
        flat = np.ptp(points, axis=0) <= 1e-10 * np.ptp(points, axis=0).max()
        while points.shape[1] > self.dimension and flat[points.shape[1] - 1]:
            self.plane, points = (float(points[0, -1]), *self.plane), points[:, :-1]
        places = vtk_nodes(shape, 1 if kind == TYPES[shape][0] else 2)
        self.cells = _completed(np.ascontiguousarray(points), connectivity, shape, places)
        _check_sizes(self.cells)

    def groups(self) -> dict[Tag, Array]:
        found: dict[Tag, list[Array]] = {}
        start, renumbered = 0, np.full(len(self.contents.points), -1)
        renumbered[self.used] = np.arange(len(self.used))
        for block in self.contents.blocks:
            if block in self.blocks:
                members = self.cell_of[start : (start := start + len(block.nodes))]
            elif block.dimension == 0 or block.kind in SHAPE_OF:
                corners = len(vtk_nodes(SHAPE_OF[block.kind], 1)) if block.dimension else 1
                members = renumbered.take(block.nodes[:, :corners], mode="clip")
            else:
                continue
            for tag, mask in block.groups.items():
                found.setdefault((block.dimension, tag), []).append(members[mask])
        return {
            tag: np.concatenate([part for part in parts if part.shape[1:] == parts[0].shape[1:]])
            for tag, parts in sorted(found.items())
        }


def _completed(points: Array, connectivity: Array, shape: str, places: Array) -> Cells:
    """Give cells without nodes on their faces those that their own shape functions imply."""
    given = connectivity.shape[1]
    corners = len(vtk_nodes(shape, 1))
    for place in places[given:]:
        around = np.flatnonzero(((places == place) | (place == 0.5)).all(axis=1))
        around = around[around < given]
        middle = 0.5 if (place == 0.5).sum() == 2 else 0.25
        weights = np.where(around < corners, -0.25, middle)
        new = np.einsum("k,cki->ci", weights, points[connectivity[:, around]])
        connectivity = np.column_stack([connectivity, len(points) + np.arange(len(new))])
        points = np.vstack([points, new])
    if shape == "hexahedron" and given < len(places):  # neighbours share a face's node
        faces = [np.flatnonzero(np.abs(places[:8] - p).max(axis=1) < 0.6) for p in places[20:26]]
        numbers, first = row_numbers(connectivity[:, faces].reshape(-1, 4))
        connectivity[:, 20:26] = connectivity[:, 20:26].ravel()[first][numbers].reshape(-1, 6)
        used, renumbered = np.unique(connectivity, return_inverse=True)
        points, connectivity = points[used], renumbered.reshape(connectivity.shape)
    return Cells(shape, points, connectivity, places)


def _only_kind(blocks: list[Block], dimension: int) -> str:
    kinds = sorted({block.kind for block in blocks})
    if dimension == 0:
        raise InputError("the file holds no cells; mesh the domain, and save its cells too")
    if len(kinds) > 1:
        raise InputError(
            f"the mesh has mixed cell types ({' and '.join(kinds)}); remesh with one type"
        )
    if kinds[0] not in SHAPE_OF:
        raise InputError(
            f"cells of the type {kinds[0]} are not supported; use lines, triangles, "
            "quadrilaterals, tetrahedra or hexahedra, of first or second order"
        )
    return kinds[0]


def _check_sizes(cells: Cells) -> None:
    limits.at_most("cells", len(cells), limits.CELLS, "use a coarser mesh")
    corners = cells.points[cells.connectivity]
    slopes = cells.basis.gradients(reference.centre(cells.shape)[None])[0]
    jacobians = (corners - corners[:, :1]).mT @ slopes
    edges = np.linalg.norm(jacobians, axis=1, keepdims=True)
    unit = jacobians / np.where(edges > 0, edges, 1)
    square = unit.shape[1] == unit.shape[2]
    sizes = np.abs(np.linalg.det(unit if square else unit.mT @ unit))
    if (flat := sizes < 1e-14).any():
        where = ", ".join(f"{value:.8g}" for value in cells.centres[flat.argmax()])
        raise InputError(f"the cell at ({where}) has no size; repair the mesh")


def read_cells(path: Path) -> TaggedCells:
    with at(path):
        mesh = _Cleaned(contents := read_contents(path))
        groups = mesh.groups()
    names = {tag: name for tag, name in contents.names.items() if tag in groups}
    return TaggedCells(mesh.cells, groups, names, mesh.plane)


def read_field(path: Path, name: str) -> tuple[Cells, Array, bool]:
    """A file's mesh, the values of a field on it as rows, and whether they belong to cells."""
    with at(path):
        mesh = _Cleaned(contents := read_contents(path))
        on_cells = [key for key in mesh.blocks[0].data if all(key in b.data for b in mesh.blocks)]
        if name in contents.point_data:
            values = np.asarray(contents.point_data[name], dtype=float)[mesh.used]
            if len(values) < len(mesh.cells.points):
                raise InputError("a nodal field needs complete cells; export it on linear ones")
        elif name in on_cells:
            values = np.concatenate([block.data[name] for block in mesh.blocks])[mesh.kept]
        else:
            hint = suggest(name, [*contents.point_data, *on_cells])
            raise InputError(f"there is no field named {brief(name)}; {hint}")
        if not np.isfinite(values).all():
            raise InputError(f"the field {brief(name)} holds NaN or infinity; fill its gaps")
    return mesh.cells, values.reshape(len(values), -1), name not in contents.point_data
