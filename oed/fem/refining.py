"""Uniform refinement of a mesh, with its tags."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import mesh as meshes
from mpi4py import MPI

from oed import limits
from oed.arrays import Array
from oed.errors import InputError
from oed.fem import compat
from oed.fem.distributing import distributed
from oed.fem.domain import Domain
from oed.fem.entities import (
    EntityFinder,
    entity_nodes,
    entity_vertices,
    own_cells,
)
from oed.geometry import reference
from oed.geometry.scene import TaggedCells
from oed.parallel import on_first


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
    spread = distributed(comm, None if serial is None else _as_arrays(serial))
    return replace(spread, incomplete=comm.bcast(serial and serial.incomplete))


def _refined_once(coarse: Domain) -> Domain:
    mesh, parent_cells, parent_facets = compat.refine(coarse.mesh)
    top, finder, groups = mesh.topology.dim, EntityFinder(mesh), {}
    for tag, members in coarse.groups.items():
        if tag[0] < min(top, 2):
            groups[tag] = finder.find(tag[0], _halves(coarse.mesh, tag[0], members))
            continue
        for each in (coarse.mesh, mesh):
            each.topology.create_connectivity(tag[0], top)
            each.topology.create_connectivity(top, tag[0])
        marks = meshes.meshtags(coarse.mesh, tag[0], members, np.ones_like(members))
        facets = () if tag[0] == top else (parent_facets,)
        groups[tag] = meshes.transfer_meshtag(marks, mesh, parent_cells, *facets).indices
    groups = {tag: members.astype(np.int32) for tag, members in groups.items()}
    parents = np.asarray(parent_cells)[mesh.topology.original_cell_index]
    first, around = coarse.coarse or (coarse.mesh, np.arange(len(own_cells(coarse.mesh))))
    return replace(coarse, mesh=mesh, groups=groups, coarse=(first, around[parents]))


def _halves(coarse: Any, dimension: int, members: Array) -> Array:
    """What becomes of points or edges, in the numbers of the refined mesh's input.

    Those are the coarse vertices and then the middles of the coarse edges. Coordinates would not
    tell the two sides of a slit apart.
    """
    if dimension == 0:
        return members[:, None]
    middles = coarse.topology.index_map(0).size_local + members
    return np.column_stack([entity_vertices(coarse, 1)[members].ravel(), middles.repeat(2)])


def _as_arrays(serial: Domain) -> TaggedCells:
    top = serial.mesh.topology.dim
    rows = {d: entity_nodes(serial.mesh, d) for d in {tag[0] for tag in serial.groups} - {top}}
    groups = {
        tag: own if tag[0] == top else rows[tag[0]][own] for tag, own in serial.groups.items()
    }
    return TaggedCells(own_cells(serial.mesh), groups, serial.names, serial.plane)
