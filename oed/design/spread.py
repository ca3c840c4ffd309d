"""The posterior spread that a design leaves, in one scenario."""

import numpy as np

from oed.arrays import Array
from oed.design import goal
from oed.design.blocks import Indices
from oed.design.no_prior import LeastSquares
from oed.design.reduced import ReducedModel
from oed.design.terms import Root
from oed.design.whitening import stack, whitened


def with_existing(reduced: ReducedModel, chosen: Indices) -> ReducedModel:
    """The model whose candidates are `chosen`, and after them the existing sensors."""
    existing = np.flatnonzero(reduced.candidates.existing)
    return reduced.take(np.append(np.asarray(chosen, dtype=int), existing))


def design_rows(reduced: ReducedModel, chosen: Indices, weights: Array | None = None) -> Array:
    """What the existing sensors and those `chosen` read of z, with independent unit noise."""
    white = whitened(with_existing(reduced, chosen))
    return np.vstack([white.existing, stack(white.rows, white.noise, range(len(chosen)), weights)])


class Spread:
    """The posterior spread of z after the past readings and `rows`, which have unit noise."""

    def __init__(self, reduced: ReducedModel, rows: Array) -> None:
        self._target = reduced.target
        if reduced.past is not None:
            rows = np.vstack([reduced.past, rows])
        self._root = Root(rows) if reduced.has_prior else LeastSquares(rows)

    def of(self, matrix: Array) -> Array:
        """A factor of the covariance of `matrix` z, with NaN in rows that stay undetermined."""
        return self._root(matrix) if isinstance(self._root, Root) else self._root.of(matrix)

    def goal_variances(self) -> Array:
        variances = (self.of(self._target.Q) ** 2).sum(axis=1)
        unseen = self._target.unseen
        return variances if unseen is None else variances + np.diag(unseen)

    def goal_std(self) -> Array | None:
        return None if self._target.kind == "field" else np.sqrt(self.goal_variances())

    def determines_goal(self) -> bool:
        is_bayesian = isinstance(self._root, Root)
        return is_bayesian or not np.isnan(self.of(goal.weighted(self._target)[0])).any()

    def without_stand_in(self, criterion: str, value: float) -> float:
        """A `value` that was found under the stand-in for no prior, or the true one if it differs.

        It is infinite if the goal is not determined.
        """
        if isinstance(self._root, Root):
            return value
        Q, unseen = goal.weighted(self._target)
        factor, rounding = self.of(Q), max(self._root.rounding, 1e-11)
        if np.isnan(factor).any():
            return np.inf
        if criterion == "D":
            true, rounding = goal.log_det(factor), rounding * len(Q)
        else:
            true = float(np.sum(factor**2)) + (0.0 if unseen is None else float(np.trace(unseen)))
            true, rounding = true + self._target.unseen_trace, rounding * true
        return value if abs(true - value) <= rounding else true
