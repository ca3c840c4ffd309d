"""PETSc's algebraic multigrid hierarchy, applied to row-major blocks by the compiled kernels.

PETSc iterates on one vector at a time, and so reads each matrix from memory once for every load.
"""

from typing import Any

import numpy as np

from oed.arrays import Array, chunks
from oed.linalg.kernels import Rows, copied, empty_block, kernel, row_major
from oed.linalg.matrices import Matrix

TOLERANCE = 1e-9  # of the residual against the load, in the norm in which `Solver` checks it
MOST_ITERATIONS = 100
WIDTH = 8  # the kernels are as quick on so many columns as on two, and no quicker on more
LARGEST_COARSE = 2000


class _Level:
    """A matrix with its Gauss-Seidel smoother, and the interpolation to it from the next."""

    def __init__(self, matrix: Rows, interpolation: Matrix) -> None:
        self.matrix, self.interpolation = matrix, interpolation
        rows = np.arange(matrix.size, dtype=np.int32).repeat(np.diff(matrix.starts))
        diagonal = np.flatnonzero(matrix.columns == rows).astype(np.int32)
        if np.count_nonzero(matrix.entries[diagonal]) < matrix.size:
            raise np.linalg.LinAlgError("a zero on the diagonal")
        self._down, self._up = (
            kernel("blocks").bound(name, matrix.size, *matrix, diagonal)
            for name in ("sweep_down", "sweep_up")
        )

    def first_guess(self, loads: Array) -> tuple[Array, Array]:
        """A smoothed guess, and its residual."""
        guess, residual = empty_block(*loads.shape), empty_block(*loads.shape)
        self._down(loads.shape[1], loads, guess, residual)
        return guess, residual

    def smoothed(self, guess: Array, loads: Array) -> Array:
        """`guess`, improved in place."""
        self._up(loads.shape[1], loads, guess, np.empty(loads.shape[1]))
        return guess


class Multigrid:
    """BiCGStab (van der Vorst, 1992) with a V-cycle, for each column of a block by itself."""

    def __init__(self, levels: list[_Level], coarse_inverse: Array) -> None:
        self._levels, self._coarse, self._matrix = levels, coarse_inverse, levels[0].matrix
        scale = self._matrix.row_norms
        self._diagonal = self._matrix.as_scipy().diagonal()
        self._alone, self._weights = np.flatnonzero(scale == np.abs(self._diagonal)), 1 / scale

    @classmethod
    def of(cls, pc: Any, matrix: Matrix, transposed: bool) -> "Multigrid | None":
        """From a preconditioner that is set up. None if its hierarchy does not lend itself."""
        count = pc.getMGLevels()
        coarser = [Matrix(pc.getMGSmoother(k).getOperators()[1]) for k in range(count - 1)]
        between = [Matrix(pc.getMGInterpolation(k)) for k in range(1, count)]
        usable = all(each.compiled for each in (*coarser, *between))
        if count < 2 or not usable or coarser[0].shape[0] > LARGEST_COARSE:
            return None
        coarsest, *finer = (each.rows(transposed) for each in (*coarser, matrix))
        try:
            levels = list(map(_Level, finer, between))[::-1]
            return cls(levels, np.linalg.inv(coarsest.as_scipy().toarray()))
        except np.linalg.LinAlgError:
            return None

    def _cycle(self, loads: Array, depth: int = 0) -> Array:
        if depth == len(self._levels):
            return self._coarse @ loads
        level = self._levels[depth]
        guess, residual = level.first_guess(loads)
        coarse = self._cycle(level.interpolation.T @ residual, depth + 1)
        return level.smoothed(level.interpolation.times(coarse, guess), loads)

    def solve(self, loads: Array) -> Array | None:
        """None if some column does not converge."""
        found = []
        for part in chunks(loads.shape[1], 1, WIDTH):
            count = part.stop - part.start
            free = copied(np.pad(loads[:, part], ((0, 0), (0, (WIDTH - count) * (count > 1)))))
            free[self._alone] = 0.0  # in other units than the rest, fixed values would swamp it
            with np.errstate(all="ignore"):
                if (solutions := self._iterate(free)) is None:
                    return None
            solutions = solutions[:, :count]
            solutions[self._alone] = loads[self._alone, part] / self._diagonal[self._alone, None]
            found.append(solutions)
        return found[0] if len(found) == 1 else row_major(np.hstack([loads[:, :0], *found]))

    def _sums(self, first: Array, second: Array) -> Array:
        sums = np.zeros((3, first.shape[1]))
        kernel("blocks").column_sums(*first.shape, first, second, self._weights, sums)
        return sums

    def _iterate(self, loads: Array) -> Array | None:
        def combine(out: Array, x: Array, a: Array, y: Array, b: Array, z: Array) -> None:
            kernel("blocks").combine(*out.shape, out, x, a, y, b, z)

        solution, residual, direction = copied(0 * loads), copied(loads), copied(loads)
        shadow = self._cycle(loads)  # a point load itself would soon be orthogonal to all else
        rho, _, size = self._sums(shadow, residual)
        wanted, zero = TOLERANCE * size, np.zeros(len(size))
        for _ in range(MOST_ITERATIONS):
            if not (active := ~(size <= wanted)).any():
                return solution
            if not (size <= 1e20 * wanted).all():
                break
            image = self._matrix.times(step := self._cycle(direction))
            alpha = np.where(active, rho / self._sums(shadow, image)[0], 0.0)
            combine(residual, residual, -alpha, image, zero, image)
            second_image = self._matrix.times(second_step := self._cycle(residual))
            along, square, _ = self._sums(residual, second_image)
            omega = np.where(active & (square > 0), along / square, 0.0)
            combine(solution, solution, alpha, step, omega, second_step)
            combine(residual, residual, -omega, second_image, zero, second_image)
            before, (rho, _, size) = rho, self._sums(shadow, residual)
            beta = np.where(omega != 0, rho / before * alpha / omega, 0.0)
            combine(direction, residual, beta, direction, -beta * omega, image)
        return None
