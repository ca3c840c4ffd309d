"""The convex relaxation: weights between 0 and 1 can do no worse than any subset."""

from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.subset.rules import Rules
from oed.design.weights.active_points import active_points
from oed.design.weights.duality import WeightCost


def relaxed_bound(
    criterion: Criterion,
    rules: Rules,
    chosen: Sequence[int],
    rest: Array,
    start: Array,
    deadline: Deadline,
) -> tuple[float, Array]:
    """A bound on `chosen` plus any allowed subset of `rest`, and the relaxed weights on `rest`.

    `start` is a guess of those weights. The bound holds however early the solver stops.
    """
    if criterion.correlated is not None:
        return -np.inf, start
    left = criterion if len(rest) == len(criterion) else criterion.restricted(rest)
    if chosen:
        left = left.given(criterion.roots(chosen)).compressed()
    weight_costs = [WeightCost(total=rules.room(chosen, rest), cap=1.0)]
    costs = rules.costs[rest]
    if costs.sum() > rules.money(chosen) > 0 and np.ptp(costs) > 0:
        prices = np.maximum(costs, 1e-6 * costs.max())
        money = rules.money(chosen) + float((prices - costs).sum())
        weight_costs.append(WeightCost(total=money, cap=1.0, prices=prices))
    runs = [
        active_points(left, weight_cost, start, deadline, tolerance=1e-3, max_iterations=30)
        for weight_cost in weight_costs
    ]
    tightest = max(runs, key=lambda run: run.bound)
    return tightest.bound - 1e-11 * abs(tightest.bound), tightest.weights
