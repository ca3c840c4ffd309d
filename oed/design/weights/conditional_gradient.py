"""Point insertion with a convex step: conditional gradient, SPINAT and Fedorov-Wynn."""

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.measures import remove_points


def conditional_gradient(
    criterion: Criterion,
    weight_cost: WeightCost,
    start: Array,
    deadline: Deadline,
    *,
    tolerance: float,
    max_iterations: int,
    threshold: bool = False,
    sparsify: bool = False,
) -> Run:
    """With a total weight this is Fedorov-Wynn; with `threshold` and a penalty, SPINAT."""
    run = Run(criterion, weight_cost, start)
    gradient, length = run.visit(start), 1.0
    for _ in range(max_iterations):
        if run.closed(tolerance) or deadline.passed:
            break
        best = int(gradient.argmin())
        active = np.union1d(np.flatnonzero(run.weights), [best])
        few, current = criterion.restricted(active), run.weights[active]
        corner = weight_cost.most_weight(criterion, run.objective) * (active == best)
        direction = corner * (gradient[best] < -weight_cost.penalty) - current
        slope = (gradient[active] + weight_cost.penalty) @ direction
        length = min(1.0, 16 * length)
        while (
            _objective(few, weight_cost, current + length * direction)
            > run.objective + 0.5 * length * slope
        ):
            length /= 2
            if length < 1e-30:
                return run
        weights = np.zeros(len(start))
        current = current + length * direction
        weights[active] = _thresholded(few, weight_cost, current) if threshold else current
        gradient = run.visit(remove_points(criterion, weights) if sparsify else weights)
    return run


def _objective(criterion: Criterion, weight_cost: WeightCost, weights: Array) -> float:
    return criterion.value(np.arange(len(weights)), weights) + weight_cost.penalty * weights.sum()


def _thresholded(criterion: Criterion, weight_cost: WeightCost, weights: Array) -> Array:
    """One projected gradient step, whose first try removes every point that should shrink."""
    value, gradient = criterion.value_and_gradient(weights)
    slopes, objective = gradient + weight_cost.penalty, value + weight_cost.penalty * weights.sum()
    shrinking = slopes > 0
    first = 2 * (weights[shrinking] / slopes[shrinking]).max(
        initial=weights.max() / weight_cost.penalty
    )
    for length in first * 0.5 ** np.arange(60):
        trial = np.maximum(weights - length * slopes, 0)
        if _objective(criterion, weight_cost, trial) <= objective:
            return trial
    return weights
