"""A convex cost of the total weight, which the thesis calls G."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oed.errors import InputError

_STEP = 1e-7  # of the difference quotients, relative


@dataclass(frozen=True, eq=False)
class TotalCost:
    """A convex function of the total weight that never falls, on totals from 0 to `limit`.

    Attributes:
        function: the cost of a total; or a number, which is the cost of one unit.
    """

    function: Callable[[float], float] | float
    limit: float = math.inf

    def __call__(self, total: float) -> float:
        if total > self.limit * (1 + 1e-12):
            return math.inf
        if not callable(self.function):
            return self.function * total
        try:
            value = float(self.function(min(float(total), self.limit)))
        except OverflowError:
            return math.inf
        if math.isnan(value):
            raise InputError(f"the cost of the total weight {total:g} is not a number; correct it")
        return value

    def slope(self, total: float) -> float:
        """The cost of one more unit, by a difference quotient. It is infinite past the limit."""
        if total > self.limit:
            return math.inf
        if not callable(self.function):
            return self.function
        step = _STEP * total or 1e-12
        low, high = max(total - step, 0.0), min(total + step, self.limit)
        return math.inf if math.isinf(after := self(high)) else (after - self(low)) / (high - low)

    def check(self, most: float) -> None:
        """Refuse a cost that falls or is not convex, as far as samples up to `most` can tell."""
        totals = np.union1d(np.linspace(0, most, 65), most * 0.5 ** np.arange(7.0, 30.0))
        values = np.array([self(total) for total in totals])
        totals, values = totals[np.isfinite(values)], values[np.isfinite(values)]
        slopes = np.diff(values) / np.diff(totals)
        rounding = 1e-12 * np.abs(values[1:]) / np.diff(totals) + 1e-9 * np.abs(slopes)
        dips = np.diff(slopes, prepend=0.0) < -(rounding + np.roll(rounding, 1))
        if len(totals) < 2 or dips.any():
            raise InputError(
                "the cost must be a convex function of the total weight that never falls, as no "
                "bound holds otherwise; correct it"
            )

    def largest(self, allowed: Callable[[float], bool]) -> float:
        """About the largest total that is `allowed`, and no less. All smaller ones must be so."""
        high = 1.0
        while allowed(high) and high < self.limit:
            high *= 16
            if high > 1e150:
                raise InputError("the cost must grow with the total weight; correct it")
        while not allowed(high / 16) and high > 1e-150:
            high /= 16
        low = high / 16
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if allowed(middle) else (low, middle)
        return min(high, self.limit)

    def best_total(self, gain: float, most: float) -> float:
        """The total up to `most` with the least cost, less `gain` for each unit: (6.49)."""
        most = min(most, self.limit)
        if not callable(self.function):
            return most * (gain > self.function)
        low, high = 0.0, most
        for _ in range(120):  # a convex function needs no derivative to be searched
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            rises = not self(right) - self(left) < gain * (right - left)
            low, high = (low, right) if rises else (left, high)
        return min((0.0, low, most), key=lambda total: self(total) - gain * total)
