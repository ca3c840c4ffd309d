"""A weak form's solution at one value of the unknown, and the matrices of its derivative there."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from oed import limits
from oed.arrays import Array
from oed.fem.interpolation import checked, finite_derivative
from oed.fem.unknowns import assign
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Solver
from oed.models.schemes import time_of
from oed.models.sweeps import Linearization, mixture
from oed.progress import bar

# What changes from step to step is kept only up to so many unknowns, summed over the steps.
KEPT_MATRICES = 4_000_000
KEPT_FACTORS = 200_000
MOST_FACTORS = 16


class _Response:
    """A steady solution's derivative by the unknown, as an operator."""

    def __init__(self, solution: Linearization, transposed: bool = False) -> None:
        self._solution, self._transposed = solution, transposed

    @property
    def T(self) -> "_Response":
        return _Response(self._solution, not self._transposed)

    def __matmul__(self, block: Array) -> Array:
        if self._transposed:
            return self._solution.pull({1: block})
        return next(self._solution.push(block, [1]))[1]


class Solution(Linearization):
    """Marches a `WeakForm` through its steps, and assembles derivatives as sweeps ask for them."""

    model: Any

    def __init__(
        self,
        model: Any,
        unknown: Array,
        steps: Collection[int],
        increments: Mapping[int, Array],
        beside: Sequence["Solution"],
    ) -> None:
        super().__init__(model, unknown)
        self.shifts, self.steady_source = model.shifts, model.steady_source
        self.startup, self._increments = model.scheme.startup, increments
        last = max(steps, default=0)
        entries = last * model.state.size
        few = last <= MOST_FACTORS and entries <= KEPT_FACTORS
        self._keep_factors, self._keep_matrices = few or last == 1, entries <= KEPT_MATRICES
        self._solvers: dict[int, Solver] = {}
        self._matrices: dict[tuple[Any, int], Matrix | None] = {}
        if model.needs_history:
            size = 8 * last * model.state.local * model.scheme.order
            limits.must_fit("the states", size, "raise time_step")
        self._inner: Linearization | None = None
        self._memories = {0: self._start(steps)}
        self.states = {0: self._memories[0][0]}
        self._lender = next((other for other in beside if self._has_matrices_of(other)), None)
        self._march(last, steps)

    def _start(self, steps: Collection[int]) -> list[Array]:
        """The memory before the first step. Sets `initial`, its derivative."""
        model, slots = self.model, self.model.scheme.slots
        model.inputs.assign(self.unknown)
        model.inputs.move_to(0.0)
        memory = [checked("an initial value", model.state, each.values()) for each in model.start]
        initial: list[Any] = [
            Matrix.from_entries(each.slopes(), model.state, model.unknown)
            if each.derivatives and model.time_step is not None
            else None
            for each in model.start
        ]
        if (steady := model.starting_state(steps)) is not None:
            self._inner = inner = steady.linearize(self.unknown, [1])
            memory[0], initial[0] = inner.states[1], _Response(inner)
        self.initial = (initial + [None] * slots)[:slots]
        return (memory * slots)[:slots]

    def _has_matrices_of(self, other: "Solution") -> bool:
        models = self.model, other.model
        if other._lender or not all(m.linear and m.fixed_operator for m in models):
            return False
        ours, theirs = ((m.scheme, m.constraints.fixed.tobytes()) for m in models)
        if self.model.state.comm.allreduce(int(ours != theirs)):
            return False
        for solution in (self, other):
            solution._visit(1)
        return bool(self.model.jacobian.equals(other.model.jacobian))

    def shares_steps_with(self, other: Linearization) -> bool:
        if other is self or not isinstance(other, Solution):
            return other is self
        if not (
            self.shifts and other.shifts and (self._lender or self) is (other._lender or other)
        ):
            return False
        for solution in (self, other):
            solution._visit(1)
        pairs = zip(self.model.lags, other.model.lags, strict=True)
        return all(a is b if a is None or b is None else a.equals(b) for a, b in pairs)

    def _march(self, last: int, wanted: Collection[int]) -> None:
        model, memory, solver = self.model, self._memories[0], None
        equation = model.equation
        with bar("state", last, "steps") as progress:
            for step in range(1, last + 1):
                self._move(step, memory[0], memory)
                assign(model.u, state := model.constraints.impose(memory[0]))
                if model.linear and model.fixed_operator:
                    state = equation.solve_linear(state, self._factored(step))
                else:
                    if solver is None or model.linear:
                        solver = equation.factor(solver)
                    solve = equation.solve_linear if model.linear else equation.solve
                    state = solve(state, solver)
                assign(model.u, state)
                for jumps in model.jumps:
                    jumps.observe()
                state = state + self._increments.get(step, 0.0)
                memory = [mixture(weights, [state, *memory]) for weights in self.update(step)]
                if model.needs_history:
                    self._memories[step] = memory
                if model.needs_history or step in wanted:
                    self.states[step] = state
                progress.update()
        if solver is not None:  # no step has the number 0, so this stale one will be refreshed
            self._solvers[0] = solver

    def _move(self, step: int, state: Array, memory: list[Array]) -> None:
        model = self.model
        model.inputs.move_to(time_of(step, model.time_step), time_of(step - 0.5, model.time_step))
        model.bend.value = model.scheme.bend(step)
        for function, values in zip([model.u, *model.memory], [state, *memory], strict=False):
            assign(function, values)

    def _visit(self, step: int) -> None:
        """Give the forms this solution's values at a step."""
        state, memory = self.states[0], self._memories[0]
        if self.model.needs_history and step in self.states:
            state = self.states[step] - self._increments.get(step, 0.0)
            memory = self._memories[step - 1]
        self.model.inputs.assign(self.unknown)
        self._move(step, state, memory)

    def _like(self, step: int, same: bool) -> int:
        """The first step that has this one's matrix, if regular steps all have the `same`."""
        return min(step, self.startup + 1) if same else step

    def update(self, step: int) -> Array:
        return self.model.scheme.update(step, self.model.time_step or 1.0)

    def _factored(self, step: int) -> Solver:
        """The solver of a step at which the forms now stand."""
        if self._lender is not None:
            return self._lender.solver(step)
        step = self._like(step, self.model.fixed_operator)
        if step not in self._solvers:
            spare = self._solvers.pop(0, None)
            keep = self._keep_factors or self.model.fixed_operator
            if spare is None and self._solvers and not keep:
                spare = self._solvers.popitem()[1]
            self._solvers[step] = self.model.equation.factor(spare, check=step == 1)
        return self._solvers[step]

    def solver(self, step: int) -> Solver:
        if not self._lender and self._like(step, self.model.fixed_operator) not in self._solvers:
            self._visit(step)
        return self._factored(step)

    def _matrix(self, kind: Any, step: int, assemble: Callable[[], Matrix | None]) -> Matrix | None:
        if (kind, step) not in self._matrices:
            stale = [k for k in self._matrices if k[0] == kind and k[1] > self.startup]
            for key in [] if self._keep_matrices or step <= self.startup else stale:
                if (old := self._matrices.pop(key)) is not None:
                    old.destroy()
            self._visit(step)
            self._matrices[kind, step] = matrix = assemble()
            if matrix is not None:
                finite_derivative("the residual", self.model.state.comm, matrix.mat.norm())
        return self._matrices[kind, step]

    def _moved_right(self, matrix: Matrix) -> Matrix:
        return matrix.scale_rows(np.where(self.model.constraints.fixed, 0.0, -1.0))

    def previous(self, step: int) -> list[Matrix | None]:
        step = self._like(step, self.shifts)
        return [
            lag and self._matrix(slot, step, lambda lag=lag: self._moved_right(lag.matrix()))  # type: ignore[misc]
            for slot, lag in enumerate(self.model.lags or [None])
        ]

    def source(self, step: int) -> Matrix | None:
        return self._matrix("source", self._like(step, self.steady_source), self._source)

    def _by_unknown(self) -> Matrix | None:
        """The derivative of the residual."""
        model, rows = self.model, self.model.state
        if not model.slopes:
            return None
        shape, entries = (rows.size, model.unknown.size), []
        for name, symbol in model.inputs.symbols.items():
            if (slope := model.slopes.get(symbol)) is None:
                continue
            if symbol.space is model.unknown and symbol.is_field:
                return slope.matrix()
            if symbol.is_field:
                starts, numbers, values = (own := slope.matrix()).mat.getValuesCSR()
                own.destroy()
                row = np.arange(rows.local).repeat(np.diff(starts))
                columns = model.unknowns.numbers(name, numbers)
            else:
                dense, counting = symbol.along_each(slope.vector)
                row, place = np.nonzero(dense)
                values, columns = dense[row, place], counting[place]
            entries.append(sparse.csr_array((values, (rows.start + row, columns)), shape))
        return Matrix.from_entries(sum(entries[1:], entries[0]), rows, model.unknown)

    def _source(self) -> Matrix | None:
        direct, boundary = self._by_unknown(), self.model.constraints.slope()
        if boundary is None:
            return direct and self._moved_right(direct)
        # Moving boundary values act on the free entries through the eliminated columns.
        jacobian = self.model.equation.jacobian()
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
        if self._inner is not None:
            self._inner.close()
        PETSc.garbage_cleanup(self.model.state.comm)
