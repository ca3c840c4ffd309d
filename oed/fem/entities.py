"""The vertices, edges, facets and cells that one rank has of a mesh, as plain arrays."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh as meshes

from oed.arrays import Array
from oed.fem import compat
from oed.geometry.cells import Cells
from oed.geometry.scene import row_numbers


def own_cells(mesh: Any) -> Cells:
    """The cells that this rank owns."""
    if not hasattr(mesh, "_oed_cells"):  # its search tree is worth building only once
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
        points = mesh.geometry.x[:, : mesh.geometry.dim]
        mesh._oed_cells = Cells(
            compat.shape_name(mesh), points, compat.geometry_dofmap(mesh)[:count], nodes
        )
    return mesh._oed_cells


def boundary_facets(mesh: Any) -> Array:
    """The indices of the facets on the boundary that this rank owns."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return meshes.exterior_facet_indices(mesh.topology)


def vertex_nodes(mesh: Any) -> Array:
    """The node of the geometry at each vertex, ghosts included."""
    vertices, dofmap = mesh.topology.index_map(0), compat.geometry_dofmap(mesh)
    corners = mesh.topology.connectivity(mesh.topology.dim, 0).array
    nodes = np.zeros(vertices.size_local + vertices.num_ghosts, dtype=int)
    nodes[corners] = dofmap[:, : len(corners) // max(len(dofmap), 1)].ravel()
    return nodes


def entity_vertices(mesh: Any, dimension: int) -> Array:
    """A row of vertex indices for each entity of this dimension, ghosts included."""
    mesh.topology.create_entities(dimension)
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    mesh.topology.create_connectivity(dimension, 0)
    width = len(basix.topology(mesh.basix_cell())[dimension][0])
    return mesh.topology.connectivity(dimension, 0).array.reshape(-1, width)


def entity_nodes(mesh: Any, dimension: int) -> Array:
    """The same as `entity_vertices`, with the geometry's nodes in place of vertex indices."""
    return vertex_nodes(mesh)[entity_vertices(mesh, dimension)]


def entity_cells(mesh: Any, dimension: int, entities: Array) -> tuple[str, Array, Array]:
    """Edges, facets or cells as cells in their own right, curved if the mesh is.

    Returns:
        Their shape, the places of their nodes on the reference cell, and a row of the geometry's
        nodes for each. An entity has one row for each cell that holds it.
    """
    topology, top = mesh.topology, mesh.topology.dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    if dimension == top:
        return compat.shape_name(mesh), element.points, compat.geometry_dofmap(mesh)[entities]
    topology.create_connectivity(top, dimension)
    closures = np.array(element.entity_closure_dofs[dimension])
    of_cells = topology.connectivity(top, dimension).array.reshape(-1, len(closures))
    cell, side = np.nonzero(np.isin(of_cells, entities))
    shape = basix.cell.subentity_types(element.cell_type)[dimension][0].name
    places = basix.ufl.element("P", shape, element.degree).basix_element.points
    return shape, places, compat.geometry_dofmap(mesh)[cell[:, None], closures[side]]


def rows_among(rows: Array, members: Array) -> Array:
    """The indices of the `rows` that have the same vertices as one of `members`."""
    if rows.shape[1] != members.shape[1] or not len(members):
        return np.zeros(0, dtype=int)
    near = np.flatnonzero(np.isin(rows, members).all(axis=1))
    numbers = row_numbers(np.vstack([rows[near], members]))[0]
    return near[np.isin(numbers[: len(near)], numbers[len(near) :])]


class EntityFinder:
    """Finds this rank's entities from the numbers that cells and nodes had in a mesh's input."""

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._rows: dict[int, Array] = {}

    def find(self, dimension: int, members: Array) -> Array:
        """The indices of those `members` that this rank has: numbers of cells, or rows of nodes.

        All ranks must make the first call for each dimension together.
        """
        mesh = self._mesh
        if members.ndim == 1:
            return np.flatnonzero(np.isin(mesh.topology.original_cell_index, members))
        if dimension not in self._rows:
            numbers = np.asarray(mesh.geometry.input_global_indices)
            self._rows[dimension] = numbers[entity_nodes(mesh, dimension)]
        return rows_among(self._rows[dimension], members)
