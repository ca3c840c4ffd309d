"""The matrices that another simulator gives: arrays, sparse matrices and linear operators."""

from typing import Any

import numpy as np

from oed.arrays import Array, finite, flatten, square_root
from oed.errors import InputError


def as_operator(name: str, matrix: Any) -> Any:
    """A matrix that multiplies in double precision, whatever the type of its entries."""
    if hasattr(matrix, "tocsr") and matrix.ndim == 2:
        entries = matrix.tocsr()
        checked = finite(name, entries.data), entries.indices, entries.indptr
        matrix = type(entries)(checked, shape=entries.shape)
    elif not hasattr(matrix, "matvec"):
        matrix = np.atleast_2d(finite(name, matrix))
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must be a matrix with at least one row and one column")
    return matrix


def as_rows(forward: Any) -> tuple[Any, int | None]:
    """`forward` with two axes, and the number of rows for each sensor if it had three."""
    if hasattr(forward, "matvec") or (hasattr(forward, "tocsr") and forward.ndim == 2):
        return forward, None
    array = finite("forward", forward)
    return (flatten(array), array.shape[1]) if array.ndim == 3 else (array, None)


def prior_factor(root: Any, covariance: Any) -> Any:
    """A factor L of the prior covariance L L', or None if there is no prior."""
    if covariance is None:
        return None if root is None else as_operator("prior_root", root)
    if root is not None:
        raise InputError("give prior_root or prior_covariance, not both")
    if hasattr(covariance, "tocsr") and covariance.shape[0] == covariance.shape[-1]:
        from scipy import sparse

        variances = finite("prior_covariance", covariance.diagonal())
        if covariance.count_nonzero() == np.count_nonzero(variances > 0) > 0:
            return sparse.diags_array(np.sqrt(np.abs(variances))).tocsr()
    is_operator = hasattr(covariance, "matvec")
    root = square_root(
        "prior_covariance", dense("prior_covariance", covariance) if is_operator else covariance
    )
    if not root.size:
        raise InputError("prior_covariance is zero, so there is nothing to learn; check it")
    return root


def _transposed_times(matrix: Any, block: Array) -> Array | None:
    """`matrix`' times `block`, or None for an operator that has no transpose."""
    if hasattr(matrix, "rmatvec"):
        try:
            matrix.rmatvec(block[:, 0])
        except NotImplementedError:
            return None
    return matrix.T @ block


def dense(name: str, matrix: Any) -> Array:
    """The entries of an operator, by products on its shorter side where it can."""
    if not hasattr(matrix, "matvec"):
        return finite(name, matrix)
    rows, columns = matrix.shape
    if rows < columns and (entries := _transposed_times(matrix, np.eye(rows))) is not None:
        return finite(name, entries).T
    units = (np.eye(columns, min(256, columns - k), -k) for k in range(0, columns, 256))
    return finite(name, np.hstack([matrix @ some for some in units]))


def times_root(name: str, matrix: Any, root: Any) -> Array:
    """The entries of `matrix` times the prior's factor `root`, if there is one."""
    matrix = as_operator(name, matrix)
    if root is None:
        return dense(name, matrix)
    if matrix.shape[1] != root.shape[0]:
        raise InputError(f"{name} has {matrix.shape[1]} columns, the prior {root.shape[0]} rows")
    few_rows = matrix.shape[0] < root.shape[1]
    if few_rows and (product := _transposed_times(root, dense(name, matrix).T)) is not None:
        return np.ascontiguousarray(finite(name, product).T)
    return finite(name, matrix @ dense("prior_root", root))


def is_small(root: Any, readings: int) -> bool:
    """Whether the prior's factor may be held whole, as the goal."""
    return bool(root.shape[0] * root.shape[1] <= 2**24 or readings >= root.shape[1])


def seen_part(G: Array, root: Any) -> tuple[Array, Array, float]:
    """G and the goal `root` z on the span of G's rows, and the variance outside that span."""
    basis, triangle = np.linalg.qr(G.T)
    size, unseen = root.shape[1], 0.0
    for start in range(0, size, 256):
        units = np.eye(size, min(256, size - start), -start)
        rest = finite("prior_root", root @ (units - basis @ basis[start : start + 256].T))
        unseen += float(np.sum(rest**2))
    return triangle.T, np.linalg.qr(root @ basis, mode="r"), unseen
