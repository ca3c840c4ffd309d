"""How well solutions meet their equations, in a measure that no choice of units can hide from."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from oed.arrays import Array
from oed.linalg.matrices import Matrix, summed, vector


class Residuals:
    """Sizes of residuals, for each field on its own, with each equation scaled to norm 1.

    Attributes:
        alone: the rows that hold one entry, such as those of fixed values. They count as a field.
    """

    def __init__(self, matrix: Matrix, fields: Array | None, transposed: bool) -> None:
        self._matrix, self._transposed = matrix, transposed
        self._comm, (starts, columns, entries) = matrix.mat.comm.tompi4py(), matrix.own_rows()
        sizes, comm = matrix.mat.getSizes(), matrix.mat.comm
        absolute = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, np.abs(entries)), comm=comm)

        def times(values: Array, transposed: bool) -> Array:
            result = np.empty(len(values))
            with vector(values, sizes[0], comm) as x, vector(result, sizes[0], comm) as y:
                (absolute.multTranspose if transposed else absolute.mult)(x, y)
            return result

        scale = times(np.ones(len(starts) - 1), transposed)
        self.alone = (scale == np.abs(matrix.diagonal())) & (scale > 0)
        labels = np.where(self.alone, 0, 1 if fields is None else 1 + fields)
        count = self._comm.allreduce(int(labels.max(initial=1)), MPI.MAX) + 1
        self._rows = (labels == np.arange(count)[:, None]) / np.where(scale > 1e-300, scale, 1.0)
        self._columns = np.array([times(row, not transposed) for row in self._rows])
        absolute.destroy()

    def sizes(self, solutions: Array, loads: Array) -> Array:
        """(3, fields, width): the 1-norms of b - A x, of b, and of |A| |x|."""
        work = self._matrix.times(solutions, None, self._transposed)
        work -= loads
        residual = self._rows @ np.abs(work, out=work)
        load = self._rows @ np.abs(loads, out=work)
        terms = self._columns @ np.abs(solutions, out=work)
        return summed(self._comm, np.stack([residual, load, terms]))
