"""A sparse factorisation on one rank, whose solves work on row-major blocks."""

import ctypes
import functools

import numpy as np
from scipy.linalg import cython_blas

from oed import memory
from oed.arrays import Array
from oed.errors import ComputationError
from oed.linalg.elimination import PANEL, Elimination
from oed.linalg.kernels import Rows, copied, empty_block, kernel
from oed.linalg.ksp import OUT_OF_MEMORY
from oed.linalg.matrices import Matrix

_ZERO_PIVOT, _NO_MEMORY = 1, 2


def serves(matrix: Matrix) -> bool:
    """Whether the matrix is on one rank, and the kernels compile and can call SciPy's BLAS."""
    return matrix.compiled and kernel("supernodes") is not None and _dgemm() is not None


@functools.cache
def _dgemm() -> ctypes.c_void_p | None:
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.c_void_p(address) if b", int *, int *, int *," in signature else None


class Supernodal:
    """The factors L D U of a matrix. It stands in for `Ksp`, and has the same methods."""

    exact, failure = True, None

    def __init__(self, matrix: Matrix, symmetric: bool) -> None:
        self._matrix, self._symmetric = matrix, symmetric
        self._pattern: tuple[Array, ...] = ()

    def _analyse(self) -> None:
        self._plan = Elimination.of(self._matrix.rows(), self._matrix.rows(True))
        inverses, entries = self._plan.panels[-1, 3:].tolist()
        if 8 * (inverses + (2 - self._symmetric) * entries) > memory.rank_memory():
            raise ComputationError(OUT_OF_MEMORY)
        self._lower, self._inverses = np.empty(entries), np.empty(inverses)
        self._upper = self._lower if self._symmetric else np.empty(entries)
        plan, orders = self._plan, ((self._lower, self._upper), (self._upper, self._lower))
        self._substitutions = [
            kernel("blocks").bound(
                "solve",
                len(plan.panels) - 1,
                plan.panels,
                plan.rows,
                first,
                self._inverses,
                last,
                k,
            )
            for k, (first, last) in enumerate(orders)
        ]

    def set_up(self) -> bool:
        """False if a pivot is zero. The matrix may still be regular, and need more pivoting."""
        matrix = self._matrix.rows()
        if not self._pattern or not all(map(np.array_equal, self._pattern, matrix)):
            self._analyse()
        self._pattern = matrix.starts, matrix.columns
        plan, fronts = self._plan, len(self._plan.parent)
        status = kernel("supernodes").factor(
            matrix.size, *matrix, *self._matrix.rows(True),
            fronts, plan.first, plan.begin, plan.parent, plan.rows, plan.panels, _dgemm(),
            self._lower, self._inverses, self._upper,
            np.empty(plan.largest_front**2), np.empty(2 * (matrix.size + fronts) + 1, np.int32),
        )  # fmt: skip
        if status == _NO_MEMORY:
            raise ComputationError(OUT_OF_MEMORY)
        return status != _ZERO_PIVOT

    def solve(self, loads: Array, transposed: bool) -> Array:
        result, width = copied(loads), loads.shape[1]
        self._substitutions[transposed](width, result, empty_block(PANEL, width))
        return result

    def sizes(self, solutions: Array, loads: Array, transposed: bool) -> Array:
        return self._matrix.rows(transposed).residual_sizes(solutions, loads)[0][:, None]

    def is_stable(self, solution: Array, load: Array) -> bool:
        """Whether each equation by itself is met to rounding, which holds in any units or none."""
        matrix = self._matrix.rows()
        terms = Rows(matrix.starts, matrix.columns, np.abs(matrix.entries)).times(np.abs(solution))[
            :, 0
        ]
        return bool(
            (np.abs(load - self._matrix @ solution) <= 1e-10 * (terms + np.abs(load))).all()
        )

    def destroy(self) -> None:
        self._pattern, self._substitutions, self._lower = (), [], np.empty(0)
        self._upper = self._inverses = self._lower
