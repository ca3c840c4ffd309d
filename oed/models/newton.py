"""Newton's method for a weak form with Dirichlet conditions."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from oed.arrays import EPSILON, Array
from oed.errors import ComputationError
from oed.fem.unknowns import assign
from oed.linalg.matrices import Matrix, summed
from oed.linalg.solvers import Options, SingularError, Solver
from oed.models.dirichlet import Constraints

TOLERANCE = 1e-12  # of a correction, relative to the state
FIELD_TOLERANCE = 1e-9  # of a field's correction, relative to how much that field varies
STALLED = 1e4  # times either, where rounding allows no better


class NewtonError(ComputationError):
    """Newton's method did not converge."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "Newton's method did not converge; give a better guess or a smaller time step, and "
            "check that the equations have a solution"
        )


class Equation:
    """residual(u) = 0 for the function `u`, whose fixed entries keep their values.

    Args:
        residual: assembles this rank's entries at the state that `u` holds.
        jacobian: assembles the derivative there, into the given matrix if there is one.
        options: PETSc's, for the linear solver.
    """

    def __init__(
        self,
        u: Any,
        residual: Callable[[], Array],
        jacobian: Callable[[Matrix | None], Matrix],
        constraints: Constraints,
        options: Options | None,
    ) -> None:
        self.u, self.constraints, self.options = u, constraints, options
        self._residual, self._jacobian, self.space = residual, jacobian, constraints.space

    @cached_property
    def _fields(self) -> Array | None:
        """The number of each entry's field, if there are several."""
        function_space = self.space.function_space
        if not function_space.ufl_element().is_mixed:
            return None
        labels = np.zeros(len(self.space.with_ghosts), int)
        for number in range(function_space.num_sub_spaces):
            labels[function_space.sub(number).dofmap.list] = number
        return labels[: self.space.local]

    @cached_property
    def _members(self) -> Array:
        """(fields, entries): 1 where an entry belongs to a field."""
        if self._fields is None:
            return np.ones((1, self.space.local))
        return 1.0 * (self._fields == np.arange(self.space.function_space.num_sub_spaces)[:, None])

    def residual(self, state: Array) -> Array:
        assign(self.u, state)
        return np.where(self.constraints.fixed, 0.0, self._residual())

    def jacobian(self, into: Matrix | None = None) -> Matrix:
        """At the state that `u` holds, before the fixed entries are eliminated."""
        return self._jacobian(into)

    def factor(self, solver: Solver | None = None, check: bool = True) -> Solver:
        """A solver for the Jacobian at `u`. Refreshing an old `solver` reuses its analysis."""
        matrix = self.constraints.eliminate(self.jacobian(solver.matrix if solver else None))
        if not np.isfinite(matrix.mat.norm()):
            raise NewtonError(
                "the Jacobian holds NaN or infinity; check the coefficients and the guess"
            )
        if solver is None:
            return Solver(matrix, self.options, flat=self.space.flat, fields=self._fields)
        solver.refresh(check)
        return solver

    def solve_linear(self, state: Array, solver: Solver) -> Array:
        """The solution of linear equations, from any `state` with the right fixed values."""
        for _ in range(4):
            correction = solver.solve(self.residual(state))
            state = state - correction
            # An iteration's error goes with the correction, which an offset can make large.
            if solver.exact or (self._sizes(correction) <= 10 * self._variations(state)).all():
                break
        return state

    def solve(self, state: Array, solver: Solver) -> Array:
        """Newton's method from `state`, with `solver` for the first Jacobian.

        One norm of the whole state would hide a field in small units, or a small variation on a
        large offset. So each field is then judged alone, and the method goes on with weights.
        """
        start, weights = self._sizes(state), None
        for attempt in range(3):
            state, correction = _Iteration(self, solver, weights).run(state)
            sizes, wanted = self._sizes(correction), FIELD_TOLERANCE * self._variations(state)
            if (sizes > wanted).any():
                wanted += 10 * (self._rounding(state, solver) + EPSILON * start)
            if (sizes <= wanted * (STALLED if attempt == 2 else 1)).all():
                return state - correction
            scales = np.maximum(wanted, FIELD_TOLERANCE * sizes)
            weights = (1 / np.where(scales > 0, scales, np.inf)) @ self._members
        raise NewtonError

    def _sizes(self, vector: Array) -> Array:
        return np.sqrt(summed(self.space.comm, self._members @ vector**2))

    def _variations(self, state: Array) -> Array:
        """Each field's distance from its mean."""
        sums = summed(self.space.comm, np.stack([self._members @ state, self._members.sum(axis=1)]))
        return self._sizes(state - (sums[0] / sums[1]) @ self._members)

    def _rounding(self, state: Array, solver: Solver) -> Array:
        """The size of each field's correction that rounding in the residual would cause alone."""
        signs = np.random.default_rng(self.space.comm.rank).choice([-1.0, 1.0], len(state))
        noise = EPSILON * np.abs(solver.matrix @ (signs * state))
        return self._sizes(solver.solve(noise)) + EPSILON * self._sizes(state)


class _Iteration:
    """Damped Newton steps, judged by the next correction, which no scaling of equations affects.

    A factorisation is kept while it makes progress, with Anderson mixing to make up for its age.
    With `weights`, the weighted correction must fall below 1.
    """

    def __init__(self, equation: Equation, solver: Solver, weights: Array | None) -> None:
        self._equation, self._solver, self._space = equation, solver, equation.space
        self._relative, self._weights = weights is None, 1.0 if weights is None else weights
        self._least = 0.0
        self._states: list[Array] = []
        self._corrections: list[Array] = []

    def _norm(self, vector: Array) -> float:
        weighted = self._weights * vector
        return float(np.sqrt(self._space.dot(weighted, weighted)))

    def _goal(self, state: Array) -> float:
        return TOLERANCE * max(self._norm(state), self._least) if self._relative else 1.0

    def run(self, state: Array) -> tuple[Array, Array]:
        """A state whose correction is negligible, or all that rounding allows; and that one."""
        correction = self._solver.solve(self._equation.residual(state))
        self._least, fresh, factorisations = 1e-3 * self._norm(state), False, 0
        for _ in range(400):
            if self._norm(correction) <= self._goal(state):
                return state, correction
            length, trial, following = self._line_search(state, correction, 25 if fresh else 1)
            if fresh and not length:
                if self._norm(correction) <= STALLED * self._goal(state):
                    return state, correction
                break
            state, correction = trial, following
            fresh = length < 1 or self._too_slow(state, correction)
            if fresh and (factorisations := factorisations + 1) > 60:
                break
            if fresh:
                correction = self._refactor(state)
        raise NewtonError

    def _refactor(self, state: Array) -> Array:
        residual, self._states, self._corrections = self._equation.residual(state), [], []
        try:
            return self._equation.factor(self._solver, check=False).solve(residual)
        except SingularError:
            raise NewtonError from None

    def _line_search(
        self, state: Array, correction: Array, tries: int
    ) -> tuple[float, Array, Array]:
        """The length of the first step that lowers the correction, its end and the correction."""
        self._states = [*self._states[-19:], state]
        self._corrections = [*self._corrections[-19:], correction]
        step, size = self._mixed(), self._norm(correction)
        for length in 0.5 ** np.arange(tries):
            residual = self._equation.residual(trial := state - length * step)
            if not np.isfinite(self._space.dot(residual, residual)):
                continue
            try:
                following = self._solver.solve(residual)
            except SingularError:
                raise NewtonError from None
            if self._norm(following) <= (1 - length / 4) * size:
                return length, trial, following
        return 0.0, state, correction

    def _too_slow(self, state: Array, correction: Array) -> bool:
        """Whether the steps that are left at this rate would cost more than a factorisation."""
        if len(self._corrections) < 3:
            return False
        size, worth = self._norm(correction), 15 if self._space.flat else 60
        rate = (size / self._norm(self._corrections[-3])) ** (1 / 3)
        return bool(size * rate**worth > self._goal(state))

    def _mixed(self) -> Array:
        """The step from the last state to the mixture of all whose correction is least."""
        last = self._corrections[-1]
        if len(self._states) == 1:
            return last
        changes, moves = np.diff(self._corrections, axis=0), np.diff(self._states, axis=0)
        weighted = np.vstack([changes, last]) * self._weights
        products = summed(self._space.comm, weighted[:-1] @ weighted.T)
        sizes = np.sqrt(np.diag(products)) + 1e-150
        gram, target = products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes
        mixture = np.linalg.lstsq(gram, target, rcond=1e-12)[0] / sizes
        return last + mixture @ (moves - changes)
