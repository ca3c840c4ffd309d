"""Confidence ellipses for pairs of goal components."""

import numpy as np

from oed.arrays import Array, gram_factor
from oed.design.reduced import ReducedModel
from oed.design.result import Design, Spread
from oed.errors import InputError


def confidence_ellipse(
    reduced: ReducedModel, design: Design, pair: tuple[int, int] = (0, 1), level: float = 0.95
) -> Array:
    """The outline, (200, 2), that holds two goal components with probability `level`."""
    goal, mean, both = reduced.target, reduced.goal_mean(), list(pair)
    if mean is None or design.rows is None or max(pair) >= len(mean) or not 0 < level < 1:
        raise InputError("an ellipse needs two components of the goal, and a level in (0, 1)")
    factor = Spread(reduced, design.rows).of(goal.Q[both])
    covariance = factor @ factor.T + (0 if goal.unseen is None else goal.unseen[np.ix_(both, both)])
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log1p(-level)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return mean[both] + circle @ gram_factor(covariance)
