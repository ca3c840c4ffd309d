"""Designs with no prior: what readings determine, and a wide prior that stands in for none.

The search runs under the wide prior. A prior can only lower a criterion, so its bounds hold with
none. The value that is reported is then worked out without it.
"""

import numpy as np

from oed.arrays import EPSILON, Array
from oed.design.terms import inverse_factor

# The stand-in is this many times wider than an average sensor resolves. The criterion then
# differs from its limit by about the inverse square, which is rounding.
WIDTH = 1e8
INDEPENDENT = 1e-13  # the least singular value, beside the largest, that is not taken for rounding


def _column_sizes(rows: Array) -> Array:
    largest = np.abs(rows).max(axis=0, initial=0)
    largest[largest == 0] = 1.0
    return largest * np.maximum(np.linalg.norm(rows / largest, axis=0), 1.0)


def _principal(rows: Array) -> tuple[Array, Array]:
    """The singular values above rounding, and all the right singular vectors as rows."""
    _, values, right = np.linalg.svd(np.linalg.qr(rows, mode="r") if len(rows) else rows)
    return values[values > INDEPENDENT * values.max(initial=0)], right


def wide_prior(rows: Array) -> Array:
    """The square root of a prior that says nothing beside these rows, whatever their units."""
    sizes = _column_sizes(rows)
    values, right = _principal(rows / sizes)
    values = np.pad(values, (0, len(right) - len(values)), constant_values=1.0)
    return WIDTH * right.T / values / sizes[:, None]


class LeastSquares:
    """The covariance of z after whitened `rows` alone, where they determine it.

    Attributes:
        rounding: the relative error that the rows' own rounding leaves in that covariance.
    """

    def __init__(self, rows: Array) -> None:
        # Neither the unit of an unknown nor the precision of a reading bears on the rank.
        balanced, self._sizes = rows[rows.any(axis=1)], np.ones(rows.shape[1])
        for _ in range(3):
            sizes = _column_sizes(balanced)
            balanced, self._sizes = balanced / sizes, self._sizes * sizes
            balanced /= _column_sizes(balanced.T)[:, None]
        values, right = _principal(balanced)
        rank = len(values)
        self.rounding = 64 * EPSILON * (values[0] / values[-1] if rank else 1.0)
        self._unread, self._free = ~rows.any(axis=0), right[rank:].T
        basis = np.eye(rank) if rank == len(right) else right[:rank].T
        self._factor = np.zeros((len(right), len(right)))
        if rank:
            self._factor[:, :rank] = basis @ inverse_factor(rows / self._sizes @ basis)[0]

    def of(self, matrix: Array) -> Array:
        """A factor of the covariance of `matrix` z, with NaN in rows that stay undetermined."""
        scaled = matrix / self._sizes
        factor, loose = scaled @ self._factor, np.linalg.norm(scaled @ self._free, axis=1)
        allowed = max(self.rounding, 1e-11) * np.linalg.norm(scaled, axis=1)
        factor[(loose > allowed) | matrix[:, self._unread].any(axis=1)] = np.nan
        return factor
