"""Values at the nodes of a space, and their derivatives with respect to the unknown."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from scipy import sparse

from oed.arrays import Array, finite
from oed.errors import InputError
from oed.fem import compat
from oed.fem.compiling import compile_expression
from oed.fem.rewriting import in_real_arithmetic, without_overflow
from oed.fem.spaces import FieldSpace, is_nodal, parts, space_of, unroll
from oed.fem.unknowns import Inputs, Symbol, TimeSpace
from oed.linalg.space import Space


def as_expression(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return ufl.as_vector([as_expression(entry) for entry in value])
    return ufl.as_ufl(value)


def _entries(expression: Any) -> list[Any]:
    return [
        expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)
    ]


class _Part:
    """An expression on one unmixed space, whose entries are `dofs` of a larger one."""

    def __init__(self, space: Any, dofs: Array, expression: Any, inputs: Inputs | None) -> None:
        self.space, self.dofs, self.expression, self.inputs = space, dofs, expression, inputs
        mesh = space.mesh
        self.cells = np.arange(
            mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32
        )
        self.cell_dofs = unroll(space.dofmap.list[self.cells], space.dofmap.bs)
        self.slopes = {} if inputs is None else inputs.derivatives(without_overflow(expression))

    def _compiled(self, expression: Any) -> Any:
        expression = expression if self.inputs is None else self.inputs.concrete(expression)
        points = compat.interpolation_points(self.space)
        return compile_expression(in_real_arithmetic(expression), points, self.space.mesh.comm)

    @cached_property
    def _value(self) -> Any:
        return self._compiled(self.expression)

    @cached_property
    def _slopes(self) -> dict[Symbol, Any]:
        return {symbol: self._compiled(slope) for symbol, slope in self.slopes.items()}

    def _summed(self, per_cell: Array) -> Array:
        total = la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)
        total.array[:] = np.bincount(self.cell_dofs.ravel(), per_cell.ravel(), len(total.array))
        total.scatter_reverse(la.InsertMode.add)
        total.scatter_forward()
        return total.array.copy()

    @cached_property
    def _shares(self) -> Array:
        """Cells that meet at a node are averaged, so a jump there does not depend on the ranks."""
        return 1 / self._summed(np.ones(self.cell_dofs.shape))[self.cell_dofs]

    def _evaluate(self, compiled: Any, *more: int) -> Array:
        shape = (*self.cell_dofs.shape, *more)
        return (
            compiled.eval(self.space.mesh, self.cells).reshape(shape)
            if shape[0]
            else np.zeros(shape)
        )

    def values(self) -> Array:
        entries = _entries(self.expression)
        if not is_nodal(self.space):
            function = fem.Function(self.space)
            function.interpolate(self._value)
            function.x.scatter_forward()
            return function.x.array
        if all(isinstance(entry, ufl.classes.ScalarValue | ufl.classes.Zero) for entry in entries):
            return np.tile([float(entry) for entry in entries], len(self.dofs) // len(entries))
        return self._summed(self._evaluate(self._value) * self._shares)

    def entries(self, symbol: Symbol) -> tuple[Array, Array, Array]:
        """Of a derivative: rows (in the larger space on this rank), PETSc's columns, values."""
        compiled = self._slopes[symbol]
        if not is_nodal(self.space):
            raise InputError("an initial or boundary value with m in it needs Lagrange elements")
        if symbol.is_field:
            dofmap = symbol.space.function_space.dofmap
            columns = symbol.columns[unroll(dofmap.list[self.cells], dofmap.bs)][:, None]
            values = self._evaluate(compiled, columns.shape[2])
        else:
            values, columns = symbol.along_each(lambda: self._evaluate(compiled))
        kept = np.abs(values) > 1e-15 * np.abs(values).max(axis=2, keepdims=True)
        kept |= ~np.isfinite(values)  # for the caller to refuse, if it uses these rows
        rows, columns = np.broadcast_arrays(self.dofs[self.cell_dofs][..., None], columns)
        return rows[kept], columns[kept], (values * self._shares[..., None])[kept]


class Interpolant:
    """A number, a list or a UFL expression, interpolated in a space or one `component` of it."""

    def __init__(
        self,
        space: FieldSpace,
        value: Any,
        inputs: Inputs | None = None,
        component: int | tuple[int, ...] | None = None,
    ) -> None:
        self.space, self.inputs, self.expression = space, inputs, as_expression(value)
        self.target, self.dofs = space.function_space, np.arange(len(space.with_ghosts))
        if component is not None:
            self.target, self.dofs = compat.collapse(subspace(space.function_space, component))
        entries, pieces = _entries(self.expression), list(parts(self.target))
        size = pieces[-1][2].stop
        if len(entries) not in (1, size):
            raise InputError(f"the value has {len(entries)} components, but {size} are needed")
        entries = entries * (size // len(entries))
        self._parts = []
        for part, dofs, components in pieces:
            own = np.empty(len(components), dtype=object)
            for place, index in enumerate(components):
                own[place] = entries[index]
            shaped = (
                ufl.as_tensor(own.reshape(part.value_shape).tolist())
                if part.value_shape
                else own[0]
            )
            self._parts.append(_Part(part, self.dofs[dofs], shaped, inputs))

    @property
    def derivatives(self) -> list[Any]:
        """The UFL derivatives by the unknowns."""
        return [slope for part in self._parts for slope in part.slopes.values()]

    def values(self) -> Array:
        result = np.zeros(len(self.space.with_ghosts))
        for part in self._parts:
            result[part.dofs] = part.values()
        return result[: self.space.local]

    def slopes(self, rows: Array | None = None) -> Any:
        """This rank's share of the derivative, as a SciPy matrix with PETSc's numbers.

        `rows` marks the entries of this rank and its ghosts that count; by default all do.
        """
        assert self.inputs is not None
        total = sparse.csr_array((self.space.size, self.inputs.space.size))
        for part in self._parts:
            for symbol in part.slopes:
                own, columns, values = part.entries(symbol)
                kept = slice(None) if rows is None else rows[own]
                places = self.space.with_ghosts[own[kept]], columns[kept]
                total += sparse.csr_array((values[kept], places), total.shape)
        finite_derivative("an initial or boundary value", self.space.comm, total.data)
        return total


def subspace(function_space: Any, component: int | tuple[int, ...]) -> Any:
    for index in np.atleast_1d(component):
        if not 0 <= index < function_space.num_sub_spaces:
            raise InputError(f"the state has no component {component}; count from 0")
        function_space = function_space.sub(int(index))
    return function_space


def nodal_values(name: str, space: Space, value: Any) -> Array:
    """This rank's entries of a number, an array in canonical order, a UFL expression, or a
    function of the coordinates x, which has the shape (dimension, points)."""
    if isinstance(space, FieldSpace) and isinstance(value, ufl.core.expr.Expr):
        values = Interpolant(space, value).values()
    elif isinstance(space, TimeSpace) and callable(value):
        values = np.broadcast_to(value(space.coordinates.T), (1, space.local))[0].astype(float)
    elif isinstance(space, FieldSpace) and callable(value):
        width = space.function_space.dofmap.index_map_bs
        points = space.coordinates[::width]
        values = np.broadcast_to(value(points.T), (width, len(points))).T.ravel().astype(float)
    else:
        array = finite(name, value)
        if array.shape not in ((), (space.size,)):
            raise InputError(f"{name} must have {space.size} entries, not {array.size}")
        return array[space.ids] if array.ndim else np.full(space.local, array)
    return checked(name, space, values)


def checked(name: str, space: Space, values: Array) -> Array:
    if not space.comm.allreduce(np.isfinite(values).all(), MPI.LAND):
        raise InputError(f"{name} is NaN or infinite at some nodes; check for division by zero")
    return values


def finite_derivative(name: str, comm: MPI.Comm, values: Any) -> None:
    """Refuse a derivative by the unknown or the state that does not exist."""
    if not comm.allreduce(np.isfinite(values).all(), MPI.LAND):
        raise InputError(
            f"the derivative of {name} is infinite or undefined at the point of linearisation, as "
            "that of sqrt(m) is at 0; move the unknown's value away from there, or smooth the "
            "expression, as in sqrt(m**2 + 1e-6)"
        )


def function_of(space: Space, values: Array) -> Any:
    """A DOLFINx function with these entries."""
    function = fem.Function(space.function_space)
    function.x.array[: space.local] = values
    function.x.scatter_forward()
    return function


def lagrange(mesh: Any, degree: int, width: int = 1) -> Any:
    """A function space of `width` components; of degree 0, constant on each cell."""
    shape = (width,) if width > 1 else ()
    return fem.functionspace(mesh, ("Lagrange" if degree else "DG", degree, shape))


def cell_sizes(mesh: Any) -> Any:
    """The diameter of each cell's vertices, as a function. UFL has none for a curved cell."""
    sizes = fem.Function(lagrange(mesh, 0))
    sizes.x.array[:] = mesh.h(mesh.topology.dim, np.arange(len(sizes.x.array), dtype=np.int32))
    sizes.of_mesh = True
    return sizes


def field_space(function_space: Any) -> FieldSpace:
    if not hasattr(function_space, "dofmap"):
        raise InputError("this needs a DOLFINx function space")
    space = space_of(function_space, function_space.mesh.comm)
    assert isinstance(space, FieldSpace)
    return space
