"""Array types and the few helpers that every layer needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oed.errors import InputError

Array = NDArray[Any]
EPSILON = float(np.finfo(float).eps)


def chunks(count: int, width: float, entries: int = 2**21) -> Iterator[slice]:
    """Slices of `count` items of `width` entries each, which keep temporaries small."""
    step = max(1, int(entries // max(width, 1)))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def finite(name: str, values: ArrayLike) -> Array:
    """`values` as an array of floats, all finite."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array


def one_each(name: str, values: ArrayLike, count: int) -> Array:
    """One number for each of `count` items, from one for all or one for each."""
    array = finite(name, values)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one number or a list of {count}, not of {array.size}")
    return np.broadcast_to(array, (count,)).copy()


def as_points(name: str, points: ArrayLike) -> Array:
    """Points as rows. A flat list is a list of points on a line."""
    array = finite(name, points)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not len(array) or not 1 <= array.shape[1] <= 3:
        raise InputError(f"{name} must be a list of points, each with 1 to 3 coordinates")
    return array


def square_root(name: str, covariance: ArrayLike) -> Array:
    """A factor L of a covariance = L L', without its null directions."""
    matrix = finite(name, covariance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix")
    # Working on correlations keeps components with very different units.
    std = np.sqrt(np.abs(np.diag(matrix)))
    std[std == 0] = 1.0
    correlation = matrix / np.outer(std, std)
    values, vectors = np.linalg.eigh(correlation)
    if not np.allclose(correlation, correlation.T, atol=1e-10) or values[0] < -1e-9 * values[-1]:
        raise InputError(f"{name} must be symmetric and positive semi-definite")
    kept = values > EPSILON * values[-1]
    return std[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def gram_factor(gram: Array) -> Array:
    """F with F' F = `gram`, a computed Gram matrix that rounding may have made indefinite."""
    try:
        return np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return (vectors * np.sqrt(np.maximum(values, 0))).T


def distances(a: Array, b: Array) -> Array:
    """The distance from each row of `a` to each row of `b`."""
    return np.sqrt(sum((a[:, None, i] - b[None, :, i]) ** 2 for i in range(a.shape[1])))
