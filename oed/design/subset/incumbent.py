"""The best subset so far. Ties go to the first in order, so rounding does not pick the answer."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion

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


def best_of(subsets: Iterable[Subset]) -> Subset:
    subsets = list(subsets)
    lowest = min(subset.value for subset in subsets)
    tied = [subset for subset in subsets if subset.to_beat <= lowest]
    return min(tied, key=lambda subset: subset.sensors)


def first_lowest(values: Array) -> int:
    lowest = values.min()
    return int(np.argmax(values <= lowest + TIE * abs(lowest)))
