"""Array types and the few helpers that every layer needs."""

import math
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
    """`values` as a dense array of floats, all finite. Refuses types that would lose meaning."""
    given: Any = values.toarray() if hasattr(values, "toarray") else values
    if _hides_entries(given):
        raise InputError(f"{name} has masked entries; fill them in, or leave them out")
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O" and any(isinstance(entry, complex) for entry in array.flat):
            array = array.astype(complex)
        imaginary, dated = array.dtype.kind == "c" and array.imag.any(), array.dtype.kind in "mM"
        array = np.asarray(array.real if array.dtype.kind == "c" else array, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold numbers, in rows of equal length") from None
    if imaginary:
        raise InputError(
            f"{name} is complex; give its real and imaginary parts as separate entries"
        )
    if dated:
        raise InputError(f"{name} holds dates or durations; give numbers in the model's time unit")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array


def _hides_entries(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(_hides_entries(v) for v in values if not isinstance(v, float | int))
    return getattr(values, "_mask", None) is not None and bool(np.any(values._mask))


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
    """A factor L of a covariance = L L', without its null directions.

    The entries may have been rounded, to single precision or to six digits.
    """
    matrix = finite(name, covariance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be a square matrix")
    # Working on correlations keeps components with very different units.
    std = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(std > 0, std, 1.0)
    correlation = matrix / scale / scale[:, None]
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    rounding = 2e-3 if getattr(covariance, "dtype", None) == np.float16 else 1e-5
    lopsided = np.abs(correlation - correlation.T).max() > rounding
    if lopsided or values[0] < -rounding * np.sqrt(len(values)) or matrix[std == 0].any():
        raise InputError(f"{name} must be symmetric and positive semi-definite")
    kept = values > max(EPSILON * values[-1], -values[0])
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


def flatten(rows: Array) -> Array:
    """(..., r) as (rows, r), also when r is 0."""
    return rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])


def ranges(starts: Array, counts: Array) -> Array:
    """The runs of `counts` whole numbers from each of `starts`, one after another."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def labels(*columns: ArrayLike) -> Array:
    """Number the distinct rows of a table from 0, in sorted order. Equal rows share a number."""
    numbers = np.unique(columns[0], return_inverse=True)[1]
    for column in columns[1:]:
        values, own = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(values) + own, return_inverse=True)[1]
    return numbers


def ranks(keys: Array) -> Array:
    """For each entry, how many earlier ones are equal to it."""
    order = np.argsort(keys, kind="stable")
    result = np.empty(len(keys), dtype=int)
    result[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return result


def instants(times: Array) -> Array:
    """Number times in order, so that those that differ only by rounding share a number.

    3 * 0.1 is the time 0.3, but two Unix time stamps a millisecond apart are distinct.
    """
    values, places = np.unique(times, return_inverse=True)
    if not len(values):
        return places
    sizes, span = np.abs(values[1:]), values[-1] - values[0]
    rounding = 16 * EPSILON * (sizes + span) + 1e-9 * np.minimum(sizes, span)
    return np.append(0, np.cumsum(np.diff(values) > rounding))[places]
