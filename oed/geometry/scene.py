"""A whole mesh as plain arrays: with its tags on the way in, and with fields on the way out."""

import sys
from dataclasses import dataclass, field

import numpy as np

from oed.arrays import Array
from oed.geometry.cell_types import TYPES, vtk_nodes
from oed.geometry.cells import Cells, Nodes

Tag = tuple[int, int]  # the dimension of a group's members, and its number


@dataclass(frozen=True, eq=False)
class TaggedCells:
    """A mesh with groups, which may overlap.

    Attributes:
        groups: for cells, their numbers; for facets and points, a row of vertices for each.
        plane: the coordinates that were dropped because every node shares them.
    """

    cells: Cells
    groups: dict[Tag, Array] = field(default_factory=dict)
    names: dict[Tag, str] = field(default_factory=dict)
    plane: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Block:
    """One named unknown: `size` entries of the whole unknown, from `start` on.

    It is a field on `nodes`, a function of time with values at `knots`, or plain numbers.
    """

    name: str
    start: int
    size: int
    nodes: Nodes | None = None
    knots: Array | None = None

    def of(self, whole: Array) -> Array:
        """Its entries, along the last axis."""
        return whole[..., self.start : self.start + self.size]


@dataclass(frozen=True, eq=False)
class Scene:
    """What pictures of a problem need.

    Attributes:
        unknown: the nodes of the unknown, if it is a single field.
        region: the tagged part of the mesh that free positions must keep to.
        blocks: the unknowns, if they have names of their own.
        flow: a velocity at each of the mesh's points, if the model has one.
        goal_density: at each of the mesh's points, how much the goal's integrals weigh there.
        mesh_file: if `cells` are only a raster of a large mesh, the file with the true nodes.
    """

    cells: Cells
    unknown: Nodes | None
    goal_points: Array | None = None
    region: Cells | None = None
    blocks: tuple[Block, ...] = ()
    flow: Array | None = None
    goal_density: Array | None = None
    mesh_file: str | None = None

    @property
    def fields(self) -> list[Block]:
        """The unknowns that are fields. A single one has the empty name, and all entries."""
        if self.unknown is not None:
            return [Block("", 0, sys.maxsize, self.unknown)]
        return [block for block in self.blocks if block.nodes is not None]


def positions_of(nodes: Nodes) -> Array:
    cells = nodes.cells
    points = np.empty((nodes.dofmap.max() + 1, cells.points.shape[1]))
    points[nodes.dofmap] = (
        cells.basis.values(nodes.reference_nodes) @ cells.points[cells.connectivity]
    )
    return points


def simplices_of(nodes: Nodes) -> Array:
    """Straight pieces between the nodes of each cell, as rows of nodes."""
    from scipy.spatial import Delaunay

    places = nodes.reference_nodes
    if places.shape[1] == 1:
        order = np.argsort(places[:, 0])
        pieces = np.column_stack([order[:-1], order[1:]])
    else:
        pieces = Delaunay(places).simplices
        edges = places[pieces[:, 1:]] - places[pieces[:, :1]]
        pieces = pieces[np.abs(np.linalg.det(edges)) > 1e-12]
    return nodes.dofmap[:, pieces].reshape(-1, pieces.shape[1])


def vtk_cells(nodes: Nodes) -> tuple[str, Array]:
    """A type of cell, and rows of nodes in VTK's order. Its usual cells stop at degree 2."""
    shape, degree, places = nodes.cells.shape, nodes.basis.degree, nodes.reference_nodes
    if degree > 2:
        return ("line", "triangle", "tetra")[places.shape[1] - 1], simplices_of(nodes)
    return TYPES[shape][degree - 1], nodes.dofmap[:, matching(vtk_nodes(shape, degree), places)]


def row_numbers(rows: Array) -> tuple[Array, Array]:
    """A number for each distinct set of vertices, and the first row that has each number."""
    ordered = np.sort(rows, axis=1)
    order = np.lexsort(ordered.T)
    fresh = np.diff(ordered[order], axis=0, prepend=-1).any(axis=1)
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.cumsum(fresh) - 1
    return numbers, order[fresh]


def matching(wanted: Array, known: Array) -> Array:
    """For each of the `wanted` reference points, its place among the `known`, or -1."""
    same = np.abs(wanted[:, None] - known).max(axis=2) < 1e-9
    return np.where(same.any(axis=1), same.argmax(axis=1), -1)
