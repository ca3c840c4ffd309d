"""The unknowns and the time as forms see them, and derivatives with respect to the unknowns."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

from oed import limits
from oed.arrays import Array, finite
from oed.errors import InputError, at
from oed.fem.rewriting import derivative, involves, with_exact_times
from oed.fem.spaces import FieldSpace, space_of
from oed.linalg.space import Space


def call(function: Callable[..., Any], *arguments: Any, **offered: Any) -> Any:
    """Call with those `offered` that the function has a parameter for, and with `arguments`."""
    signature, left = inspect.signature(function), list(arguments)
    in_order, by_name = [], {}
    for name, parameter in signature.parameters.items():
        if name in offered and left and parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            in_order.append(offered[name])
        elif name in offered:
            by_name[name] = offered[name]
        elif left:
            taken = len(left) if parameter.kind == parameter.VAR_POSITIONAL else 1
            in_order, left = in_order + left[:taken], left[taken:]
    try:
        signature.bind(*in_order, *left, **by_name)
    except TypeError:
        raise InputError(
            f"a function with parameters {signature} cannot be used here; it is given "
            f"{len(arguments)} by position and, if it names them, {', '.join(offered) or 'no more'}"
        ) from None
    return function(*in_order, **by_name)


def assign(function: Any, values: Array) -> None:
    """Give a DOLFINx function this rank's entries."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def assemble_vector(form: Any) -> Array:
    """This rank's entries of a compiled linear form."""
    result = fem.assemble_vector(form)
    result.scatter_reverse(la.InsertMode.add)
    return result.array[: result.index_map.size_local * result.block_size].copy()


def stand_in(mesh: Any, shape: tuple[int, ...]) -> Any:
    """UFL differentiates only by coefficients, so one stands in for a constant until then."""
    element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=shape)
    return ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))


@dataclass(frozen=True, eq=False)
class Knots:
    """An unknown function of time: linear between the knots, and constant beyond them.

    Attributes:
        times: (k,), rising. The unknown's entries are its values at these times.
    """

    times: ArrayLike


class TimeSpace(Space):
    """The values of a function of time at its knots."""

    def __init__(self, comm: MPI.Comm, knots: Knots) -> None:
        self.times = finite("knots", knots.times).reshape(-1)
        limits.at_most("knots", len(self.times), limits.KNOTS, "use fewer")
        if not len(self.times) or (np.diff(self.times) <= 0).any():
            raise InputError("knots must be a list of rising times; sort it, and list each once")
        super().__init__(comm, len(self.times))
        self.coordinates = self.times[self.ids, None]

    def weights(self, time: float) -> Array:
        """How much each entry counts at this time."""
        place = np.interp(time, self.times, np.arange(self.size))
        return np.maximum(1 - np.abs(np.arange(self.size) - place), 0)


class Unknowns:
    """Named unknowns, stacked in one `space`. A single one may have the empty name.

    Each is described by a function space, the length of a vector, `float` or `Knots`.
    """

    def __init__(self, description: Any, comm: MPI.Comm) -> None:
        named = description if isinstance(description, Mapping) else {"": description}
        if not named:
            raise InputError("there are no unknowns; give at least one")
        self.scalars = {name for name, each in named.items() if each is float}
        self.spaces: dict[str, Space] = {}
        for name, each in named.items():
            with at(name or "unknown"):
                self.spaces[name] = _space(each, comm)
        spaces = list(self.spaces.values())
        self.space = spaces[0] if len(spaces) == 1 else Space.stack(spaces)
        self.own, self.entries = (
            dict(zip(named, _slices([getattr(space, count) for space in spaces]), strict=True))
            for count in ("local", "size")
        )

    @classmethod
    def of(cls, description: Any, comm: MPI.Comm) -> "Unknowns":
        return description if isinstance(description, cls) else cls(description, comm)

    def numbers(self, name: str, own_numbers: Array) -> Array:
        """PETSc's numbers in the stacked space, from those in one unknown's own space."""
        if len(self.spaces) == 1:
            return own_numbers
        firsts = self.spaces[name].start, self.space.start + self.own[name].start
        starts, stacked = np.transpose(self.space.comm.allgather(firsts))
        owners = np.searchsorted(starts, own_numbers, side="right") - 1
        return own_numbers + (stacked - starts)[owners]


def _space(description: Any, comm: MPI.Comm) -> Space:
    if isinstance(description, Space):
        return description
    if isinstance(description, Knots):
        return TimeSpace(comm, description)
    return space_of(1 if description is float else description, comm)


def _slices(sizes: list[int]) -> list[slice]:
    return [
        slice(int(end) - size, int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]


class Symbol:
    """One unknown in forms. They are written with `value`, and differentiated by `terminal`.

    Attributes:
        columns: PETSc's number in the stacked space, for a field's entries on this rank and its
            ghosts, or for all entries of any other unknown.
    """

    def __init__(self, unknowns: Unknowns, name: str, mesh: Any) -> None:
        self.space = space = unknowns.spaces[name]
        self.is_field, self._whole = isinstance(space, FieldSpace), np.zeros(0)
        if isinstance(space, FieldSpace):
            self.value = self.terminal = fem.Function(space.function_space, name=name or "m")
            self.columns = unknowns.numbers(name, space.with_ghosts)
            return
        self.columns = unknowns.numbers(name, np.arange(space.size))
        # A function of time has a value at the end of a step, and one in its middle.
        timed = isinstance(space, TimeSpace)
        self._whole, width = np.zeros(space.size), 2 if timed else space.size
        self._weights = sparse.eye_array(width, space.size, format="csr")
        self.terminal = stand_in(mesh, (width,))
        self.value = self.terminal[0] if timed or name in unknowns.scalars else self.terminal
        self.constant, self._direction = (fem.Constant(mesh, np.zeros(width)) for _ in range(2))

    def assign(self, values: Array) -> None:
        if self.is_field:
            assign(self.terminal, values)
        else:
            self._whole = self.space.gather(values)
            self.constant.value[:] = self._weights @ self._whole

    def move_to(self, *times: float) -> None:
        if isinstance(self.space, TimeSpace):
            self._weights = sparse.csr_array(np.array([self.space.weights(t) for t in times]))
            self.constant.value[:] = self._weights @ self._whole

    def derivative(self, expression: Any) -> Any:
        """With one more argument for a field; else along the direction of `along_each`."""
        if not self.is_field:
            return derivative(expression, self.terminal, self._direction)
        number = len(expression.arguments()) if isinstance(expression, ufl.Form) else 0
        return derivative(
            expression, self.terminal, ufl.Argument(self.space.function_space, number)
        )

    def along_each(self, evaluate: Callable[[], Any]) -> tuple[Array, Array]:
        """A derivative along each entry that now counts, on the last axis; and their `columns`."""
        slopes, counting = [], np.unique(self._weights.indices)
        for place in range(len(self._direction.value)):
            self._direction.value[:] = np.arange(len(self._direction.value)) == place
            slopes.append(evaluate())
        stacked = np.stack(slopes, axis=-1)
        if isinstance(self.space, TimeSpace):
            stacked = stacked @ self._weights[:, counting].toarray()
        return stacked, self.columns[counting]


class Inputs:
    """What forms depend on beside the state: the unknowns `m`, and the time `t`.

    Attributes:
        m: the one unknown, or a dictionary of the named ones.
        variables: the terminals that hold the unknowns.
        timed: the terminals that change with the time.
    """

    def __init__(self, unknowns: Unknowns, mesh: Any) -> None:
        self.unknowns, self.space = unknowns, unknowns.space
        self.symbols = {name: Symbol(unknowns, name, mesh) for name in unknowns.spaces}
        values = {name: symbol.value for name, symbol in self.symbols.items()}
        self.m = values.get("", values)
        self.t, self._middle = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
        self.variables = [symbol.terminal for symbol in self.symbols.values()]
        self.of_time = [s.terminal for s in self.symbols.values() if isinstance(s.space, TimeSpace)]
        self.timed = [self.t, self._middle, *self.of_time]

    def assign(self, values: Array) -> None:
        for name, symbol in self.symbols.items():
            symbol.assign(values[self.unknowns.own[name]])

    def move_to(self, time: float, middle: float | None = None) -> None:
        """Set the time, and that in the middle of the step that ends then."""
        times = time, time if middle is None else middle
        self.t.value, self._middle.value = times
        for symbol in self.symbols.values():
            symbol.move_to(*times)

    def in_the_middle(self) -> dict[Any, Any]:
        """The replacements that take a form from the end of a step to its middle."""
        return {self.t: self._middle} | {f: ufl.as_vector([f[1], f[1]]) for f in self.of_time}

    def concrete(self, expression: Any) -> Any:
        """Ready to compile, and no longer to differentiate."""
        if involves(expression, self.t, self._middle):
            expression = with_exact_times(expression, self.t, self._middle)
        constants = {s.terminal: s.constant for s in self.symbols.values() if not s.is_field}
        return ufl.replace(expression, constants) if constants else expression

    def derivatives(self, expression: Any) -> dict[Symbol, Any]:
        """By each unknown on which the expression depends."""
        found = {symbol: symbol.derivative(expression) for symbol in self.symbols.values()}
        return {symbol: slope for symbol, slope in found.items() if slope is not None}
