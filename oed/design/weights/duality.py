"""What weight costs, and the bound that convexity gives at any weights."""

import time
from dataclasses import dataclass, field

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion


@dataclass(frozen=True, eq=False)
class WeightCost:
    """Either a `penalty` per unit weight, or at most `total` for the sum of `prices` * weights.

    No weight may pass `cap`.
    """

    penalty: float = 0.0
    total: float | None = None
    cap: float = np.inf
    prices: Array | None = None

    def price_of(self, count: int) -> Array:
        return np.ones(count) if self.prices is None else self.prices

    def most_weight(self, criterion: Criterion, objective: float) -> float:
        """No optimal design has more total weight, as -gradient . weights is bounded."""
        if self.total is not None:
            return self.total
        is_trace = criterion.name == "A"
        return ((objective - criterion.constant) / 2 if is_trace else criterion.rank) / self.penalty

    def gap(self, criterion: Criterion, objective: float, weights: Array, gradient: Array) -> float:
        """The primal-dual gap: how far the tangent plane can fall over the allowed weights."""
        slopes = gradient + self.penalty
        most, prices = self.most_weight(criterion, objective), self.price_of(len(weights))
        rates = np.minimum(slopes / prices, 0)
        if np.isinf(self.cap):
            return float(slopes @ weights - most * rates.min())
        order = np.argsort(rates)
        spent = np.diff(np.minimum(np.cumsum(self.cap * prices[order]), most), prepend=0.0)
        return float(slopes @ weights - spent @ rates[order])


@dataclass
class Run:
    """The state of an iteration on the weights of all candidates.

    Attributes:
        witness: the weights whose tangent plane gave `bound`.
    """

    criterion: Criterion
    weight_cost: WeightCost
    weights: Array
    objective: float = np.inf
    bound: float = -np.inf
    witness: Array | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    _began: float = field(default_factory=time.perf_counter)

    def visit(self, weights: Array) -> Array:
        """Move to `weights`, note the objective and the bound, and give the gradient."""
        value, gradient = self.criterion.value_and_gradient(weights)
        self.weights, self.objective = weights, value + self.weight_cost.penalty * weights.sum()
        gap = self.weight_cost.gap(self.criterion, self.objective, weights, gradient)
        if self.objective - gap > self.bound:
            self.bound, self.witness = self.objective - gap, weights
        self.history.append(
            {
                "objective": float(self.objective),
                "gap": max(gap, 0.0),
                "support": int(np.count_nonzero(weights)),
                "seconds": time.perf_counter() - self._began,
            }
        )
        return gradient

    def closed(self, tolerance: float) -> bool:
        return self.objective - self.bound <= tolerance * abs(self.objective)
