"""PETSc matrices that act on blocks of vectors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx.fem import petsc as assembly
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from oed.arrays import Array
from oed.linalg import kernels
from oed.linalg.kernels import Rows
from oed.linalg.space import Space


@contextmanager
def dense(block: Array, size: int, comm: Any) -> Iterator[Any]:
    """A PETSc view of a block in Fortran order, whose vectors have `size` entries in all."""
    sizes = (len(block), size), (PETSc.DECIDE, block.shape[1])
    view = PETSc.Mat().createDense(sizes, array=block.reshape(-1, order="F"), comm=comm)
    try:
        yield view
    finally:
        view.destroy()


class Matrix:
    """`matrix @ block` and `matrix.T @ block`, for one vector or several."""

    index_type = PETSc.IntType

    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self._forms: dict[str, Any] = {}
        self._state = -1

    @classmethod
    def assemble(cls, form: Any, into: "Matrix | None" = None) -> "Matrix":
        if into is None:
            mat = assembly.assemble_matrix(form)
        else:
            mat = into.mat
            into._changed()
            mat.zeroEntries()
            assembly.assemble_matrix(mat, form)
        mat.assemble()
        return into or cls(mat)

    @classmethod
    def from_entries(cls, entries: Any, rows: Space, columns: Space) -> "Matrix":
        """The sum over the ranks of the SciPy matrices `entries`, which use PETSc's numbers."""
        comm, entries = rows.comm, sparse.csr_array(entries)
        if comm.size > 1:
            edges = [*comm.allgather(rows.start), rows.size]
            pieces = comm.alltoall([entries[a:b] for a, b in pairwise(edges)])
            entries = sum(pieces[1:], pieces[0])
        entries.sum_duplicates()
        csr = (
            entries.indptr.astype(PETSc.IntType),
            entries.indices.astype(PETSc.IntType),
            entries.data,
        )
        sizes = (rows.local, rows.size), (columns.local, columns.size)
        return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    def _derived(self, name: str, make: Callable[[], Any]) -> Any:
        """Another form of the matrix, which is kept until the entries change."""
        if self._state != self.mat.stateGet():
            self._changed()
            self._state = self.mat.stateGet()
        if name not in self._forms:
            self._forms[name] = make()
        return self._forms[name]

    def _changed(self) -> None:
        if "transpose" in self._forms:
            self._forms["transpose"].destroy()
        self._forms = {}

    def transpose(self) -> "Matrix":
        """A copy, made once: PETSc's products with a transpose take four times as long."""
        return self._derived("transpose", lambda: Matrix(self.mat.transpose(PETSc.Mat())))

    @cached_property
    def compiled(self) -> bool:
        """Whether the compiled kernels serve this matrix. They need it whole on one rank."""
        whole = self.mat.getType() == "seqaij" and self.mat.getInfo()["nz_used"] < 2**31
        return whole and kernels.kernel("blocks") is not None

    def rows(self, transposed: bool = False) -> Rows:
        """The matrix, or its transpose, as the compiled kernels take it."""
        if transposed:
            return self._derived("columns", lambda: self.rows().transposed(self.mat.getSize()[1]))
        return self._derived("rows", lambda: Rows(*self.mat.getValuesCSR()))

    def own_rows(self) -> tuple[Array, ...]:
        """This rank's rows: where each starts, the columns, and the entries."""
        if self.compiled and PETSc.IntType == np.int32:
            return tuple(self.rows())
        return tuple(self.mat.getValuesCSR())

    def __matmul__(self, block: Array) -> Array:
        return self.times(block)

    def times(self, block: Array, plus: Array | None = None, transposed: bool = False) -> Array:
        """matrix @ block + plus, in one pass over the blocks where the kernels allow."""
        if not self.compiled:
            product = (self.transpose() if transposed else self)._by_petsc(block)
            return product if plus is None else np.add(product, plus, out=product)
        if len(block) != self.shape[not transposed]:
            raise ValueError(f"a matrix of shape {self.shape} cannot act on {len(block)} rows")
        product = self.rows(transposed).times(block, plus)
        return product if block.ndim == 2 else product[:, 0]

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.mat.getSize()

    def _by_petsc(self, block: Array) -> Array:
        (outer, inner), comm = self.mat.getSizes(), self.mat.comm
        columns = kernels.column_major(block)
        result = np.empty((outer[0], columns.shape[1]), order="F")
        if columns.shape[1] > 1 and self.on_every_rank:
            with dense(columns, inner[1], comm) as x, dense(result, outer[1], comm) as y:
                self.mat.matMult(x, y)
            return result
        for column, product in zip(columns.T, result.T, strict=True):
            with vector(column, inner, comm) as x, vector(product, outer, comm) as y:
                self.mat.mult(x, y)
        return result if block.ndim == 2 else result[:, 0]

    @cached_property
    def on_every_rank(self) -> bool:
        """If some rank has no rows or columns, PETSc's products with blocks crash."""
        edges = self.mat.getOwnershipRanges(), self.mat.getOwnershipRangesColumn()
        return bool(np.diff(edges).all())

    def diagonal(self) -> Array:
        entries = self.mat.getDiagonal()
        result = entries.array.copy()
        entries.destroy()
        return result

    def scale_rows(self, factors: Array, columns_too: bool = False) -> "Matrix":
        with vector(factors, self.mat.getSizes()[0], self.mat.comm) as left:
            self.mat.diagonalScale(left, left if columns_too else None)
        self._changed()
        return self

    def destroy(self) -> None:
        self._changed()
        self.mat.destroy()


class Transposed:
    """The transpose of a matrix, as a view that follows its changes."""

    def __init__(self, matrix: Matrix) -> None:
        self.T = matrix

    def __matmul__(self, block: Array) -> Array:
        return self.T.times(block, None, True)

    def times(self, block: Array, plus: Array | None = None) -> Array:
        return self.T.times(block, plus, True)


@contextmanager
def vector(values: Array, sizes: tuple[int, int], comm: Any) -> Iterator[Any]:
    view = PETSc.Vec().createWithArray(values.reshape(-1), sizes, comm=comm)
    try:
        yield view
    finally:
        view.destroy()


class Product:
    """Operators applied from right to left."""

    def __init__(self, *factors: Any) -> None:
        self.factors = factors

    @property
    def T(self) -> "Product":
        return Product(*(factor.T for factor in reversed(self.factors)))

    def __matmul__(self, block: Array) -> Array:
        for factor in reversed(self.factors):
            block = factor @ block
        return block


def summed(comm: MPI.Comm, values: Array) -> Array:
    """The sum of an array over the ranks."""
    if comm.size == 1:
        return values
    total = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total
