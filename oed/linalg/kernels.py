"""The compiled kernels, and the arrays that they work on."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from oed import native
from oed.arrays import Array

_CACHE_LINE = 64


class Rows:
    """A matrix in compressed sparse rows, with 32-bit indices."""

    def __init__(self, starts: Array, columns: Array, entries: Array) -> None:
        self.starts, self.columns = np.asarray(starts, np.int32), np.asarray(columns, np.int32)
        self.entries, self.size = entries, len(starts) - 1

    def __iter__(self) -> Iterator[Array]:
        return iter((self.starts, self.columns, self.entries))

    def as_scipy(self) -> Any:
        """A view, if the matrix is square."""
        return sparse.csr_array((self.entries, self.columns, self.starts), (self.size,) * 2)

    @functools.cached_property
    def row_norms(self) -> Array:
        return row_norms(self.starts, self.entries)

    @functools.cached_property
    def _product(self) -> Any:
        return kernel("blocks").bound("product", self.size, *self)

    @functools.cached_property
    def _residual_sizes(self) -> Any:
        return kernel("blocks").bound("residual_sizes", self.size, *self, 1 / self.row_norms)

    def times(self, block: Array, plus: Array | None = None) -> Array:
        """matrix @ block + plus, as a row-major block."""
        block = row_major(block)
        result = empty_block(self.size, block.shape[1])
        if plus is not None:
            plus = row_major(plus)
            assert plus.shape == result.shape
        self._product(block.shape[1], block, plus, result)
        return result

    def residual_sizes(
        self, solutions: Array, loads: Array, then: "Rows | None" = None
    ) -> tuple[Array, Array | None]:
        """(3, width): 1-norms of the residuals, loads and solutions, with each row scaled to 1.

        The same pass gives the product of `then`, a matrix of this shape, with the solutions.
        """
        sizes, product = np.zeros((4, loads.shape[1])), empty_block(*loads.shape) if then else None
        self._residual_sizes(loads.shape[1], solutions, loads, sizes, product, *then or [None] * 3)
        return sizes[:3], product

    def transposed(self, columns: int) -> "Rows":
        """The transpose of a matrix with so many `columns`."""
        starts, count = np.zeros(columns + 2, np.int32), len(self.entries)
        result = Rows(starts[:-1], np.empty(count, np.int32), np.empty(count))
        kernel("blocks").transpose(self.size, columns, *self, *result)
        return result


def row_norms(starts: Array, entries: Array) -> Array:
    """The 1-norm of each row of a matrix in compressed sparse rows, or 1 if the row is zero."""
    used, norms = np.diff(starts) > 0, np.zeros(len(starts) - 1)
    if used.any():
        norms[used] = np.add.reduceat(np.abs(entries), starts[:-1][used])
    return np.where(norms == 0, 1.0, norms)


@functools.cache
def kernel(name: str) -> Any:
    """The functions of a C file in this folder, or None if it cannot be compiled."""
    # These loops are unrolled by hand, so -O3 would only double the time to compile.
    return native.load(Path(__file__).with_name(f"{name}.c"), "-O2", "-ftree-vectorize")


def empty_block(rows: int, width: int) -> Array:
    """A row-major block. A large one starts on a cache line, so that no load straddles two."""
    if rows * width < 4096:
        return np.empty((rows, width))
    room = np.empty(rows * width + _CACHE_LINE // 8)
    return room[-room.ctypes.data % _CACHE_LINE // 8 :][: rows * width].reshape(rows, width)


def row_major(block: Array) -> Array:
    """`block`, or a single vector, as the kernels need it. It is copied only if it has to be."""
    block = block if block.ndim == 2 else block[:, None]
    return block if block.flags.c_contiguous and block.dtype == float else copied(block)


def column_major(block: Array) -> Array:
    """`block`, or a single vector, as PETSc needs it. It is copied only if it has to be."""
    block = block if block.ndim == 2 else block[:, None]
    if block.flags.f_contiguous and block.dtype == float:
        return block
    copy = np.empty(block.shape, order="F")
    take_rows(block, np.arange(len(block)), copy)
    return copy


def copied(block: Array) -> Array:
    """A row-major copy."""
    copy = empty_block(*block.shape)
    if block.flags.c_contiguous:
        copy[:] = block
    else:
        put_rows(copy, np.arange(len(block)), block)
    return copy


def take_rows(block: Array, rows: Array, out: Array) -> None:
    """out[:] = block[rows], which is quick from a row-major block into columns."""
    if not _exchanged(block, rows, out, False):
        out.T[:] = block.T.take(rows, axis=1)


def put_rows(block: Array, rows: Array, columns: Array) -> None:
    """block[rows] = columns, which is quick from columns into a row-major block."""
    if not _exchanged(block, rows, columns, True):
        block[rows] = columns


def _exchanged(block: Array, rows: Array, columns: Array, into_block: bool) -> bool:
    suited = block.flags.c_contiguous and columns.strides[0] == 8 and columns.size > 4096
    if not (suited and block.dtype == columns.dtype == float and kernel("blocks")):
        return False
    assert columns.shape == (len(rows), block.shape[1])
    rows, stride = np.ascontiguousarray(rows, np.int64), columns.strides[1] // 8
    kernel("blocks").exchange(len(rows), rows, block.shape[1], block, columns, stride, into_block)
    return True
