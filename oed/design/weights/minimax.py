"""Weights for the worst of several scenarios, by the exponential method of multipliers.

The worst value is the largest mean over all probabilities, so the bound on any mean holds for it.
Each round minimises a smooth worst case, and then moves probability to the scenarios that bind.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.weights.duality import Run, WeightCost

ROUNDS = 40


def minimax(
    criterion: Criterion,
    weight_cost: WeightCost,
    start: Array,
    deadline: Deadline,
    minimise: Callable[[Criterion, Array], Run],
    tolerance: float = 1e-11,
) -> Run:
    """Minimise any criterion, given a way to `minimise` a smooth one from some weights."""
    if not np.isinf(criterion.sharpness):
        return minimise(criterion, start)
    best, weights = Run(criterion, weight_cost, start), start
    shares = np.full(len(criterion.constants), 1 / len(criterion.constants))
    for number in range(ROUNDS):
        gradient = criterion.mixed(shares).value_and_gradient(weights)[1]
        scale = -float(gradient @ weights) or float(np.ptp(criterion.values([]))) or 1.0
        sharpness = min(3.0 ** (number + 1), 1e5) / abs(scale)
        smooth = replace(criterion, probabilities=shares, sharpness=sharpness)
        run = minimise(smooth, weights)
        weights, roots = run.weights, criterion.roots_of_weights(run.weights)
        objective = criterion.value_at(roots) + weight_cost.penalty * weights.sum()
        if objective < best.objective:
            best.weights, best.objective = weights, objective
        mean = Run(criterion.mixed(shares := smooth.shares(roots)), weight_cost, weights)
        mean.visit(weights)
        if mean.bound > best.bound:
            best.bound, best.witness, best.shares = mean.bound, weights, shares
        gap = max(best.objective - best.bound, 0.0)
        best.note(gap)
        if best.closed(tolerance) or deadline.passed:
            break
        shares = np.maximum(shares, 1e-16)  # a scenario can come to bind again
    return best
