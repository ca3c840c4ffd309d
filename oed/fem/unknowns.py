"""The unknown m as forms see it, and derivatives with respect to it."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from oed.arrays import Array
from oed.errors import InputError
from oed.fem.compiling import compile_form
from oed.fem.spaces import FieldSpace
from oed.linalg.matrices import Matrix
from oed.linalg.space import Space


def call(function: Callable[..., Any], *arguments: Any, **offered: Any) -> Any:
    """Call with `arguments`, and with those `offered` that the function has a parameter for."""
    signature = inspect.signature(function)
    wanted = {name: value for name, value in offered.items() if name in signature.parameters}
    try:
        signature.bind(*arguments, **wanted)
    except TypeError:
        raise InputError(
            f"a function with parameters {signature} cannot be used here; it is given "
            f"{len(arguments)} by position and, if it names them, {', '.join(offered) or 'no more'}"
        ) from None
    return function(*arguments, **wanted)


def involves(expression: Any, *terminals: Any) -> bool:
    if expression is None:
        return False
    found = extract_type(expression, ufl.Coefficient) | extract_type(expression, ufl.Constant)
    return any(item is terminal for item in found for terminal in terminals)


def derivative(expression: Any, variable: Any, direction: Any) -> Any:
    """The derivative of a form or an expression; None where it vanishes."""
    if not involves(expression, variable):
        return None
    result = expand_derivatives(ufl.derivative(expression, variable, direction))
    vanishes = (
        result.empty() if isinstance(result, ufl.Form) else isinstance(result, ufl.classes.Zero)
    )
    return None if vanishes else result


def switches_on(expression: Any, *terminals: Any) -> bool:
    """Whether a condition looks at these: a nonlinearity that leaves no trace in derivatives."""
    return any(
        involves(test, *terminals) for test in extract_type(expression, ufl.classes.Condition)
    )


def assign(function: Any, values: Array) -> None:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def assemble_vector(form: Any) -> Array:
    """This rank's entries of a compiled linear form."""
    result = fem.assemble_vector(form)
    result.scatter_reverse(la.InsertMode.add)
    return result.array[: result.index_map.size_local * result.block_size].copy()


class Unknown:
    """A field or a vector of numbers. Forms are written with `symbol`."""

    def __init__(self, space: Space, mesh: Any) -> None:
        self.space, self.is_field = space, isinstance(space, FieldSpace)
        if self.is_field:
            self.symbol = fem.Function(space.function_space, name="m")
            return
        # UFL differentiates only by coefficients, so one stands in for the constant until then.
        import basix.ufl

        element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(space.size,))
        self.symbol = ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self._value, self._direction = (fem.Constant(mesh, np.zeros(space.size)) for _ in range(2))

    def assign(self, values: Array) -> None:
        if self.is_field:
            assign(self.symbol, values)
        else:
            self._value.value[:] = self.space.gather(values)

    def concrete(self, expression: Any) -> Any:
        """Ready to compile."""
        return expression if self.is_field else ufl.replace(expression, {self.symbol: self._value})

    def derivative(self, expression: Any) -> Any:
        """With one more argument for a field; for a vector, along the `directions` in turn."""
        if not self.is_field:
            return derivative(expression, self.symbol, self._direction)
        number = len(expression.arguments()) if isinstance(expression, ufl.Form) else 0
        return derivative(expression, self.symbol, ufl.Argument(self.space.function_space, number))

    def along_each(self, evaluate: Callable[[], Any]) -> Array:
        """The values of a derivative along each component of a vector, on the last axis."""
        columns = []
        for unit in np.eye(self.space.size):
            self._direction.value[:] = unit
            columns.append(evaluate())
        return np.stack(columns, axis=-1)

    def assembler(self, slope: ufl.Form, rows: Space) -> Callable[[], Matrix]:
        """Assembles `slope`, the derivative of a linear form on `rows`."""
        compiled = compile_form(self.concrete(slope))
        if self.is_field:
            return lambda: Matrix.assemble(compiled)

        def assemble() -> Matrix:
            own = sparse.coo_array(self.along_each(lambda: assemble_vector(compiled)))
            shape = rows.size, self.space.size
            entries = sparse.coo_array((own.data, (own.row + rows.start, own.col)), shape)
            return Matrix.from_entries(entries, rows, self.space)

        return assemble
