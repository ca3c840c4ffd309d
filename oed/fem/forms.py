"""Forms that are ready to assemble, point sources included."""

import itertools
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from oed.arrays import Array, finite
from oed.errors import InputError
from oed.fem.compiling import compile_form
from oed.fem.interpolation import field_space
from oed.fem.pointwise import AtPoints, Points
from oed.fem.rewriting import derivative, in_real_arithmetic, involves, nodes, rewritten
from oed.linalg.matrices import Matrix


def delta(mesh: Any, point: ArrayLike) -> Any:
    """A point source. Under `dx`, the rest of its term is taken at the point.

    So `rate * delta(mesh, p) * v * dx` is `rate * v(p)`, exactly and on any mesh.

    Args:
        mesh: the DOLFINx mesh.
        point: (dimension,), in the mesh.

    Returns:
        A UFL expression for use in a residual or in a goal's integral.
    """
    position = finite("the point of delta", point).reshape(1, -1)
    element = basix.ufl.element("P", mesh.basix_cell(), 1)  # of degree 0, its gradient would vanish
    marker = ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))
    marker.source = position, Points.at(mesh, position, ["the point of delta"])
    return marker


def deltas_in(expression: Any) -> list[Any]:
    """Each once."""
    found = nodes(expression, ufl.Coefficient)
    return list({id(node): node for node in found if hasattr(node, "source")}.values())


def deltas_as(expression: Any, value: float) -> Any:
    """The expression with a number in place of each point source."""
    if not deltas_in(expression):
        return expression
    return rewritten(expression, lambda n, _: ufl.as_ufl(value) if hasattr(n, "source") else None)


def check_deltas(form: ufl.Form) -> None:
    """Refuse a use of delta that has no meaning."""
    for integral in form.integrals():
        integrand = integral.integrand()
        if not (markers := deltas_in(integrand)):
            continue
        if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
            raise InputError("delta belongs under a plain dx, with no tag; move its term there")
        inside = nodes(integrand, ufl.classes.Grad, ufl.classes.Condition)
        slopes = (derivative(integrand, marker, ufl.as_ufl(1.0)) for marker in markers)
        if any(involves(part, *markers) for part in itertools.chain(inside, slopes)):
            raise InputError("delta must be a plain factor of its term, as in rate*delta(1, 2)*v")


class Form:
    """A UFL form with no, one or two arguments. Its coefficients may change between assemblies."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form = in_real_arithmetic(form)
        self._spaces = [field_space(argument.ufl_function_space()) for argument in form.arguments()]
        smooth = deltas_as(form, 0.0)
        self._compiled = None if smooth.empty() else compile_form(smooth)
        self._sources = [
            (marker.source[1], AtPoints(term))
            for integral in form.integrals()
            for marker in deltas_in(integral.integrand())
            if (term := derivative(integral.integrand(), marker, ufl.as_ufl(1.0))) is not None
        ]

    def scalar(self) -> float:
        """This rank's share of the value."""
        smooth = 0.0 if self._compiled is None else fem.assemble_scalar(self._compiled)
        return float(smooth + sum(term(points).sum() for points, term in self._sources))

    def vector(self) -> Array:
        """This rank's entries."""
        (space,) = self._spaces
        if self._compiled is None:
            dofmap = space.function_space.dofmap
            result = la.vector(dofmap.index_map, dofmap.index_map_bs)
        else:
            result = fem.assemble_vector(self._compiled)
        for points, term in self._sources:
            np.add.at(result.array, points.dofs(space.function_space), term(points)[:, :, 0])
        result.scatter_reverse(la.InsertMode.add)
        return result.array[: space.local].copy()

    def matrix(self, into: Matrix | None = None) -> Matrix:
        """A new matrix, or new values in an earlier result."""
        if self._compiled is not None:
            matrix = Matrix.assemble(self._compiled, into)
        elif into is None:
            rows, columns = self._spaces
            matrix = Matrix.from_entries(sparse.csr_array((rows.size, columns.size)), rows, columns)
        else:
            (matrix := into).mat.zeroEntries()
        if not self._sources:
            return matrix
        matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for points, term in self._sources:
            numbers = [
                space.with_ghosts[points.dofs(space.function_space)].astype(Matrix.index_type)
                for space in self._spaces
            ]
            for *places, block in zip(*numbers, term(points), strict=True):
                matrix.mat.setValues(*places, np.ascontiguousarray(block), addv=True)
        matrix.mat.assemble()
        return matrix

    def equals(self, other: "Form") -> bool:
        """Whether both now assemble to the same."""
        if self._form.signature() != other._form.signature():
            return False

        def values(form: ufl.Form) -> list[Array]:
            terminals = [*form.constants(), *form.coefficients()]
            return [_held_by(t) for t in terminals]

        same = all(map(np.array_equal, values(self._form), values(other._form)))
        return not self._spaces[0].comm.allreduce(int(not same))


def _held_by(terminal: Any) -> Array:
    if hasattr(terminal, "source"):
        return terminal.source[0]
    return terminal.value if isinstance(terminal, ufl.Constant) else terminal.x.array
