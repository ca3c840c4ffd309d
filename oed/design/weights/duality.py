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
        floor = criterion.constants.min() if criterion.sharpness else criterion.constant
        return ((objective - floor) / 2 if criterion.name == "A" else criterion.rank) / self.penalty

    def gap(
        self,
        criterion: Criterion,
        objective: float,
        weights: Array,
        gradient: Array,
        rounding: Array | float = 0.0,
    ) -> float:
        """The primal-dual gap: how far the tangent plane can fall over the allowed weights.

        The `gradient` may be off by `rounding`.
        """
        slopes = gradient + self.penalty + rounding
        most, prices = self.most_weight(criterion, objective), self.price_of(len(weights))
        rates = np.minimum((slopes - 2 * rounding) / prices, 0)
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
        shares: for a worst case, the probabilities of the mean whose tangent plane that was.
    """

    criterion: Criterion
    weight_cost: WeightCost
    weights: Array
    objective: float = np.inf
    bound: float = -np.inf
    witness: Array | None = None
    shares: Array | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    _began: float = field(default_factory=time.perf_counter)

    def visit(self, weights: Array) -> Array:
        """Move to `weights`, note the objective and the bound, and give the gradient."""
        roots = self.criterion.roots_of_weights(weights)
        value = self.criterion.value_at(roots)
        gradient, rounding = self.criterion.gradient_and_rounding(roots)
        self.weights, self.objective = weights, value + self.weight_cost.penalty * weights.sum()
        gap = self.weight_cost.gap(self.criterion, self.objective, weights, gradient, rounding)
        if self.objective - gap > self.bound:
            self.bound, self.witness = self.objective - gap, weights
        self.note(gap)
        return gradient

    def note(self, gap: float) -> None:
        """Add the present state to the history."""
        self.history.append(
            {
                "objective": float(self.objective),
                "gap": max(gap, 0.0),
                "support": int(np.count_nonzero(self.weights)),
                "seconds": time.perf_counter() - self._began,
            }
        )

    def closed(self, tolerance: float) -> bool:
        return self.objective - self.bound <= tolerance * abs(self.objective)
