"""Function spaces, with their degrees of freedom numbered in the order of the coordinates."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import la
from mpi4py import MPI

from oed.arrays import EPSILON, Array
from oed.errors import InputError
from oed.fem import compat
from oed.fem.entities import own_cells
from oed.fem.ordering import checksums, levels, sorted_places
from oed.linalg.space import Space


class FieldSpace(Space):
    """The degrees of freedom of a function space, in an order that is the same on any ranks.

    This canonical order is by x, then y, then z. Entries at one place are ordered by the centre
    of their cell if the space is discontinuous, then by the side of any slit, then by component.
    """

    def __init__(self, function_space: Any) -> None:
        dofmap = function_space.dofmap
        self.function_space, self.comm = function_space, function_space.mesh.comm
        self.flat = function_space.mesh.topology.dim < 3
        self.size = dofmap.index_map.size_global * dofmap.index_map_bs
        self.local = dofmap.index_map.size_local * dofmap.index_map_bs

    @cached_property
    def with_ghosts(self) -> Array:
        """PETSc's numbers of this rank's degrees of freedom, and then of its ghosts."""
        dofmap = self.function_space.dofmap
        owned = np.arange(*dofmap.index_map.local_range)
        return unroll(np.concatenate([owned, dofmap.index_map.ghosts]), dofmap.index_map_bs)

    @cached_property
    def _keys(self) -> Array:
        """For each entry: its coordinates, its cell's centre if it has one cell, its component."""
        mesh = self.function_space.mesh
        keys = np.zeros((len(self.with_ghosts), 7))
        for part, dofs, components in parts(self.function_space):
            if not is_nodal(part):
                raise InputError("this needs a space of Lagrange elements, with values at nodes")
            width = part.dofmap.index_map_bs
            keys[dofs, :3] = part.tabulate_dof_coordinates().repeat(width, axis=0)
            keys[dofs, 6] = components[0] + np.arange(len(dofs)) % width
            if part.element.basix_element.discontinuous:
                centres = mesh.geometry.x[compat.geometry_dofmap(mesh)].mean(axis=1)
                keys[dofs[unroll(part.dofmap.list, width)], 3:6] = centres[:, None]
        return keys[: self.local]

    @cached_property
    def _surroundings(self) -> Array:
        """For each entry, a whole number that depends only on the cells that touch it.

        It tells apart the nodes that coincide, as on the two sides of a slit.
        """
        mesh, dofmap = self.function_space.mesh, self.function_space.dofmap
        cells, total = own_cells(mesh), la.vector(dofmap.index_map, dofmap.index_map_bs)
        of_cells = checksums(cells.points)[cells.connectivity].sum(axis=1) % 2**30
        dofs = unroll(dofmap.list[: len(cells)], dofmap.bs)
        total.array[:] = np.bincount(dofs.ravel(), of_cells.repeat(dofs.shape[1]), len(total.array))
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: self.local].astype(np.int64)

    @property
    def coordinates(self) -> Array:
        """The place of each of this rank's entries: (entries, dimension)."""
        return self._keys[:, : self.function_space.mesh.geometry.dim]

    @cached_property
    def ids(self) -> Array:  # type: ignore[override]
        """The canonical number of each of this rank's entries."""
        keys, comm = self._keys, self.comm
        low, high = -keys.min(axis=0, initial=np.inf), keys.max(axis=0, initial=-np.inf)
        for end in (low, high):
            comm.Allreduce(MPI.IN_PLACE, end, MPI.MAX)
        spans = high + low
        tolerance = 1e-11 * spans[:3].max() + 32 * EPSILON * np.abs([low[:3], high[:3]]).max()
        ranks = [levels(comm, keys[:, axis], tolerance) for axis in np.flatnonzero(spans[:6])]
        return sorted_places(comm, [*ranks, self._surroundings, keys[:, 6].astype(np.int64)])

    @property
    def ids_with_ghosts(self) -> Array:
        """The canonical numbers of this rank's entries, and then of its ghosts."""
        dofmap = self.function_space.dofmap
        numbers = la.vector(dofmap.index_map, dofmap.index_map_bs)
        numbers.array[: self.local] = self.ids
        numbers.scatter_forward()
        return numbers.array.astype(np.int64)


def unroll(blocks: Array, width: int) -> Array:
    """Numbers of entries from numbers of blocks, along the last axis."""
    entries = blocks[..., None].astype(np.int64) * width + np.arange(width)
    return entries.reshape(*blocks.shape[:-1], blocks.shape[-1] * width)


def space_of(description: Any, comm: MPI.Comm) -> Space:
    """The space of a DOLFINx function space, or of plain vectors of a given length."""
    if isinstance(description, int | np.integer) and description > 0:
        return Space(comm, int(description))
    if not hasattr(description, "dofmap"):
        raise InputError("a space must be a DOLFINx function space or the length of a vector")
    if not hasattr(description, "_oed_space"):  # numbering is worth doing only once
        description._oed_space = FieldSpace(description)
    return description._oed_space


def is_nodal(function_space: Any) -> bool:
    """Whether the degrees of freedom are values at points, in a space that is not mixed."""
    element = function_space.ufl_element()
    return not element.is_mixed and function_space.element.basix_element.interpolation_is_identity


def parts(function_space: Any) -> Iterator[tuple[Any, Array, range]]:
    """The unmixed spaces in a space, with their entries in it and their components of its value."""
    if not function_space.ufl_element().is_mixed:
        dofmap = function_space.dofmap
        count = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
        yield function_space, np.arange(count), range(int(np.prod(function_space.value_shape)))
        return
    offset = 0
    for index in range(function_space.num_sub_spaces):
        subspace, dofs = compat.collapse(function_space.sub(index))
        for part, inner, components in parts(subspace):
            yield part, dofs[inner], range(offset, offset + len(components))
            offset += len(components)


def node_coordinates(function_space: Any) -> Array:
    """The places of a space's entries, in the order in which arrays and matrices list them.

    That order is by x, then y, then z, and then by component. It does not depend on the ranks.

    Args:
        function_space: a DOLFINx space of Lagrange elements. All its ranks must make this call.

    Returns:
        (entries, dimension), on every rank.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> line = mesh.create_unit_interval(MPI.COMM_SELF, 2)
        >>> node_coordinates(fem.functionspace(line, ("Lagrange", 1))).round(9).ravel().tolist()
        [0.0, 0.5, 1.0]
    """
    space = space_of(function_space, function_space.mesh.comm)
    assert isinstance(space, FieldSpace)
    return space.gather(space.coordinates)
