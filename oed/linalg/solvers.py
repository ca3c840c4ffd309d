"""Linear solves on blocks. Each is counted, and checked by its true residual."""

from typing import NoReturn

import numpy as np
from mpi4py import MPI

from oed.arrays import Array
from oed.errors import ComputationError, InputError
from oed.linalg.kernels import row_major, row_norms
from oed.linalg.ksp import Ksp, Options
from oed.linalg.matrices import Matrix
from oed.linalg.shells import Shell, conjugate_gradients
from oed.linalg.supernodal import Supernodal, serves
from oed.progress import log

__all__ = ["Options", "Shell", "SingularError", "Solver", "conjugate_gradients"]

# A residual may be ROUNDING of the terms in its equations, and after an iterative solve also
# ITERATED of the load. Refinement that stalls short of that may stop SLACK times above it.
ROUNDING, ITERATED, SLACK = 1e-14, 1e-8, 100.0
MOST_REFINEMENTS = 40
# Up to this size, a factorisation tells whether a solver that fails has a singular system.
_DIAGNOSED = 100_000


class SingularError(InputError):
    """The equations do not determine the state."""


class Solver:
    """Solves with a matrix and with its transpose.

    On one rank the compiled factorisation is used, and MUMPS wherever that is missing or proves
    unstable. A solution whose residual is too large is refined, and refused if that does not help.

    Args:
        matrix: it belongs to the solver from now on.
        options: PETSc's, for a solver of the user's choice.
        spd: whether the matrix is symmetric and positive definite.
        flat: whether it is from a mesh in one or two dimensions.
        fields: for each of this rank's rows, the number of its field, if their units may differ.

    Raises:
        SingularError: if the matrix is singular.
    """

    count = 0  # right-hand sides solved by this process

    def __init__(
        self,
        matrix: Matrix,
        options: Options | None = None,
        spd: bool = False,
        flat: bool = False,
        fields: Array | None = None,
    ) -> None:
        self.matrix, self._options, self._spd = matrix, dict(options or {}), spd
        self._comm, self._warned = matrix.mat.comm.tompi4py(), False
        self._petsc = lambda: Ksp(matrix, options or {}, spd, flat, fields)
        own = not options and serves(matrix)
        self._method: Supernodal | Ksp = Supernodal(matrix, spd) if own else self._petsc()
        self.refresh()

    @property
    def exact(self) -> bool:
        """Whether solutions are good to rounding, and not only to an iteration's tolerance."""
        return self._method.exact

    def refresh(self, check: bool = True) -> None:
        """Set up again after the matrix has changed.

        Unless `check`, the test for a singular matrix waits until a solution looks suspect.
        """
        self._checked = check
        while not (self._method.set_up() and (not check or self._solves_any_load())):
            if not self._fall_back():
                self._refuse()

    def _fall_back(self) -> bool:
        """Change to MUMPS, which exchanges rows freely, if that is not in use yet."""
        if isinstance(self._method, Ksp):
            return False
        self._method.destroy()
        self._method = self._petsc()
        return True

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """The solutions for a vector of loads or a block of them, in any memory order."""
        loads = block if block.ndim == 2 else block[:, None]
        if self.matrix.compiled:
            loads = row_major(loads)
            assert len(loads) == self.matrix.shape[0]
        Solver.count += loads.shape[1]
        while (result := self._refined(loads, transposed and not self._spd)) is None:
            if not self._comm.allreduce(bool(np.isfinite(loads).all()), MPI.LAND):
                raise ComputationError("a solve gave NaN or infinity; check the coefficients")
            if self._checked and not self._fall_back():
                self._give_up()
            self.refresh()
        return result if block.ndim == 2 else result[:, 0]

    def step_back(self, block: Array, matrix: Matrix) -> tuple[Array, Array]:
        """x for the transposed system, and `matrix.T @ x`: one step of an adjoint sweep.

        The kernels find the product in the pass over x that checks its residual.
        """
        fused = isinstance(self._method, Supernodal) and self._checked and matrix.compiled
        if fused and matrix.shape == self.matrix.shape and len(block) == matrix.shape[0]:
            solutions = self._method.solve(loads := row_major(block), True)
            own = self.matrix.rows(True)
            (residual, load, terms), product = own.residual_sizes(
                solutions, loads, matrix.rows(True)
            )
            allowed = ROUNDING * (load + terms)
            if product is not None and (residual <= allowed).all() and np.isfinite(allowed).all():
                Solver.count += loads.shape[1]
                return solutions, product
        solutions = self.solve(block, transposed=True)
        return solutions, matrix.T @ solutions

    def _refined(self, loads: Array, transposed: bool) -> Array | None:
        """Iterative refinement, until each field of each column meets its equations."""
        method, before = self._method, np.inf
        tolerance = ROUNDING if method.exact else ITERATED
        solutions = method.solve(loads, transposed)
        for _ in range(MOST_REFINEMENTS):
            residual, load, terms = method.sizes(solutions, loads, transposed)
            allowed = tolerance * load + ROUNDING * terms + 1e-290
            if not self._checked and (residual.sum(axis=0) > 1e-3 * load.sum(axis=0)).any():
                return None
            with np.errstate(invalid="ignore"):
                excess = (residual / allowed).max(initial=0)
            if excess <= 1:
                return solutions
            if method.failure or not excess < before / 2:
                break
            before = excess
            left = loads - self.matrix.times(solutions, None, transposed)
            solutions += method.solve(left, transposed)
        # A field whose true solution is zero has nothing but noise, so all are judged together.
        slack = SLACK if method.exact else 1.0
        passed = residual.sum(axis=0) <= slack * allowed.sum(axis=0)
        return solutions if passed.all() and np.isfinite(allowed).all() else None

    def _solves_any_load(self) -> bool:
        """Rounding turns a zero pivot into a tiny one, and an iteration may never meet it.

        But a singular system has no solution for a random load, which its residual shows.
        """
        method, (starts, _, entries) = self._method, self.matrix.own_rows()
        scale = self.matrix.rows().row_norms if self.matrix.compiled else row_norms(starts, entries)
        rng = np.random.default_rng(self._comm.rank)
        load = scale * rng.uniform(0.5, 1.5, len(scale)) * rng.choice([-1, 1, 1], len(scale))
        solution, left, before = np.zeros(len(load)), load, np.inf
        Solver.count += 1
        for attempt in range(MOST_REFINEMENTS):
            change = method.solve(left[:, None], False)[:, 0]
            if not np.isfinite(self._largest(change)):
                return False
            if not (attempt or isinstance(method, Ksp) or method.is_stable(change, load)):
                return False
            solution += change
            left = load - self.matrix @ solution
            if (missed := self._largest(left / scale)) < 1e-6:
                return True
            if method.failure or not missed < before / 2:
                break
            before = missed
        residual, _, terms = method.sizes(solution[:, None], load[:, None], False)
        moved = self._largest(change) / max(self._largest(solution), 1e-300)
        return residual.sum() <= SLACK * ROUNDING * terms.sum() and self._is_usable(missed, moved)

    def _is_usable(self, missed: float, moved: float) -> bool:
        """For a matrix whose rounding errors alone leave the share `missed` of a random load.

        Mixed units can do that harmlessly, and then refinement has `moved` the solution little.
        """
        if self.exact and moved < 1e-4:
            return True
        if not (isinstance(self._method, Ksp) and missed < 1e-2):
            return False
        if missed > 1e-4 and not self._warned:
            self._warned = True
            log.warning(
                f"the system is nearly singular, so its solutions may be off by {missed:.0e}; "
                "check the boundary conditions, and coefficients that differ by many orders"
            )
        return True

    def _largest(self, values: Array) -> float:
        own = np.abs(values).max(initial=0)
        return float(self._comm.allreduce(np.inf if np.isnan(own) else own, MPI.MAX))

    def _refuse(self) -> NoReturn:
        if not self._options:
            raise SingularError(
                "the system is singular, so the equations do not determine the state; check the "
                "boundary conditions and the coefficients"
            )
        if self.matrix.shape[0] <= _DIAGNOSED:
            Solver(Matrix(self.matrix.mat.copy())).destroy()
            self._give_up()
        self._give_up(", and that the system is not singular for want of a boundary condition")

    def _give_up(self, more: str = "") -> NoReturn:
        failure = self._method.failure or "a solve did not converge to its equations"
        if self._options:
            raise ComputationError(
                f"{failure}; check that the PETSc options {self._options} suit this system{more}"
            )
        raise ComputationError(f"{failure}; check the coefficients, and scale the equations")

    def destroy(self) -> None:
        """Free the factorisation and the matrix now: MUMPS holds communicators."""
        self._method.destroy()
        self.matrix.destroy()
