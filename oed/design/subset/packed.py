"""Many small symmetric systems at once.

A batch of matrices is packed: the lower triangle, column by column, along the first axis, and
the batch along the others. Elimination on that layout is several times faster than a LAPACK call
for each matrix.
"""

from functools import cache

import numpy as np

from oed.arrays import Array


@cache
def triangle(size: int) -> tuple[Array, Array]:
    """The row and column of each packed entry."""
    columns, rows = np.triu_indices(size)
    return rows, columns


def products(a: Array, b: Array) -> Array:
    """Packed a b' for batches of shape (..., T, k), where that product is symmetric."""
    if a.shape[-2] == 1:
        return np.einsum("...tk,...tk->t...", a, b)
    rows, columns = triangle(a.shape[-2])
    return np.moveaxis(a @ b.mT, (-2, -1), (0, 1))[rows, columns]


def identity(size: int, batch_axes: int = 1) -> Array:
    rows, columns = triangle(size)
    return (rows == columns).astype(float).reshape(-1, *[1] * batch_axes)


def gains(K: Array, N: Array | None) -> Array:
    """trace(K^-1 N), or log det K without N. Overwrites both; NaN marks a breakdown."""
    size = int(np.sqrt(2 * len(K)))
    with np.errstate(all="ignore"):
        return _by_elimination(K, N, size) if size <= 16 else _by_lapack(K, N, size)


def _by_elimination(K: Array, N: Array | None, size: int) -> Array:
    starts = np.concatenate([[0], np.cumsum(np.arange(size, 0, -1))])
    total = np.zeros(K.shape[1:])
    for step in range(size):
        pivot, below = starts[step], slice(starts[step] + 1, starts[step + 1])
        inverse = np.where(K[pivot] > 0, 1 / K[pivot], np.nan)
        factors = K[below] * inverse
        if N is None:
            total -= np.log(inverse)
        else:
            total += N[pivot] * inverse
            mixed = N[below] - 0.5 * N[pivot] * factors
        for j in range(size - step - 1):
            column = slice(starts[step + 1 + j], starts[step + 2 + j])
            K[column] -= K[below][j:] * factors[j]
            if N is not None:
                N[column] -= mixed[j:] * factors[j]
                N[column] -= factors[j:] * mixed[j]
    return total


def _by_lapack(K: Array, N: Array | None, size: int) -> Array:
    rows, columns = triangle(size)
    entry = np.empty((size, size), dtype=int)
    entry[rows, columns] = entry[columns, rows] = np.arange(len(rows))
    full = np.moveaxis(K[entry], (0, 1), (-2, -1))
    try:
        if N is None:
            return 2 * np.log(np.linalg.diagonal(np.linalg.cholesky(full))).sum(axis=-1)
        return np.linalg.trace(np.linalg.solve(full, np.moveaxis(N[entry], (0, 1), (-2, -1))))
    except np.linalg.LinAlgError:
        return np.full(K.shape[1:], np.nan)
