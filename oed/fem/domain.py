"""A distributed mesh with its tagged parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from oed import limits
from oed.arrays import Array, distances
from oed.errors import InputError, brief, suggest
from oed.fem import compat
from oed.fem.points import boundary_facets, own_cells
from oed.geometry import reference
from oed.geometry.cells import Cells
from oed.geometry.scene import Tag, TaggedCells, matching, row_numbers
from oed.parallel import on_first

Label = str | int


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx `mesh`, and groups of its cells, facets and points, known by name or number.

    Attributes:
        groups: this rank's members of each, ghosts included.
    """

    mesh: Any
    groups: dict[Tag, Array] = field(default_factory=dict)
    names: dict[Tag, str] = field(default_factory=dict)
    plane: tuple[float, ...] = ()

    def dx(self, *tags: Label) -> ufl.Measure:
        """The measure of the cells with any of these tags, or of all."""
        return self._measure("dx", self.mesh.topology.dim, tags)

    def ds(self, *tags: Label) -> ufl.Measure:
        """The measure of the boundary facets with any of these tags, or of all."""
        for tag in tags:
            outer = np.isin(self.facets(tag), boundary_facets(self.mesh)).any()
            if not self.mesh.comm.allreduce(int(outer)):
                raise InputError(f"the tag {brief(tag)} is not on the boundary; use dS for it")
        return self._measure("ds", self.mesh.topology.dim - 1, tags)

    def dS(self, *tags: Label) -> ufl.Measure:
        return self._measure("dS", self.mesh.topology.dim - 1, tags)

    def facets(self, tag: Label) -> Array:
        """The facets with a tag, as `Dirichlet` takes them."""
        return self.groups[self.find(tag, self.mesh.topology.dim - 1)]

    def find(self, label: Label, *dimensions: int) -> Tag:
        """The group with this name or number, in the first of `dimensions` that has one."""
        offered = [tag for dimension in dimensions for tag in self.groups if tag[0] == dimension]
        for tag in offered:
            if label == self.names.get(tag) or str(label) == str(tag[1]):
                return tag
        what = "cells" if dimensions == (self.mesh.topology.dim,) else "facets"
        if not offered:
            raise InputError(
                f"the mesh has no tagged {what}, so {brief(label)} names none; use a condition "
                "on the coordinates, such as x < 1e-9"
            )
        hint = suggest(str(label), [self.names.get(tag, str(tag[1])) for tag in offered])
        raise InputError(f"no {what} of the mesh have the tag {brief(label)}; {hint}")

    def boundary(self, label: Label) -> Any:
        """A tag, or the whole boundary, as the `where` of a Dirichlet condition."""
        if label == "boundary":
            return label
        tag = self.find(label, self.mesh.topology.dim - 1, 0)
        if tag[0] == self.mesh.topology.dim - 1:
            return self.groups[tag]
        return self._at_vertices(self.groups[tag])

    def region(self, label: Label) -> Cells | Callable[[Array], Array]:
        """A tagged part, or the boundary, whole on every rank; in 1D, its ends as a condition."""
        top, cells = self.mesh.topology.dim, own_cells(self.mesh)
        tag = None if label == "boundary" else self.find(label, top - 1, top)
        members = boundary_facets(self.mesh) if tag is None else self.groups[tag]
        if tag is not None and tag[0] == top:
            shape, places = cells.shape, cells.reference_nodes
            nodes = compat.geometry_dofmap(self.mesh)[members]
        elif top == 1:
            return self._at_vertices(members)
        else:
            shape, places, nodes = self._facet_nodes(members)
        corners = np.concatenate(self.mesh.comm.allgather(cells.points[nodes]))
        numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
        return Cells(shape, corners.reshape(numbers.size, -1), numbers, places)

    def _facet_nodes(self, facets: Array) -> tuple[str, Array, Array]:
        topology, top = self.mesh.topology, self.mesh.topology.dim
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        topology.create_connectivity(top, top - 1)
        closures = np.array(element.entity_closure_dofs[top - 1])
        of_cells = topology.connectivity(top, top - 1).array.reshape(-1, len(closures))
        cell, side = np.nonzero(np.isin(of_cells, facets))
        shape = basix.cell.subentity_types(element.cell_type)[top - 1][0].name
        places = basix.ufl.element("P", shape, element.degree).basix_element.points
        return shape, places, compat.geometry_dofmap(self.mesh)[cell[:, None], closures[side]]

    def _at_vertices(self, vertices: Array) -> Callable[[Array], Array]:
        own = own_cells(self.mesh).points[_vertex_nodes(self.mesh)[vertices]]
        points = np.vstack(self.mesh.comm.allgather(own))
        rounding = 1e-12 * np.abs(points).max(initial=0)
        return lambda x: (distances(x.T[:, : points.shape[1]], points) <= rounding).any(axis=1)

    @cached_property
    def _pieces(self) -> dict[int, tuple[Any, dict[Tag, set[int]]]]:
        """DOLFINx gives an entity one number, so each overlap of groups gets its own."""
        comm, top, found = self.mesh.comm, self.mesh.topology.dim, {}

        def anywhere(values: Array) -> Array:
            return np.unique(np.concatenate(comm.allgather(np.unique(values))))

        for dimension in (top - 1, top):
            if groups := {tag: own for tag, own in self.groups.items() if tag[0] == dimension}:
                tagged = np.unique(np.concatenate(list(groups.values()))).astype(np.int32)
                numbers = np.zeros(len(tagged), dtype=np.int32)
                for members in groups.values():
                    split = 2 * numbers + np.isin(tagged, members)
                    numbers = 1 + np.searchsorted(anywhere(split), split).astype(np.int32)
                found[dimension] = (
                    meshes.meshtags(self.mesh, dimension, tagged, numbers),
                    {
                        tag: set(anywhere(numbers[np.searchsorted(tagged, members)]).tolist())
                        for tag, members in groups.items()
                    },
                )
        return found

    def _measure(self, name: str, dimension: int, labels: Sequence[Label]) -> ufl.Measure:
        data, pieces = self._pieces.get(dimension, (None, {}))
        measure = ufl.Measure(name, domain=self.mesh, subdomain_data=data)
        wanted = sorted({piece for tag in labels for piece in pieces[self.find(tag, dimension)]})
        if labels and not wanted:
            raise InputError(f"the tag {brief(labels[0])} marks nothing on the mesh; use another")
        return measure(tuple(wanted)) if labels else measure


def _vertex_nodes(mesh: Any) -> Array:
    """The node of the geometry at each vertex."""
    vertices, dofmap = mesh.topology.index_map(0), compat.geometry_dofmap(mesh)
    corners = mesh.topology.connectivity(mesh.topology.dim, 0).array
    nodes = np.zeros(vertices.size_local + vertices.num_ghosts, dtype=int)
    nodes[corners] = dofmap[:, : len(corners) // max(len(dofmap), 1)].ravel()
    return nodes


def _vertices(mesh: Any, dimension: int) -> Array:
    """A row of the geometry's nodes for each entity."""
    top = mesh.topology.dim
    mesh.topology.create_entities(dimension)
    mesh.topology.create_connectivity(dimension, top)
    mesh.topology.create_connectivity(dimension, 0)
    width = len(basix.topology(mesh.basix_cell())[dimension][0])
    return _vertex_nodes(mesh)[mesh.topology.connectivity(dimension, 0).array].reshape(-1, width)


def distributed(comm: MPI.Comm, whole: TaggedCells | None) -> Domain:
    """The mesh that the first rank holds."""
    header = None
    if whole is not None:
        cells = whole.cells
        header = cells.shape, cells.basis.degree, cells.points.shape[1], replace(whole, cells=None)  # type: ignore[arg-type]
    shape, degree, space, tags = comm.bcast(header)
    element = basix.ufl.element("Lagrange", shape, degree, shape=(space,))
    places, top = element.basix_element.points, reference.DIMENSIONS[shape]
    points, connectivity = np.zeros((0, space)), np.zeros((0, len(places)), dtype=np.int64)
    if whole is not None:
        points = np.ascontiguousarray(cells.points)
        connectivity = cells.connectivity[:, matching(places, cells.reference_nodes)]
    mesh = compat.create_mesh(comm, np.ascontiguousarray(connectivity, np.int64), element, points)
    groups, rows = {}, {}
    for tag, members in tags.groups.items():
        if tag[0] == top:
            groups[tag] = np.flatnonzero(np.isin(mesh.topology.original_cell_index, members))
        elif tag[0] in (0, top - 1):
            if tag[0] not in rows:
                numbers = np.asarray(mesh.geometry.input_global_indices)
                rows[tag[0]] = numbers[_vertices(mesh, tag[0])]
            groups[tag] = _among(rows[tag[0]], members)
    groups = {tag: members.astype(np.int32) for tag, members in groups.items()}
    return Domain(mesh, groups, tags.names, tags.plane)


def _among(rows: Array, members: Array) -> Array:
    """Which `rows` have the vertices of one of `members`."""
    near = np.flatnonzero(np.isin(rows, members).all(axis=1))
    if rows.shape[1] != members.shape[1]:
        return near[:0]
    numbers = row_numbers(np.vstack([rows[near], members]))[0]
    return near[np.isin(numbers[: len(near)], numbers[len(near) :])]


def box(comm: MPI.Comm, corners: Sequence[Sequence[float]], cells: Sequence[int]) -> Domain:
    ends = np.array(corners, dtype=float)
    if len(cells) == 1:
        return Domain(meshes.create_interval(comm, cells[0], ends[:, 0]))
    create = meshes.create_rectangle if len(cells) == 2 else meshes.create_box
    return Domain(create(comm, list(ends), list(cells)))


def refined(make: Callable[[MPI.Comm], Domain], rounds: int, comm: MPI.Comm) -> Domain:
    """The mesh from `make`, refined on one rank: in 3D a partition would change the result."""
    if not rounds:
        return make(comm)

    def refine() -> Domain:
        domain = make(comm if comm.size == 1 else MPI.COMM_SELF)
        cells = own_cells(domain.mesh)
        if not reference.is_simplex(cells.shape) or cells.basis.degree > 1:
            raise InputError("refine needs straight-sided simplices; refine in the mesher instead")
        count = len(cells) * 2.0 ** (rounds * domain.mesh.topology.dim)
        limits.at_most("cells", count, limits.CELLS, "lower refine")
        for _ in range(rounds):
            domain = _refined_once(domain)
        return domain

    serial = on_first(comm, refine)
    if serial is not None and comm.size == 1:
        return serial
    return distributed(comm, None if serial is None else _as_arrays(serial))


def _refined_once(coarse: Domain) -> Domain:
    mesh, parent_cells, parent_facets = compat.refine(coarse.mesh)
    top, groups = mesh.topology.dim, {}
    for tag, members in coarse.groups.items():
        if tag[0] == 0:
            vertices = own_cells(mesh).points[_vertices(mesh, 0)[:, 0]]
            groups[tag] = np.flatnonzero(coarse._at_vertices(members)(vertices.T)).astype(np.int32)
            continue
        for each in (coarse.mesh, mesh):
            each.topology.create_connectivity(tag[0], top)
            each.topology.create_connectivity(top, tag[0])
        marks = meshes.meshtags(coarse.mesh, tag[0], members, np.ones_like(members))
        facets = () if tag[0] == top else (parent_facets,)
        groups[tag] = meshes.transfer_meshtag(marks, mesh, parent_cells, *facets).indices.copy()
    return replace(coarse, mesh=mesh, groups=groups)


def _as_arrays(serial: Domain) -> TaggedCells:
    groups = {
        tag: own if tag[0] == serial.mesh.topology.dim else _vertices(serial.mesh, tag[0])[own]
        for tag, own in serial.groups.items()
    }
    return TaggedCells(own_cells(serial.mesh), groups, serial.names, serial.plane)
