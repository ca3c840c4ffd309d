"""The convex relaxation: fractions of sensors can do no worse than any subset."""

from dataclasses import replace

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.subset.nodes import Node
from oed.design.subset.rules import Rules
from oed.design.weights.active_points import active_points
from oed.design.weights.duality import WeightCost


def relaxed_bound(
    criterion: Criterion, rules: Rules, node: Node, deadline: Deadline
) -> tuple[float, Array]:
    """A bound on a node's subsets, and the relaxed weights. It holds however early it stops."""
    if criterion.is_correlated:
        return -np.inf, node.weights
    rest, room = np.flatnonzero(node.spare), rules.room(node.chosen, node.spare)
    criterion = criterion.intact.mixed(criterion.shares(criterion.roots(node.chosen)))
    left = criterion if len(rest) == len(criterion) else criterion.restricted(rest)
    if node.chosen:
        left = left.given(criterion.roots(node.chosen)).compressed()
    weight_costs = [WeightCost(total=room, cap=float(node.spare.max()))]
    costs, money = rules.costs[rest], rules.money(node.chosen)
    if costs @ node.spare[rest] > money > 0 and np.ptp(costs) > 0:
        prices = np.maximum(costs, 1e-6 * costs.max())
        total = money + float((prices - costs) @ node.spare[rest])
        weight_costs.append(replace(weight_costs[0], total=total, prices=prices))
    runs = [
        active_points(left, cost, node.weights[rest], deadline, tolerance=1e-3, max_iterations=30)
        for cost in weight_costs
    ]
    tightest, weights = max(runs, key=lambda run: run.bound), np.zeros(len(criterion))
    weights[rest] = tightest.weights
    return tightest.bound - 1e-11 * abs(tightest.bound), weights
