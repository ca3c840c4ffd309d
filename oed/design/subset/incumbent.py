"""The best subset so far. Ties go to the first in order, so rounding does not pick the answer."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline

TIE = 1e-10


class Subset(NamedTuple):
    value: float
    sensors: tuple[int, ...]

    @classmethod
    def scored(cls, criterion: Criterion, sensors: Iterable[int]) -> "Subset":
        ordered = tuple(sorted(map(int, sensors)))
        return cls(criterion.value(ordered), ordered)

    @property
    def to_beat(self) -> float:
        """Values from here up are no real improvement."""
        return self.value - TIE * abs(self.value)

    @property
    def to_tie(self) -> float:
        """Values above this are really worse."""
        return self.value + TIE * abs(self.value)


def best_of(subsets: Iterable[Subset]) -> Subset:
    subsets = list(subsets)
    lowest = min(subset.value for subset in subsets)
    tied = [subset for subset in subsets if subset.to_beat <= lowest]
    return min(tied, key=lambda subset: subset.sensors)


def first_lowest(values: Array) -> int:
    lowest = values.min()
    return int(np.argmax(values <= lowest + TIE * abs(lowest)))


class Incumbent:
    """Holds the `best` subset, and takes better ones that are offered."""

    def __init__(self, criterion: Criterion, best: Subset, deadline: Deadline) -> None:
        self.criterion, self.best, self.deadline = criterion, best, deadline

    def offer(self, sensors: Iterable[int]) -> None:
        self.best = best_of([self.best, Subset.scored(self.criterion, sensors)])

    def offer_many(
        self, subsets: Array, bounds: Array, screen: Callable[[Array], Array] | None = None
    ) -> bool:
        """Offer those of `subsets`, (B, k), that ever finer bounds do not rule out.

        Args:
            subsets: allowed ones.
            bounds: (B,), lower bounds on their values.
            screen: a quick lower bound, (S, B), for subsets that lose no sensor.

        Returns:
            False if time ran out first.
        """
        waiting = np.flatnonzero(~(bounds > self.best.to_tie))
        waiting, size = waiting[np.argsort(bounds[waiting])], 16
        while len(waiting):
            batch, waiting, size = subsets[waiting[:size]], waiting[size:], min(2 * size, 2048)
            if screen is not None and self.criterion.failures:
                batch = self._surviving(batch, screen)[0]
            if not self._score(*self._surviving(batch, self.criterion.at_least)):
                return False
            waiting = waiting[~(bounds[waiting] > self.best.to_tie)]
        return True

    def _surviving(self, subsets: Array, bound: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Those that may be as good as the best after every loss, and bounds on their values."""
        worst = np.full((len(self.criterion.constants), len(subsets)), -np.inf)
        for lost in self.criterion.losses(subsets.shape[1]):
            if len(subsets):
                worst = np.maximum(worst, bound(np.delete(subsets, lost, axis=1)))
                alive = ~(self.criterion.combine(worst) > self.best.to_tie)
                subsets, worst = subsets[alive], worst[:, alive]
        return subsets, self.criterion.combine(worst)

    def _score(self, subsets: Array, bounds: Array) -> bool:
        ordered, order = np.sort(subsets, axis=1).tolist(), np.argsort(bounds).tolist()
        for k in order:
            wins_ties = tuple(ordered[k]) < self.best.sensors
            if not bounds[k] >= (self.best.to_tie if wins_ties else self.best.to_beat):
                if self.deadline.passed:
                    return False
                self.offer(ordered[k])
        return not self.deadline.passed
