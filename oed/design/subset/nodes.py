"""A node of the search tree: a family of subsets, and what is known of them."""

from dataclasses import dataclass, field

import numpy as np

from oed.arrays import Array
from oed.design.subset.rules import Rules


@dataclass(order=True)
class Node:
    """The allowed subsets that add to `chosen` each candidate at most `spare` times.

    Attributes:
        bound: none of them has a lower value.
        weights: (n,), a guess of the best fractional additions.
    """

    bound: float
    chosen: tuple[int, ...] = field(compare=False)
    spare: Array = field(compare=False)
    weights: Array = field(compare=False)

    @classmethod
    def root(cls, rules: Rules, bound: float, guess: tuple[int, ...]) -> "Node":
        weights = rules.counts(guess) - rules.counts(rules.required)
        return cls(bound, rules.required, rules.spare(rules.required), weights.astype(float))

    def rest(self, room: int) -> Array:
        """The candidates that can be added, each listed as often as it can be."""
        return np.repeat(np.arange(len(self.spare)), np.minimum(self.spare, room))

    def taking(self, rules: Rules, candidate: int, times: int = 1) -> "Node | None":
        """The subsets that add this candidate at least so many `times`, if the rules allow any."""
        if (
            times > self.spare[candidate]
            or not rules.allow(self.chosen, np.full((1, times), candidate))[0]
        ):
            return None
        chosen, taken = (
            self.chosen + (candidate,) * times,
            times * (np.arange(len(self.spare)) == candidate),
        )
        spare = np.minimum(self.spare - taken, rules.spare(chosen))
        return Node(self.bound, chosen, spare, np.clip(self.weights - taken, 0, spare))

    def limiting(self, candidate: int, times: int = 0) -> "Node":
        """The subsets that add this candidate at most so many `times`."""
        spare = self.spare.copy()
        spare[candidate] = times
        return Node(self.bound, self.chosen, spare, np.minimum(self.weights, spare))

    def split(self, rules: Rules, candidate: int, times: int = 1) -> list["Node"]:
        """The subsets that add this candidate at least so many `times`, and the others."""
        children = self.taking(rules, candidate, times), self.limiting(candidate, times - 1)
        return [child for child in children if child is not None]
