"""Primal-Dual-Active-Point: insert the points that are wanted most, then find the best weights."""

from functools import cached_property
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.measures import remove_points
from oed.design.weights.newton import optimise


class Insertion:
    """Picks up to `most` new points a step: local peaks of the gain, where positions are known."""

    def __init__(self, most: int, positions: Array | None = None) -> None:
        self.most, self.positions = most, positions

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.positions, balanced_tree=False, compact_nodes=False)

    def __call__(self, gains: Array) -> Array:
        wanted = _largest(gains, np.flatnonzero(gains > 0), 20_000)
        if self.positions is not None and self.most > 1 and len(wanted) > 1:
            count = min(3 ** self.positions.shape[1], 15, len(gains))
            near = self._tree.query(self.positions[wanted], k=count)[1]
            wanted = wanted[gains[wanted] >= gains[near].max(axis=1)]
        return _largest(gains, wanted, self.most)


def _largest(values: Array, among: Array, count: int) -> Array:
    return among if len(among) <= count else among[np.argpartition(-values[among], count)[:count]]


def active_points(
    criterion: Criterion,
    weight_cost: WeightCost,
    start: Array,
    deadline: Deadline,
    *,
    tolerance: float,
    max_iterations: int,
    insertion: Insertion | None = None,
    sparsify: bool = False,
) -> Run:
    """With a total weight and one point a step, this is the accelerated Fedorov-Wynn method."""
    insertion = insertion or Insertion(100)
    prices, total = weight_cost.price_of(len(start)), weight_cost.total
    run = Run(criterion, weight_cost, start)
    if total is not None and total >= weight_cost.cap * prices.sum():
        run.visit(np.full(len(start), weight_cost.cap))
        return run
    gradient = run.visit(start)
    rate = weight_cost.penalty or float(-gradient @ start / max(prices @ start, 1e-300))
    rate = rate or float((-gradient / prices).max())
    for iteration in range(max_iterations):
        feasible = total is None or prices @ run.weights <= total * (1 + 1e-12)
        if (feasible and run.closed(tolerance)) or deadline.passed or rate <= 0:
            break
        gains = np.where(run.weights > 0, 0.0, -gradient / prices - rate * (1 + 1e-13))
        new = insertion(gains)
        if total is not None and np.isfinite(weight_cost.cap):
            new = _with_room(new, gains, run.weights, prices * weight_cost.cap, total)
        if iteration and not len(new):
            break
        active = np.union1d(np.flatnonzero(run.weights), new)
        few = criterion.restricted(active).compressed()
        weights = np.zeros(len(start))
        weights[active], rate = optimise(
            few,
            run.weights[active],
            prices[active],
            rate,
            total,
            weight_cost.cap,
            tolerance / 10,
            deadline,
        )
        if total is not None and np.isinf(weight_cost.cap) and weights.any():
            weights *= total / (prices @ weights)
        gradient = run.visit(remove_points(criterion, weights) if sparsify else weights)
    return run


def _with_room(new: Array, gains: Array, weights: Array, capacities: Array, total: float) -> Array:
    """`new` and more points, until the active ones can hold more than the total weight."""
    idle = np.flatnonzero(weights == 0)
    idle = idle[np.argsort(-gains[idle])]
    held = capacities[weights > 0].sum() + np.cumsum(capacities[idle]) - capacities[idle]
    return np.union1d(new, idle[held <= total])
