"""What a design loses with some of its sensors, from one factorisation of the whole design.

Without the rows L, the covariance grows from P to P + B'B. No digits cancel in that sum.
"""

import numpy as np

from oed.arrays import Array, chunks
from oed.design.blocks import Indices
from oed.design.terms import Root, Term


class Removal:
    """One term for the sensors `chosen`, which are referred to by their places in that list."""

    def __init__(self, term: Term, chosen: Indices, weights: Array | None = None) -> None:
        self.term, self.layout = term, term.rows.layout.take(chosen)
        taken = term.stack(chosen, weights)
        self.root = Root(taken)
        self.value = term.value(self.root)
        left, sizes, right = np.linalg.svd(taken, full_matrices=len(taken) > taken.shape[1])
        if term.noise is not None:
            self._mixing = term.noise.whiten(term.rows.layout.rows_of(chosen), np.eye(len(taken))).T
            left = self._mixing @ left
        variances = np.pad(1 + sizes**2, (0, len(taken) - len(sizes)), constant_values=1)
        self._inverse_root = left / np.sqrt(variances)  # of the readings' covariance
        self._pull = left[:, : len(sizes)] * (sizes / (1 + sizes**2)) @ right

    def factors(self, rows: Array) -> tuple[Array, Array]:
        """For each set of `rows`, (B, p): B, of shape (B, p, r), and each row's loss in turn."""
        lower = np.linalg.qr(self._inverse_root[rows].mT, mode="r").mT
        back = np.linalg.solve(lower, self._pull[rows])
        if self.term.Q is not None:
            return back, ((back @ self.term.Q.T) ** 2).sum(axis=2)
        losses = -2 * np.log(np.abs(np.linalg.diagonal(lower)))
        if self.term.noise is not None:  # the lost rows' noise leaves the determinant too
            triangles = np.linalg.qr(self._mixing[rows].mT, mode="r")
            losses += 2 * np.log(np.abs(np.linalg.diagonal(triangles)))
        return back, self.term.sign * losses

    def without(self, losses: Array) -> Array:
        """The value after each of `losses`, (B, f)."""
        values = np.full(len(losses), self.value)
        for which, rows in self.layout.batches(losses):
            for part in chunks(len(which), rows.shape[1] * (len(self._pull) + self._pull.shape[1])):
                values[which[part]] += self.factors(rows[part])[1].sum(axis=1)
        return values

    def prefixes(self) -> Array:
        """The value with the first 0, 1, ..., k sensors."""
        losses = self.factors(np.arange(len(self._pull))[None, ::-1])[1][0]
        return self.value + np.append(np.cumsum(losses)[::-1][self.layout.starts], 0.0)
