"""Confidence ellipses for pairs of goal components."""

import numpy as np

from oed.arrays import Array, gram_factor
from oed.design.reduced import ReducedModel
from oed.design.result import Design, Spread
from oed.errors import InputError


def confidence_ellipse(
    reduced: ReducedModel, design: Design, pair: tuple[int, int] = (0, 1), level: float = 0.95
) -> Array:
    """The ellipse that holds two components of the goal with a given probability.

    Args:
        reduced: the model that the design is for.
        design: whose readings are counted.
        pair: the indices of the two components.
        level: the probability.

    Returns:
        (200, 2), points along the outline, around the goal's mean.
    """
    if not isinstance(reduced, ReducedModel):
        raise InputError(
            "an ellipse needs a single reduced model; give one of the scenarios' models"
        )
    goal, mean, both = reduced.target, reduced.goal_mean(), list(pair)
    known = mean is not None and len(both) == 2 and all(k in range(len(mean)) for k in both)
    if mean is None or design.rows is None or not known or not 0 < level < 1:
        raise InputError("an ellipse needs two components of the goal, and a level in (0, 1)")
    factor = Spread(reduced, design.rows).of(goal.Q[both])
    if np.isnan(factor).any():
        raise InputError(
            "with no prior, this design does not determine both components; add sensors"
        )
    covariance = factor @ factor.T + (0 if goal.unseen is None else goal.unseen[np.ix_(both, both)])
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log1p(-level)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return mean[both] + circle @ gram_factor(covariance)
