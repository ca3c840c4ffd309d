"""Every difference between DOLFINx 0.9 and 0.11, and their PETSc, that matters here."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from oed.arrays import Array
from oed.errors import InputError

_VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
_OLD = _VERSION < (0, 10)


def _value(attribute: Any) -> Any:
    """Several methods became properties."""
    return attribute() if callable(attribute) else attribute


def interpolation_points(space: Any) -> Array:
    """The places on the reference cell at which a function space interpolates."""
    return _value(space.element.interpolation_points)


def geometry_dofmap(mesh: Any) -> Array:
    """A row of the geometry's nodes for each cell, ghosts included."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") and not _OLD else geometry.dofmap


def shape_name(mesh: Any) -> str:
    """The shape of the cells, such as "triangle"."""
    return str(mesh.topology.cell_type.name)


def collapse(subspace: Any) -> tuple[Any, Array]:
    """A subspace on its own, and where its degrees of freedom sit in the parent."""
    space, dofs = subspace.collapse()
    return space, np.asarray(dofs, dtype=np.int32).ravel()


def create_mesh(comm: MPI.Comm, cells: Array, element: Any, points: Array, links: int = 2) -> Any:
    """A mesh with one layer of ghost cells, which integrals over inner facets need.

    Args:
        comm: the ranks, each of which gives any share of the cells and of the points.
        cells: (cells, nodes of a cell), in the numbers of all ranks' points together.
        element: the coordinate element.
        points: (points, dimension).
        links: the most cells that meet at one facet.
    """
    knows_branches = _VERSION >= (0, 11)
    if links > 2 and comm.size > 1 and not knows_branches:
        raise InputError(
            "this mesh branches, and DOLFINx before 0.11 cuts such a mesh apart between ranks; "
            "set solver.groups to the number of ranks, or use one rank"
        )
    option = {"max_facet_to_cell_links": links} if knows_branches else {}
    partitioner = None
    if comm.size > 1:
        partitioner = meshes.create_cell_partitioner(
            meshes.GhostMode.shared_facet, *option.values()
        )
    domain = ufl.Mesh(element)
    return meshes.create_mesh(comm, cells, x=points, e=domain, partitioner=partitioner, **option)


def refine(mesh: Any) -> tuple[Any, Array, Array]:
    """Refine a serial mesh once. Also gives each cell's parent, and its facets' parents."""
    mesh.topology.create_entities(1)
    option = meshes.RefinementOption.parent_cell_and_facet
    if mesh.topology.dim == 1:
        option = meshes.RefinementOption.parent_cell
    return meshes.refine(mesh, partitioner=None, option=option)


def start_svd(svd: Any, right_vectors: list[Any]) -> None:
    """Give SLEPc's singular value solver the vectors to start from."""
    (getattr(svd, "setInitialSpace", None) or svd.setInitialSpaces)(right_vectors, [])
