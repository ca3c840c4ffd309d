"""Models given by a weak form. Every derivative comes from the residual, through UFL."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, positive
from oed.fem.compiling import compile_form, with_fixed_quadrature
from oed.fem.interpolation import Interpolant, field_space
from oed.fem.spaces import FieldSpace, space_of
from oed.fem.unknowns import Unknown, assign, call, derivative, involves, switches_on
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Options, Solver
from oed.models.dirichlet import Constraints, Dirichlet, resolve
from oed.models.newton import Equation
from oed.models.sweeps import Linearization, Model
from oed.progress import bar

# What changes from step to step is kept only up to so many unknowns, summed over the steps.
KEPT_MATRICES = 4_000_000
KEPT_FACTORS = 200_000
MOST_FACTORS = 16


class _WeakForm(Model):
    state: FieldSpace

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        space: Any,
        unknown: Any,
        dirichlet: Sequence[Dirichlet],
        start: Any,
        time_step: float | None,
        petsc: Options | None,
    ) -> None:
        self.state, self.time_step = field_space(space), time_step
        self.unknown = space_of(unknown, self.state.comm)
        self.m = Unknown(self.unknown, space.mesh)
        self.u, self.before = fem.Function(space, name="u"), fem.Function(space)
        self.t = fem.Constant(space.mesh, 0.0)
        u, m, trial = self.u, self.m.symbol, ufl.TrialFunction(space)
        rate = (
            () if time_step is None else ((u - self.before) / fem.Constant(space.mesh, time_step),)
        )
        form = call(residual, u, *rate, m, ufl.TestFunction(space), t=self.t)
        with at("residual"):
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
                raise InputError(
                    "it must be an integral with the test function, such as (...)*v*dx"
                )
            form = with_fixed_quadrature(form)
            jacobian = derivative(form, u, trial)
            if jacobian is None:
                raise InputError("it does not depend on the state u, so it determines none")
            lag, slope = derivative(form, self.before, trial), self.m.derivative(form)
            compiled = [compile_form(self.m.concrete(f)) for f in (form, jacobian)]
            self.lag = lag and compile_form(self.m.concrete(lag))
            self.slope = slope and self.m.assembler(slope, self.state)
        self.constraints = Constraints(self.state, dirichlet, self.m, self.t)
        self.equation = Equation(u, compiled[0], compiled[1], self.constraints, petsc)
        with at("guess" if time_step is None else "initial"):
            self.start = Interpolant(self.state, resolve(start, self.m, self.t), self.m)
        values = [value for _, value in self.constraints.pieces]
        lifted = any(value.has_slope for value in values)
        values += [self.start] * (time_step is not None)
        if slope is None and not any(value.has_slope for value in values):
            raise InputError("the model does not depend on the unknown m; use m in it")
        past = (u, self.before)
        self.linear = not (involves(jacobian, u) or switches_on(form, u))
        self.fixed_operator = not involves(jacobian, *past, self.t)
        self.shifts = self.fixed_operator and not involves(lag, *past, self.t)
        self.steady_source = not involves(slope, *past, self.t) and not (
            lifted and (not self.fixed_operator or any(v.slope_involves(self.t) for v in values))
        )
        self.needs_history = any(involves(f, *past) for f in (jacobian, lag, slope))
        self.affine = not (
            any(involves(f, *past, m) for f in (jacobian, lag, slope))
            or any(value.slope_involves(m) for value in values)
            or any(switches_on(e, *past, m) for e in (form, *(v.expression for v in values)))
        )

    def linearize(
        self, unknown: Array, steps: Collection[int], increments: Mapping[int, Array] | None = None
    ) -> Linearization:
        return _Solution(self, unknown, steps, increments or {})


class _Solution(Linearization):
    model: _WeakForm

    def __init__(
        self,
        model: _WeakForm,
        unknown: Array,
        steps: Collection[int],
        increments: Mapping[int, Array],
    ) -> None:
        super().__init__(model, unknown)
        self.shifts, self.steady_source, self._increments = (
            model.shifts,
            model.steady_source,
            increments,
        )
        last = max(steps, default=0)
        entries = last * model.state.size
        few = last <= MOST_FACTORS and entries <= KEPT_FACTORS
        self._keep_factors, self._keep_matrices = few or last == 1, entries <= KEPT_MATRICES
        self._solvers: dict[int, Solver] = {}
        self._matrices: dict[tuple[str, int], Matrix | None] = {}
        if model.needs_history:
            limits.must_fit("the states", 8 * last * model.state.local, "raise time_step")
        model.m.assign(unknown)
        model.t.value = 0.0
        self.states = {0: model.start.values()}
        if model.time_step is not None and model.start.has_slope:
            self.initial = Matrix.from_entries(model.start.slopes(), model.state, model.unknown)
        self._march(last, steps)

    def _march(self, last: int, wanted: Collection[int]) -> None:
        model, solver = self.model, None
        equation, state = model.equation, self.states[0]
        with bar("state", last, "steps") as progress:
            for step in range(1, last + 1):
                self._move(step, state, state)
                state = model.constraints.impose(state)
                assign(model.u, state)
                if solver is None or (model.linear and not model.fixed_operator):
                    solver = equation.factor(solver)
                state = (equation.solve_linear if model.linear else equation.solve)(state, solver)
                state = state + self._increments.get(step, 0.0)
                if model.needs_history or step in wanted:
                    self.states[step] = state
                progress.update()
        if solver is not None:  # no step has the number 0, so a stale one will be refreshed
            self._solvers[int(model.fixed_operator)] = solver

    def _move(self, step: int, state: Array, before: Array) -> None:
        self.model.t.value = step * (self.model.time_step or 0.0)
        assign(self.model.u, state)
        assign(self.model.before, before)

    def _visit(self, step: int) -> None:
        """Give the forms this solution's values at a step."""
        state = before = self.states[0]
        if self.model.needs_history:
            state, before = (
                self.states[step] - self._increments.get(step, 0.0),
                self.states[step - 1],
            )
        self.model.m.assign(self.unknown)
        self._move(step, state, before)

    def solver(self, step: int) -> Solver:
        step = 1 if self.model.fixed_operator else step
        if step not in self._solvers:
            self._visit(step)
            spare = self._solvers.pop(0, None)
            if spare is None and self._solvers and not self._keep_factors:
                spare = self._solvers.popitem()[1]
            self._solvers[step] = self.model.equation.factor(spare, check=step == 1)
        return self._solvers[step]

    def _matrix(self, kind: str, step: int, assemble: Callable[[], Matrix | None]) -> Matrix | None:
        if (kind, step) not in self._matrices:
            for key in [
                key for key in self._matrices if key[0] == kind and not self._keep_matrices
            ]:
                if (old := self._matrices.pop(key)) is not None:
                    old.destroy()
            self._visit(step)
            self._matrices[kind, step] = assemble()
        return self._matrices[kind, step]

    def _moved_right(self, matrix: Matrix) -> Matrix:
        return matrix.scale_rows(np.where(self.model.constraints.fixed, 0.0, -1.0))

    def previous(self, step: int) -> Matrix | None:
        if self.model.lag is None:
            return None
        step = 1 if self.shifts else step
        return self._matrix(
            "previous", step, lambda: self._moved_right(Matrix.assemble(self.model.lag))
        )

    def source(self, step: int) -> Matrix | None:
        return self._matrix("source", 1 if self.steady_source else step, self._source)

    def _source(self) -> Matrix | None:
        model = self.model
        direct, boundary = model.slope and model.slope(), model.constraints.slope()
        if boundary is None:
            return direct and self._moved_right(direct)
        # Moving boundary values act on the free entries through the eliminated columns.
        jacobian = model.equation.jacobian()
        lifting = self._moved_right(Matrix(jacobian.mat.matMult(boundary.mat)))
        for extra in (lifting, direct and self._moved_right(direct)):
            if extra is not None:
                boundary.mat.axpy(1.0, extra.mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                extra.destroy()
        jacobian.destroy()
        return boundary

    def close(self) -> None:
        for held in (*self._solvers.values(), *self._matrices.values()):
            if held is not None:
                held.destroy()
        self._solvers, self._matrices = {}, {}
        PETSc.garbage_cleanup(self.model.state.comm)


class SteadyModel(_WeakForm):
    """The state u in `space` for which residual(u, m, v) is zero for every test function v.

    Args:
        unknown: the function space of m, or its length if it is a vector of numbers.
        guess: where Newton's method starts, if the equations are nonlinear.
        petsc: options for the linear solver. By default, a factorisation by MUMPS.
    """

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        space: Any,
        unknown: Any,
        *,
        dirichlet: Sequence[Dirichlet] = (),
        guess: Any = 0.0,
        petsc: Options | None = None,
    ) -> None:
        super().__init__(residual, space, unknown, dirichlet, guess, None, petsc)


class TransientModel(_WeakForm):
    """Implicit Euler steps of residual(u, u_t, m, v) = 0. A parameter named `t` gets the time.

    Args:
        initial: a number or a UFL expression, or a function of `m` that gives one.
    """

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        space: Any,
        unknown: Any,
        *,
        initial: Any,
        time_step: float,
        dirichlet: Sequence[Dirichlet] = (),
        petsc: Options | None = None,
    ) -> None:
        step = positive("time_step", time_step)
        super().__init__(residual, space, unknown, dirichlet, initial, step, petsc)
