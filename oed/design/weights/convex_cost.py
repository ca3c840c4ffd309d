"""Weights under any convex cost G of their total K, by a search for the penalty G'(K).

For every penalty b, the best objective under it, plus the least of G(K) - b K, is a lower bound.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.total_cost import TotalCost
from oed.errors import InputError


def with_convex_cost(
    criterion: Criterion,
    cost: TotalCost,
    minimise: Callable[[WeightCost, Array | None], Run],
    deadline: Deadline,
) -> Run:
    """The best weights, given a way to `minimise` under a penalty from some weights or none."""
    if not math.isfinite(cost(0.0)):
        raise InputError("the cost of no weight must be finite; correct it")
    runs: dict[float, Run] = {}

    def excess(log_penalty: float) -> float:
        """Zero at the right penalty, and rising with it."""
        if log_penalty not in runs:
            nearest = min(runs, key=lambda other: abs(other - log_penalty), default=np.inf)
            start = runs[nearest].weights if abs(nearest - log_penalty) < 1 else None
            runs[log_penalty] = minimise(WeightCost(math.exp(log_penalty)), start)
        slope = cost.slope(float(runs[log_penalty].weights.sum()))
        miss = float(np.clip(log_penalty - math.log(max(slope, 1e-300)), -10, 10))
        return 0.0 if deadline.passed or abs(miss) < 1e-8 else miss

    finite = cost.largest(lambda total: total < 1 and math.isfinite(cost(total)))
    slope = cost.slope(finite / 2)
    near = far = math.log(slope) if 0 < slope < math.inf else 0.0
    while excess(near) * excess(far) > 0:
        near, far = far, far - math.copysign(2.0, excess(far))
        if abs(far) > 200:
            raise InputError("the cost must grow with the total weight; correct it")
    if near != far:
        brentq(excess, min(near, far), max(near, far), xtol=1e-11, maxiter=200)
    return _best(criterion, cost, list(runs.values()))


def _best(criterion: Criterion, cost: TotalCost, runs: list[Run]) -> Run:
    best = Run(criterion, WeightCost(), runs[0].weights)
    for run in runs:
        weights, support = run.weights, np.flatnonzero(run.weights)
        if math.isinf(cost(float(weights.sum()))):
            most = cost.largest(lambda total: math.isfinite(cost(total)))
            weights = weights * (1 - 1e-13) * most / weights.sum()
        objective = criterion.value(support, weights[support]) + cost(float(weights.sum()))
        if objective < best.objective:
            best.weights, best.objective = weights, objective
    # At the optimum K G'(K) is at most what all weight gains, and that is at most this.
    floor = criterion.constants.min() + cost(0.0)
    gain = best.objective - floor if criterion.name == "A" else criterion.rank
    most = cost.largest(lambda total: total * cost.slope(total) <= gain) * 1.001
    cost.check(most)
    for run in runs:
        penalty = run.weight_cost.penalty
        total = cost.best_total(penalty, most)
        best.bound = max(best.bound, run.bound + cost(total) - penalty * total)
    best.note(max(best.objective - best.bound, 0.0))
    return best
