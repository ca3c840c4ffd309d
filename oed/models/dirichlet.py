"""Dirichlet conditions, whose values may depend on the time and on the unknown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as meshes

from oed.arrays import Array
from oed.errors import InputError, at
from oed.fem.entities import boundary_facets, entity_nodes, entity_vertices, vertex_nodes
from oed.fem.interpolation import Interpolant, checked, subspace
from oed.fem.spaces import FieldSpace
from oed.fem.unknowns import Inputs, call
from oed.linalg.matrices import Matrix
from oed.progress import log

Condition = Callable[[Array], Array]
Entities = Mapping[int, Array]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Fixes the state on a part of the mesh. Where conditions overlap, the later one holds.

    Attributes:
        where: "boundary"; facet indices; a dictionary from dimensions to indices of entities; or
            a condition on coordinates x of the shape (3, points), or a list of such alternatives.
        value: a number, a list or a UFL expression; or a function with parameters named `m`,
            `t` or both that gives one.
        component: the subspace that is fixed, for a vector or mixed state.
        inside: whether a condition also fixes the nodes inside the mesh. By default one that
            describes a line or a point, as x == 0.5 does, holds along all of it, and one that
            describes a region, as x < 0.5 does, holds on the region's part of the boundary.
    """

    where: Any = "boundary"
    value: Any = 0.0
    component: int | tuple[int, ...] | None = None
    inside: bool | None = None


def resolve(value: Any, **names: Any) -> Any:
    """The expression behind a value that may be a function of `m` and `t`."""
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        return call(value, **names)
    return value


def _anywhere(mesh: Any, found: Any) -> bool:
    return bool(mesh.comm.allreduce(int(np.any(found))))


def _shared(mesh: Any, marked: Array) -> Array:
    """The vertices that any rank has marked."""
    marks = la.vector(mesh.topology.index_map(0))
    marks.array[:] = marked
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def _holds(condition: Condition, points: Array) -> Array:
    return np.broadcast_to(np.asarray(condition(points.T), bool), len(points))


def _between(mesh: Any, vertices: Array, dimension: int) -> Array:
    """The entities of this dimension whose vertices are all marked."""
    return np.flatnonzero(vertices[entity_vertices(mesh, dimension)].all(axis=1))


def _spanned(mesh: Any, vertices: Array) -> Entities:
    return {d: _between(mesh, vertices, d) for d in range(mesh.topology.dim + 1)}


def _inner_lines(mesh: Any, condition: Condition) -> Entities:
    """The lines and points inside the mesh at which a condition holds, though not beside them."""
    top, points = mesh.topology.dim, mesh.geometry.x[vertex_nodes(mesh)]
    holds, outer = _holds(condition, points), np.zeros(len(points), bool)
    outer[entity_vertices(mesh, top - 1)[boundary_facets(mesh)]] = True
    corners = entity_vertices(mesh, top)
    cell, corner = np.nonzero(holds[corners])
    vertex = corners[cell, corner]
    edges = points[corners[cell]] - points[vertex, None]
    inwards = 0.01 * edges.mean(axis=1)
    # A line may run through a cell's centre too, but only a region holds in a second direction.
    skew = np.exp(edges @ [0.7, 0.3, 0.5] / np.abs(edges).max(axis=(1, 2), initial=0)[:, None])
    aslant = 0.01 * np.einsum("ck,ckd->cd", skew / skew.sum(axis=1, keepdims=True), edges)
    within = _holds(condition, points[vertex] + inwards) & _holds(
        condition, points[vertex] + aslant
    )
    beside = np.bincount(vertex, within, len(points)) > 0
    thin = holds & ~_shared(mesh, beside)
    facets = _between(mesh, thin, top - 1)  # before the edges, which are slow to make in 3D
    if top > 1 and not (
        _anywhere(mesh, len(facets)) or _anywhere(mesh, len(_between(mesh, thin, 1)))
    ):
        lone, reach = points[vertex[thin[vertex]]], np.linalg.norm(inwards[thin[vertex]], axis=1)
        axes = [np.outer(reach, axis) for axis in np.eye(3)[: mesh.geometry.dim]]
        for other in np.unique(np.vstack(mesh.comm.allgather(lone)), axis=0)[:2]:
            distance = np.linalg.norm(other - lone, axis=1)  # a slanted line leads to the others
            axes.append((other - lone) * (reach / np.maximum(distance, reach))[:, None])
        goes_on = [
            _holds(condition, lone + a)
            & _holds(condition, lone - a)
            & (abs(a).sum(axis=1) > reach / 2)
            for a in axes
        ]
        if top == mesh.geometry.dim and _anywhere(mesh, goes_on):
            log.warning(
                "a Dirichlet condition describes a line that no edges of the mesh follow, so only "
                "single nodes on it are fixed; mesh the line, or set inside = true or false"
            )
    on_boundary = np.isin(facets, boundary_facets(mesh))
    inner_facets = mesh.topology.index_map(top - 1).size_local > facets[~on_boundary]
    if not _anywhere(mesh, (thin & ~_shared(mesh, outer)).any() or inner_facets.any()):
        return {}
    if top > 1 and _anywhere(mesh, on_boundary):
        log.warning(
            "a Dirichlet condition holds on a part of the boundary and also inside the mesh, and "
            "only the boundary is fixed; set inside = true to fix both, or false to keep this"
        )
        return {}
    return _spanned(mesh, thin)


def _entities(mesh: Any, condition: Dirichlet) -> list[Entities]:
    where, top = condition.where, mesh.topology.dim
    if isinstance(where, str):
        if where != "boundary":
            raise InputError('where must be "boundary", facet indices or a condition on x')
        return [{top - 1: boundary_facets(mesh)}]
    if isinstance(where, Mapping):
        return [where]
    tests = [where] if callable(where) else list(where)
    if not tests or not callable(tests[0]):
        return [{top - 1: np.asarray(where)}]

    def any_test(x: Array) -> Array:
        return np.any([_holds(test, x.T) for test in tests], axis=0)

    if condition.inside:
        return [_spanned(mesh, any_test(mesh.geometry.x[entity_nodes(mesh, 0)[:, 0]].T))]
    mesh.topology.create_connectivity(top - 1, top)
    outer = {d: meshes.locate_entities_boundary(mesh, d, any_test) for d in {0, top - 1}}
    return [outer, *(_inner_lines(mesh, test) for test in tests if condition.inside is None)]


def _fixed(space: FieldSpace, condition: Dirichlet) -> Array:
    """Which of this rank's entries and ghosts the condition fixes."""
    whole, mesh = space.function_space, space.function_space.mesh
    target = whole if condition.component is None else subspace(whole, condition.component)
    marks = la.vector(whole.dofmap.index_map, whole.dofmap.index_map_bs)
    for entities in _entities(mesh, condition):
        for dimension, indices in sorted(entities.items()):
            mesh.topology.create_connectivity(dimension, mesh.topology.dim)
            dofs = fem.locate_dofs_topological(target, dimension, np.asarray(indices, np.int32))
            marks.array.reshape(-1, target.dofmap.bs)[dofs] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    if not _anywhere(mesh, marks.array):
        raise InputError(
            "where picks no node on the boundary; allow for rounding, as in x < 1e-9, or set "
            "inside = true for a region inside the mesh"
        )
    return marks.array > 0


class Constraints:
    """The entries of the state that are `fixed`, and their values."""

    def __init__(
        self, space: FieldSpace, conditions: Sequence[Dirichlet], inputs: Inputs | None = None
    ) -> None:
        self.space, self.inputs = space, inputs
        self.pieces: list[tuple[Array, Interpolant]] = []
        names = {} if inputs is None else {"m": inputs.m, "t": inputs.t}
        taken = np.zeros(len(space.with_ghosts), dtype=bool)
        for number, condition in reversed(list(enumerate(conditions, 1))):
            with at(f"dirichlet condition {number}"):
                mask, value = _fixed(space, condition), resolve(condition.value, **names)
                self.pieces.append(
                    (mask & ~taken, Interpolant(space, value, inputs, condition.component))
                )
            taken |= mask
        self.fixed = taken[: space.local]

    def impose(self, state: Array) -> Array:
        for mask, interpolant in self.pieces:
            state = np.where(mask[: len(state)], interpolant.values(), state)
        return checked("a Dirichlet or initial value", self.space, state)

    def slope(self) -> Matrix | None:
        """The derivative of the fixed values with respect to the unknown."""
        slopes = [value.slopes(mask) for mask, value in self.pieces if value.derivatives]
        if self.inputs is None or not slopes:
            return None
        return Matrix.from_entries(sum(slopes[1:], slopes[0]), self.space, self.inputs.space)

    def eliminate(self, matrix: Matrix) -> Matrix:
        """Make the fixed rows and columns those of the identity."""
        if self.space.comm.allreduce(int(self.fixed.any())):
            rows = (self.space.start + np.flatnonzero(self.fixed)).astype(matrix.index_type)
            matrix.mat.zeroRowsColumns(rows, 1.0)
        return matrix
