"""What a node's candidates can add, in the Gram form, over all scenarios and some failures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.subset.gram import Gram

# The Gram form holds a matrix of readings by readings, so only up to this many, and in all.
GRAM_READINGS, GRAM_ENTRIES = 1500, 2**26
LOSSES_IN_VIEW = 4


def grams_of(criterion: Criterion, best: Array) -> list[Gram] | None:
    """A Gram form for each scenario, if they are small enough, and accurate beside `best`, (S,)."""
    readings = criterion.readings
    if readings > GRAM_READINGS or len(criterion.terms) * readings**2 > GRAM_ENTRIES:
        return None
    scales = np.abs(best - criterion.constants) if criterion.name == "A" else np.ones(len(best))
    grams = [Gram.of(one, 1e-6 * s) for one, s in zip(criterion.scenarios, scales, strict=True)]
    return grams if all(g.rounding < 1e-3 * s for g, s in zip(grams, scales, strict=True)) else None


@dataclass(frozen=True, eq=False)
class Outlook:
    """Lower bounds for adding some of the candidates `rest` to a node's chosen sensors.

    Attributes:
        cases: for each scenario, the Gram forms after each of a few losses of chosen sensors.
        lost_later: how many of the additions the failures take besides.
    """

    criterion: Criterion
    cases: list[list[Gram]]
    rest: Array
    lost_later: int

    @classmethod
    def of(
        cls, criterion: Criterion, grams: list[Gram], chosen: tuple[int, ...], rest: Array
    ) -> "Outlook":
        losses, cases = criterion.losses(len(chosen)), []
        left = np.array([np.delete(np.array(chosen, dtype=int), lost) for lost in losses])
        for gram in grams:
            worst = left if len(left) <= LOSSES_IN_VIEW else left[np.argsort(-gram.values(left))]
            cases.append([gram.given(survivors, rest) for survivors in worst[:LOSSES_IN_VIEW]])
        return cls(criterion, cases, rest, criterion.failures - losses.shape[1])

    def bound(self, of_case: Callable[[Gram], Array | float]) -> Array:
        """Combine a bound, or an array of them, for each case."""
        worst = [np.max([of_case(gram) for gram in grams], axis=0) for grams in self.cases]
        return self.criterion.combine(np.array(worst))

    def values(self, places: Array) -> Array:
        """With each of some subsets, (B, k), which are given by their places in `rest`."""
        return self.bound(lambda gram: gram.values(places))

    def needs(self) -> Array:
        """How hard it is to do without each of `rest`. Copies of a candidate get the same."""
        try:
            needs = np.sum([gram.losses() for grams in self.cases for gram in grams], axis=0)
        except np.linalg.LinAlgError:
            needs = -np.nan_to_num(self.bound(Gram.singles))
        return needs[np.searchsorted(self.rest, self.rest)]

    def by_rank(self, room: int) -> float:
        useful = room - self.lost_later
        return float(
            self.bound(lambda gram: gram.best_of_rank(useful) if useful > 0 else gram.value)
        )

    def reordered(self, order: Array) -> "Outlook":
        cases = [[gram.given([], order) for gram in grams] for grams in self.cases]
        return Outlook(self.criterion, cases, self.rest[order], self.lost_later)
