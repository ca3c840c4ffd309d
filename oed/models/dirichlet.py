"""Dirichlet conditions, whose values may depend on the time and on the unknown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as meshes
from scipy import sparse

from oed.arrays import Array
from oed.errors import InputError, at
from oed.fem.interpolation import Interpolant, checked, subspace
from oed.fem.points import boundary_facets
from oed.fem.spaces import FieldSpace
from oed.fem.unknowns import Unknown, call
from oed.linalg.matrices import Matrix


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Fixes the state on a part of the boundary. Where conditions overlap, the later one holds.

    Attributes:
        where: "boundary", facet indices, or a condition on coordinates x as in DOLFINx.
        value: a number, a list or a UFL expression; or a function with parameters named `m`,
            `t` or both that gives one.
        component: the subspace that is fixed, for a vector or mixed state.
    """

    where: Any = "boundary"
    value: Any = 0.0
    component: int | tuple[int, ...] | None = None


def resolve(value: Any, unknown: Unknown | None, time: Any) -> Any:
    """The expression behind a value that may be a function of `m` and `t`."""
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        return call(value, **({} if unknown is None else {"m": unknown.symbol, "t": time}))
    return value


def _fixed(space: FieldSpace, condition: Dirichlet) -> Array:
    """Which of this rank's entries and ghosts the condition fixes."""
    function_space, where = space.function_space, condition.where
    mesh, top = function_space.mesh, function_space.mesh.topology.dim
    entities = {top - 1: boundary_facets(mesh)}
    if callable(where):
        entities = {d: meshes.locate_entities_boundary(mesh, d, where) for d in {0, top - 1}}
    elif not isinstance(where, str):
        entities = {top - 1: np.asarray(where, dtype=np.int32)}
    elif where != "boundary":
        raise InputError('where must be "boundary", facet indices or a condition on x')
    target = (
        function_space
        if condition.component is None
        else subspace(function_space, condition.component)
    )
    marks = la.vector(function_space.dofmap.index_map, function_space.dofmap.index_map_bs)
    for dimension, indices in sorted(entities.items()):
        mesh.topology.create_connectivity(dimension, top)
        dofs = fem.locate_dofs_topological(target, dimension, indices)
        marks.array.reshape(-1, target.dofmap.bs)[dofs] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    if not space.comm.allreduce(int(marks.array.any())):
        raise InputError("where picks no node on the boundary; allow for rounding, as in x < 1e-9")
    return marks.array > 0


class Constraints:
    """The entries of the state that are `fixed`, and their values."""

    def __init__(
        self,
        space: FieldSpace,
        conditions: Sequence[Dirichlet],
        unknown: Unknown | None = None,
        time: Any = None,
    ) -> None:
        self.space, self.unknown = space, unknown
        self.pieces: list[tuple[Array, Interpolant]] = []
        taken = np.zeros(len(space.with_ghosts), dtype=bool)
        for number, condition in reversed(list(enumerate(conditions, 1))):
            with at(f"dirichlet condition {number}"):
                mask, value = _fixed(space, condition), resolve(condition.value, unknown, time)
                self.pieces.append(
                    (mask & ~taken, Interpolant(space, value, unknown, condition.component))
                )
            taken |= mask
        self.fixed = taken[: space.local]

    def impose(self, state: Array) -> Array:
        for mask, interpolant in self.pieces:
            state = np.where(mask[: len(state)], interpolant.values(), state)
        return checked("a Dirichlet or initial value", self.space, state)

    def slope(self) -> Matrix | None:
        """The derivative of the fixed values with respect to the unknown."""
        moving = [piece for piece in self.pieces if piece[1].has_slope]
        if self.unknown is None or not moving:
            return None
        entries = 0
        for mask, interpolant in moving:
            rows = np.zeros(self.space.size)
            rows[self.space.with_ghosts[mask]] = 1.0
            entries = entries + sparse.diags_array(rows) @ interpolant.slopes()
        return Matrix.from_entries(entries, self.space, self.unknown.space)

    def eliminate(self, matrix: Matrix) -> Matrix:
        """Make the fixed rows and columns those of the identity."""
        if self.space.comm.allreduce(int(self.fixed.any())):
            rows = (self.space.start + np.flatnonzero(self.fixed)).astype(matrix.index_type)
            matrix.mat.zeroRowsColumns(rows, 1.0)
        return matrix
