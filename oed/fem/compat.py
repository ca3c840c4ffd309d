"""Every difference between DOLFINx 0.9 and 0.11, and their PETSc, that matters here."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from oed.arrays import Array

_OLD = tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 10)


def _value(attribute: Any) -> Any:
    """Several methods became properties."""
    return attribute() if callable(attribute) else attribute


def interpolation_points(space: Any) -> Array:
    return _value(space.element.interpolation_points)


def geometry_dofmap(mesh: Any) -> Array:
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") and not _OLD else geometry.dofmap


def shape_name(mesh: Any) -> str:
    return str(mesh.topology.cell_type.name)


def collapse(subspace: Any) -> tuple[Any, Array]:
    """A subspace on its own, and where its degrees of freedom sit in the parent."""
    space, dofs = subspace.collapse()
    return space, np.asarray(dofs, dtype=np.int32).ravel()


def create_mesh(comm: MPI.Comm, cells: Array, element: Any, points: Array) -> Any:
    """A mesh with one layer of ghost cells, which integrals over interior facets need."""
    links = () if dolfinx.__version__.startswith(("0.9", "0.10")) else (2,)
    partitioner = None
    if comm.size > 1:
        partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, *links)
    domain = ufl.Mesh(element)
    return meshes.create_mesh(comm, cells, x=points, e=domain, partitioner=partitioner)


def refine(mesh: Any) -> tuple[Any, Array, Array]:
    """Refine a serial mesh once. Also gives each cell's parent, and its facets' parents."""
    mesh.topology.create_entities(1)
    option = meshes.RefinementOption.parent_cell_and_facet
    if mesh.topology.dim == 1:
        option = meshes.RefinementOption.parent_cell
    return meshes.refine(mesh, partitioner=None, option=option)


def start_svd(svd: Any, right_vectors: list[Any]) -> None:
    (getattr(svd, "setInitialSpace", None) or svd.setInitialSpaces)(right_vectors, [])
