"""The state at points and along rays, as rows of a sparse matrix.

Rows are SciPy matrices whose columns have PETSc's numbers. Each rank holds the entries that its
own cells give, and the sum over the ranks is the matrix.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from oed.arrays import Array
from oed.errors import InputError, brief
from oed.fem import compat
from oed.fem.entities import own_cells
from oed.fem.interpolation import field_space, subspace
from oed.fem.spaces import FieldSpace, is_nodal
from oed.geometry.cells import Cells, Located, Nodes
from oed.linalg.space import Space
from oed.parallel import gather_rows

Component = int | tuple[int, ...] | None
_ASLANT = np.array([1.0, 0.7548776662, 0.5698402910])


def bounding_box(mesh: Any) -> tuple[Array, Array]:
    """The lowest and the highest corner of the box around the whole mesh."""
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    return least(mesh.comm, low), -least(mesh.comm, -high)


def own_nodes(space: FieldSpace) -> Nodes:
    """This rank's cells, with the canonical numbers of their nodes in a scalar Lagrange space."""
    V, cells = space.function_space, own_cells(space.function_space.mesh)
    dofmap = space.ids_with_ghosts[V.dofmap.list[: len(cells)]]
    return Nodes(cells, dofmap, V.element.basix_element.points)


def whole_nodes(space: FieldSpace, everywhere: bool) -> Nodes | None:
    """A scalar Lagrange space in canonical order as plain arrays, on all ranks or the first."""
    own, mesh = own_nodes(space), space.function_space.mesh
    cells, given = own.cells, np.asarray(mesh.geometry.input_global_indices)
    numbers, points, connectivity, dofmap = (
        gather_rows(mesh.comm, part, everywhere)
        for part in (given, cells.points, given[cells.connectivity], own.dofmap)
    )
    if mesh.comm.rank and not everywhere:
        return None
    used, first = np.unique(numbers, return_index=True)
    order = np.lexsort(dofmap.T[::-1])
    connectivity = np.searchsorted(used, connectivity[order])
    whole = Cells(cells.shape, points[first], connectivity, cells.reference_nodes)
    return Nodes(whole, dofmap[order], own.reference_nodes)


def locate(mesh: Any, points: Array) -> tuple[Located, Array, Array]:
    """Find points in a distributed mesh.

    A point on the border between cells belongs to the one on its side of greater x, y and z. So a
    field that jumps there, as across a slit, is read on the same side in any partition.

    Args:
        mesh: a DOLFINx mesh. All its ranks must make this call, with the same points.
        points: (p, dimension).

    Returns:
        The nearest places in this rank's cells, which of the points this rank owns, and the
        distance of each outside the mesh, which is 0 for those inside.
    """
    cells, comm, count = own_cells(mesh), mesh.comm, len(points)
    if points.shape[1] != cells.points.shape[1]:
        raise InputError(
            f"the points have {points.shape[1]} coordinates, but the mesh has "
            f"{cells.points.shape[1]}"
        )
    low, high = bounding_box(mesh)
    diameter = float(np.linalg.norm(high - low))
    step = 1e-11 * diameter + 64 * np.spacing(np.abs(points).max(axis=1, keepdims=True))
    if len(cells) and count:
        probed = cells.locate(points + step * _ASLANT[: len(low)])
        found = cells.project(probed.cell, points)
        inside = found.distance <= cells.tolerance(found.cell, diameter) + 4 * step[:, 0]
    else:
        found = probed = Located(np.zeros(count, int), points, points, np.full(count, np.inf))
        inside = np.zeros(count, dtype=bool)
    nearest = least(comm, probed.distance)
    mine = comm.rank == least(comm, np.where(probed.distance == nearest, comm.rank, np.inf))
    outside = least(comm, np.where(mine, np.where(inside, 0.0, found.distance), np.inf))
    return found, mine & (outside == 0), outside


def least(comm: MPI.Comm, values: Array) -> Array:
    """The minimum of each entry over the ranks."""
    found = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, found, MPI.MIN)
    return found


def state_space(space: Space) -> FieldSpace:
    """`space`, if it is a function space, which reading at points needs."""
    if not isinstance(space, FieldSpace):
        raise InputError("points need a model whose state is a function; give it a function space")
    return space


def scalar_part(space: Space, component: Component) -> tuple[FieldSpace, Array]:
    """One scalar Lagrange component of the state, and PETSc's numbers for its entries in it."""
    whole = state_space(space)
    part, dofs = whole.function_space, np.arange(len(whole.with_ghosts))
    if component is not None:
        part, dofs = compat.collapse(subspace(part, component))
    if part.value_shape or not is_nodal(part):
        raise InputError(
            "the state has several components; name a scalar Lagrange one with component=, or "
            "use FunctionalSensors or an IntegralGoal"
        )
    return field_space(part), whole.with_ghosts[dofs]


def refuse_outside(points: Array, outside: Array, labels: Sequence[str]) -> None:
    """Refuse the first of `points` whose distance `outside` the mesh is not 0, by its label."""
    if outside.any():
        first, others = int(np.argmax(outside > 0)), int(np.count_nonzero(outside)) - 1
        where = ", ".join(f"{value:.10g}" for value in points[first])
        raise InputError(
            f"{brief(labels[first])} at ({where}) is outside the mesh, at a distance of "
            f"{outside[first]:.3g}{f', and so are {others} more' * (others > 0)}; move it inside "
            "or remove it"
        )


def point_rows(
    space: Space, points: Array, component: Component, labels: Sequence[str] | None
) -> Any:
    """The state at `points`. One outside is refused by its label; with no labels, it reads 0."""
    part, numbers = scalar_part(space, component)
    V = part.function_space
    found, mine, outside = locate(V.mesh, points)
    if labels is not None:
        refuse_outside(points, outside, labels)
    rows = np.flatnonzero(mine)
    if not len(rows):
        return sparse.csr_array((len(points), space.size))
    values = V.element.basix_element.tabulate(0, found.reference[rows])[0, :, :, 0]
    values[np.abs(values) < 1e-14] = 0.0  # so that a sensor on a fixed boundary reads exactly that
    columns = numbers[V.dofmap.list[found.cell[rows]]]
    entries = values.ravel(), (rows.repeat(values.shape[1]), columns.ravel())
    return sparse.csr_array(entries, (len(points), space.size))


def ray_rows(space: Space, starts: Array, ends: Array, component: Component) -> Any:
    """The state's integral along straight rays, by Gauss quadrature from cell to cell."""
    V = scalar_part(space, component)[0].function_space
    cells, element = own_cells(V.mesh), V.element.basix_element
    if starts.shape[1] != V.mesh.geometry.dim:
        raise InputError(f"the ends of rays need {V.mesh.geometry.dim} coordinates, like the mesh")
    degree = element.embedded_superdegree * V.mesh.topology.dim
    nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    mine = [
        cells.crossings(a, b) if len(cells) else np.zeros(0)
        for a, b in zip(starts, ends, strict=True)
    ]
    rays = np.arange(len(mine)).repeat([len(own) for own in mine])
    crossings = gather_rows(V.mesh.comm, np.column_stack([rays, np.concatenate(mine)]), True)
    rays, crossings = crossings[np.argsort(crossings[:, 0], kind="stable")].T
    of_each = np.split(crossings, np.searchsorted(rays, np.arange(1, len(mine))))
    points, lengths = [], []
    for start, end, found in zip(starts, ends, of_each, strict=True):
        breaks = np.unique(np.concatenate([[0.0, 1.0], found]).round(12))
        halves = np.diff(breaks)[:, None] / 2
        fractions = (breaks[:-1, None] + halves * (1 + nodes)).reshape(-1, 1)
        points.append(start + fractions * (end - start))
        lengths.append((halves * weights).ravel() * np.linalg.norm(end - start))
    edges = np.cumsum([0, *map(len, lengths)])
    quadrature = sparse.csr_array((np.concatenate(lengths), np.arange(edges[-1]), edges))
    return quadrature @ point_rows(space, np.vstack(points), component, None)


def own_entries(space: Space, vectors: Array) -> Any:
    """Rows from this rank's entries of dense vectors, one a row."""
    own = sparse.coo_array(vectors)
    return sparse.csr_array(
        (own.data, (own.row, own.col + space.start)), (len(vectors), space.size)
    )
