"""Newton's method for a weak form with Dirichlet conditions."""

from functools import partial
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import ComputationError
from oed.fem.unknowns import assemble_vector, assign
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Options, SingularError, Solver
from oed.models.dirichlet import Constraints


class NewtonError(ComputationError):
    """Newton's method did not converge."""


class Equation:
    """residual(u) = 0, from compiled forms in the function `u`."""

    def __init__(
        self,
        u: Any,
        residual: Any,
        jacobian: Any,
        constraints: Constraints,
        options: Options | None,
    ) -> None:
        self.u, self.constraints, self.options = u, constraints, options
        if not callable(residual):
            residual = partial(assemble_vector, residual)
            jacobian = partial(Matrix.assemble, jacobian)
        self._residual, self._jacobian, self.space = residual, jacobian, constraints.space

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
            return Solver(matrix, self.options, flat=self.space.flat)
        solver.refresh(check)
        return solver

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(self.space.dot(vector, vector)))

    def solve_linear(self, state: Array, solver: Solver) -> Array:
        return state - solver.solve(self.residual(state))

    def solve(self, state: Array, solver: Solver) -> Array:
        """Newton's method from `state`, with `solver` as the first Jacobian.

        A factorisation is kept while it makes progress, with Anderson mixing to make up for its
        age. Steps are judged by the next correction, which no scaling of the equations affects.
        """
        correction = solver.solve(self.residual(state))
        first, fresh, factorisations = self._norm(correction), False, 0
        states: list[Array] = []
        corrections: list[Array] = []
        for _ in range(400):
            size = self._norm(correction)
            if size <= 1e-12 * max(self._norm(state), 1e-3 * first):
                return state - correction
            states, corrections = [*states[-19:], state], [*corrections[-19:], correction]
            step = self._mixed(states, corrections)
            for length in 0.5 ** np.arange(25 if fresh else 1):
                trial = state - length * step
                residual = self.residual(trial)
                if np.isfinite(self._norm(residual)):
                    following = solver.solve(residual)
                    if self._norm(following) <= (1 - length / 4) * size:
                        state, correction = trial, following
                        break
            else:
                if fresh and size <= 1e-8 * self._norm(state):  # rounding allows no better
                    return state
                if fresh:
                    break
                length = 0.0
            fresh = length < 1 or self._too_slow(state, corrections, correction)
            if fresh:
                factorisations += 1
                residual, states, corrections = self.residual(state), [], []
                try:
                    correction = self.factor(solver, check=False).solve(residual)
                except SingularError:
                    break
                if factorisations > 60:
                    break
        raise NewtonError(
            "Newton's method did not converge; give a better guess or a smaller time step, and "
            "check that the equations have a solution"
        )

    def _too_slow(self, state: Array, earlier: list[Array], correction: Array) -> bool:
        """Whether the steps that are left at this rate would cost more than a factorisation."""
        if len(earlier) < 3:
            return False
        size, worth = self._norm(correction), 15 if self.space.flat else 60
        rate = (size / self._norm(earlier[-3])) ** (1 / 3)
        return bool(size * rate**worth > 1e-12 * self._norm(state))

    def _mixed(self, states: list[Array], corrections: list[Array]) -> Array:
        """The step from the last state to the mixture of all whose correction is least."""
        if len(states) == 1:
            return corrections[-1]
        changes, moves = np.diff(corrections, axis=0), np.diff(states, axis=0)
        products = self.space.comm.allreduce(changes @ np.vstack([changes, corrections[-1]]).T)
        sizes = np.sqrt(np.diag(products)) + 1e-300
        gram, target = products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes
        mixture = np.linalg.lstsq(gram, target, rcond=1e-12)[0] / sizes
        return corrections[-1] + mixture @ (moves - changes)
