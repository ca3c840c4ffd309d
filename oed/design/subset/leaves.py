"""Settling a node by trying all its subsets."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.subset.gram import Gram
from oed.design.subset.incumbent import Incumbent
from oed.design.subset.neighbours import Additions
from oed.design.subset.nodes import Node
from oed.design.subset.outlook import Outlook
from oed.design.subset.rules import Rules

BATCH = 8192


class Leaves:
    """Offers the subsets of a node to the incumbent, screened as cheaply as the problem allows."""

    def __init__(self, incumbent: Incumbent, rules: Rules, grams: list[Gram] | None) -> None:
        self.incumbent, self.rules, self.grams = incumbent, rules, grams
        self.criterion: Criterion = incumbent.criterion

    def count(self, size: int, room: int) -> int:
        """How many ways there are to add up to `room` of `size` candidates that need trying."""
        return sum(math.comb(size, k) for k in self._sizes(room))

    def _sizes(self, room: int) -> range:
        return range(room if self.rules.fills_budget else 1, room + 1)

    def seconds_each(self, node: Node, room: int) -> float:
        """A rough cost of one subset, on a machine of today."""
        criterion = self.criterion
        rows, rank = room * criterion.readings / len(criterion), criterion.rank
        if self.grams is not None:
            return len(criterion.terms) * (1e-7 + 1e-9 * rows**3) * (1 + 3 * criterion.failures)
        rows *= 1 + len(node.chosen) / room
        return len(criterion.terms) * (3e-6 + 2e-9 * rank * rows * min(rank, rows + 20))

    def settle(self, node: Node, room: int, outlook: Outlook | None) -> bool:
        """Try every way to add up to `room` sensors. False if time ran out first."""
        if outlook is None and room == 1:
            rest = node.rest(1)
            values = Additions(self.criterion, node.chosen).values()[rest]
            return self._offer(
                node, rest[:, None], values - 1e-9 * (np.abs(values) + (self.criterion.name == "D"))
            )
        rest = node.rest(room) if outlook is None else outlook.rest
        for places in itertools.chain(*(_combinations(len(rest), k) for k in self._sizes(room))):
            places = places[_first_of_its_copies(rest, places)]
            bounds = np.full(len(places), -np.inf) if outlook is None else outlook.values(places)
            if not self._offer(node, rest[places], bounds) or self.incumbent.deadline.passed:
                return False
        return True

    def _offer(self, node: Node, additions: Array, bounds: Array) -> bool:
        close = np.flatnonzero(~(bounds > self.incumbent.best.to_tie))
        close = close[self.rules.allow(node.chosen, additions[close])]
        chosen = np.tile(np.array(node.chosen, dtype=int), (len(close), 1))
        subsets = np.hstack([chosen, additions[close]])
        return self.incumbent.offer_many(
            subsets, bounds[close], self._screen if self.grams else None
        )

    def _screen(self, subsets: Array) -> Array:
        return np.array([gram.values(subsets) for gram in self.grams or ()])


def _combinations(size: int, count: int) -> Iterator[Array]:
    """Batches of all the subsets of `count` of `size` things, one a row."""
    every = itertools.chain.from_iterable(itertools.combinations(range(size), count))
    while len(flat := np.fromiter(itertools.islice(every, BATCH * count), int)):
        yield flat.reshape(-1, count)


def _first_of_its_copies(rest: Array, places: Array) -> Array:
    """Which subsets take a candidate's later copies only with its earlier ones."""
    is_copy = np.diff(rest, prepend=-1) == 0
    if not is_copy.any():
        return np.ones(len(places), dtype=bool)
    return (~is_copy[places] | (np.diff(places, axis=1, prepend=-2) == 1)).all(axis=1)
