"""What sensors and goals read at a moment: given rows, or an expression at points."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from oed.arrays import Array
from oed.errors import InputError
from oed.fem.diagnostics import Jumps, has_kinks
from oed.fem.forms import deltas_in
from oed.fem.interpolation import as_expression, field_space, finite_derivative
from oed.fem.points import Component, point_rows, state_space
from oed.fem.pointwise import AtPoints, Points
from oed.fem.rewriting import derivative, involves, switches_on, without_overflow
from oed.fem.unknowns import Inputs, assign, call
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.models.schemes import time_of
from oed.models.sweeps import Linearization, Model
from oed.observations.functionals import Functionals, Measurement, Stack


@dataclass(frozen=True, eq=False)
class Rows:
    """Linear functionals of the state, as rows in the manner of `oed.fem.points`."""

    model: Model
    matrix: Any
    component: Component = None
    width, affine, kinked, uses_unknown = 1, True, False, False

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def measure(self, rows: Array, steps: Sequence[int], experiments: Sequence[int]) -> Measurement:
        return Functionals(self.model, self.matrix[rows], steps, None, experiments)

    def and_at(self, points: Array, labels: Sequence[str]) -> "Rows":
        """With more probes, at these points."""
        extra = point_rows(self.model.state, points, self.component, labels)
        return replace(self, matrix=sparse.vstack([self.matrix, extra], format="csr"))

    def averaged(self) -> "Rows":
        mean = sparse.csr_array(np.full((1, len(self)), 1 / len(self)))
        return replace(self, matrix=mean @ self.matrix)


class _Expression:
    """What `reads` gives in one experiment, entry by entry, with its derivatives."""

    def __init__(self, model: Model, reads: Callable[..., Any], experiment: str | None) -> None:
        V = state_space(model.state).function_space
        self.model, self.u, self.inputs = model, fem.Function(V), Inputs(model.unknowns, V.mesh)
        u, inputs, variables = self.u, self.inputs, [self.u, *self.inputs.variables]
        given = as_expression(call(reads, u, m=inputs.m, t=inputs.t, experiment=experiment))
        if deltas_in(given) or not involves(given, *variables):
            raise InputError("reads must be an expression in the state or the unknown, such as u")
        entries = [given[index] if index else given for index in np.ndindex(given.ufl_shape)]
        smooth = list(map(without_overflow, entries))
        by_state = [derivative(entry, u, ufl.TestFunction(V)) for entry in smooth]
        by_unknown = list(map(inputs.derivatives, smooth))
        slopes = [*by_state, *(slope for found in by_unknown for slope in found.values())]
        self.uses_unknown, self.kinked = any(by_unknown), has_kinks(given, *variables)
        self.steady = not (
            any(involves(slope, u, *inputs.timed) for slope in slopes)
            or involves(given, *inputs.of_time)
        )
        switching = switches_on(given, *variables)
        self.affine = not (switching or any(involves(slope, *variables) for slope in slopes))
        size = ufl.inner(given, given) * ufl.dx(domain=V.mesh, degree=4)
        self.jumps = Jumps("what is read", size, variables, inputs.concrete)

        def ready(expression: Any) -> Any:
            return None if expression is None else AtPoints(inputs.concrete(expression))

        self.entries, self._by_state = list(map(ready, entries)), list(map(ready, by_state))
        self._by_unknown = [{s: ready(e) for s, e in found.items()} for found in by_unknown]

    def move_to(self, solution: Linearization, step: int) -> None:
        assign(self.u, solution.states[step])
        self.inputs.assign(solution.unknown)
        self.inputs.move_to(time_of(step, self.model.time_step))
        self.jumps.observe()

    def values(self, points: Points) -> Array:
        """(points * entries,), on every rank."""
        own = [np.bincount(points.point, e(points).ravel(), points.count) for e in self.entries]
        values = summed(points.mesh.comm, np.transpose(own).astype(float)).ravel()
        if not np.isfinite(values).all():
            raise InputError("what is read is NaN or infinite; check for division by zero")
        return values

    def slopes(self, points: Points) -> tuple[Any, ...]:
        """Rows for the derivatives by the state and by the unknown, or None for either."""
        state, width = field_space(self.u.function_space), len(self.entries)

        def rows(space: Space, entry: int, values: Array, columns: Array) -> Any:
            finite_derivative("what is read", space.comm, values)
            places = np.broadcast_arrays(points.point[:, None] * width + entry, columns)
            shape = points.count * width, space.size
            return sparse.csr_array((values.ravel(), tuple(p.ravel() for p in places)), shape)

        columns = state.with_ghosts[points.dofs(state.function_space)]
        of_state = [rows(state, k, s(points), columns) for k, s in enumerate(self._by_state) if s]
        of_unknown = []
        for entry, slopes in enumerate(self._by_unknown):
            for symbol, slope in slopes.items():
                if symbol.is_field:
                    found = slope(points), symbol.columns[points.dofs(symbol.space.function_space)]
                else:
                    found = symbol.along_each(lambda slope=slope: slope(points).ravel())  # type: ignore[misc]
                of_unknown.append(rows(self.inputs.space, entry, *found))
        return tuple(sum(m[1:], m[0]) if m else None for m in (of_state, of_unknown))


@dataclass(frozen=True, eq=False)
class Reads:
    """An expression at points. Each point has a row for each of the expression's `width` entries.

    Attributes:
        expressions: for the model itself and each of its experiments.
    """

    expressions: Sequence[_Expression]
    points: Points

    @classmethod
    def of(cls, model: Model, reads: Callable[..., Any], points: Points) -> "Reads":
        own = _Expression(model, reads, None)
        differs = "experiment" in inspect.signature(reads).parameters
        others = [_Expression(model, reads, e) if differs else own for e in model.experiments]
        if any(len(other.entries) != len(own.entries) for other in others):
            raise InputError("reads must have as many entries in every experiment")
        return cls([own, *others], points)

    @property
    def width(self) -> int:
        return len(self.expressions[0].entries)

    @property
    def affine(self) -> bool:
        return all(expression.affine for expression in self.expressions)

    @property
    def kinked(self) -> bool:
        return any(expression.kinked for expression in self.expressions)

    @property
    def uses_unknown(self) -> bool:
        return any(expression.uses_unknown for expression in self.expressions)

    def __len__(self) -> int:
        return self.points.count * self.width

    def measure(self, rows: Array, steps: Sequence[int], experiments: Sequence[int]) -> Measurement:
        return _Measured(self, rows, steps, experiments)

    def and_at(self, points: Array, labels: Sequence[str]) -> "Reads":
        """With more probes, at these points."""
        return replace(self, points=self.points.then(Points.at(self.points.mesh, points, labels)))

    def averaged(self) -> "Reads":
        own = self.points
        mean = replace(own, count=1, point=0 * own.point, share=own.share / own.count)
        return replace(self, points=mean)


class _Measured:
    """Some rows of `Reads`, in the order of `Functionals`."""

    def __init__(
        self, reads: Reads, rows: Array, steps: Sequence[int], experiments: Sequence[int]
    ) -> None:
        self.count, self.steps, self._experiments = len(rows), tuple(steps), tuple(experiments)
        self._expressions = reads.expressions
        used, place = np.unique(rows // reads.width, return_inverse=True)
        self._points, self._rows = reads.points.only(used), place * reads.width + rows % reads.width
        self.space = Space(reads.points.mesh.comm, len(rows) * len(steps) * len(experiments))

    def at(self, solution: Linearization) -> Functionals | Stack:
        expressions = {self._expressions[k] for k in self._experiments}
        shared = len(expressions) == 1 and all(expression.steady for expression in expressions)
        slots, model = list(itertools.product(self.steps, self._experiments)), solution.model
        values, parts = [], []
        for step, experiment in slots:
            expression = self._expressions[experiment]
            expression.move_to(solution.experiment(experiment), step)
            values.append(expression.values(self._points)[self._rows])
            if not shared or len(values) == 1:
                slopes = expression.slopes(self._points)
                by_state, by_unknown = (None if m is None else m[self._rows] for m in slopes)
                if by_state is None and by_unknown is None:
                    by_unknown = sparse.csr_array((self.count, model.unknown.size))
            if not shared:
                parts.append(
                    Functionals(model, by_state, [step], by_unknown, [experiment], values[-1])
                )
        if shared:
            known = np.transpose(values).ravel()
            return Functionals(model, by_state, self.steps, by_unknown, self._experiments, known)
        return Stack(parts, list(np.arange(self.space.size).reshape(self.count, -1).T))


Probes = Rows | Reads


def at_points(
    model: Model,
    points: Array,
    labels: Sequence[str],
    reads: Callable[..., Any] | None,
    component: Component,
) -> Probes:
    """What `reads` gives at the points or, without it, a scalar `component` of the state."""
    if reads is None:
        return Rows(model, point_rows(model.state, points, component, labels), component)
    if component is not None:
        raise InputError("give reads or component, not both")
    mesh = state_space(model.state).function_space.mesh
    return Reads.of(model, reads, Points.at(mesh, points, labels))
