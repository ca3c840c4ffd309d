"""Settling a node by trying all its subsets."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline, in_time
from oed.design.subset import enumeration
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
        self.compiled = False

    def compile(self, deadline: Deadline) -> None:
        """Use the compiled loop from now on, if it serves this problem and can be had."""
        suits = self.grams is not None and self.criterion.tallest <= enumeration.TALLEST
        self.compiled = suits and in_time(enumeration.kernel, deadline)

    def _sizes(self, room: int) -> range:
        return range(room if self.rules.fills_budget else 1, room + 1)

    def seconds(self, node: Node, room: int) -> float:
        """A rough cost of trying all of a node's subsets, on a machine of today."""
        size, kinds = int(np.minimum(node.spare, room).sum()), int(np.count_nonzero(node.spare))
        count = sum(math.comb(size, k) for k in self._sizes(room)[-40:])
        if self.compiled:  # it takes copies once, but nearly all candidates at a higher cost
            count = (
                min(count, math.comb(kinds + room, room))
                * max(1, 3 * room // (size - room + 1)) ** 2
            )
        return float(min(count, 10**200)) * self.seconds_each(room, len(node.chosen))

    def seconds_each(self, room: int, taken: int = 0) -> float:
        """The same for one subset of `room` sensors beside those `taken`."""
        criterion, rank = self.criterion, self.criterion.rank
        height = criterion.readings / len(criterion)
        if self.compiled:
            each = 2e-9 + 5e-10 * height**3
            if criterion.failures:  # the loop counts only losses among those taken, so many pass it
                each = 4 * each + (2e-7 + 3e-10 * ((room + taken) * height) ** 3) / 3**taken
        elif self.grams is not None:
            each = (1e-7 + 1e-9 * (room * height) ** 3) * (1 + 3 * criterion.failures)
        else:
            rows = (room + taken) * height
            each = 3e-6 + 2e-9 * rank * rows * min(rank, rows + 20)
        return len(criterion.terms) * each

    def outlook(self, node: Node, room: int) -> Outlook | None:
        """The node in the Gram form, unless there is none or rounding has broken it."""
        if self.grams is None:
            return None
        try:
            return Outlook.of(self.criterion, self.grams, node.chosen, node.rest(room))
        except np.linalg.LinAlgError:
            return None

    def settle(self, node: Node, room: int, outlook: Outlook | None, prune: bool = True) -> bool:
        """Try every way to add up to `room` sensors. False if that could not be finished."""
        if room == 0:
            self.incumbent.offer(node.chosen)
            return True
        if outlook is None and room == 1:
            rest = node.rest(1)
            values = Additions(self.criterion, node.chosen).values()[rest]
            slack = 1e-9 * (np.abs(values) + (self.criterion.name == "D"))
            return self._offer(node, rest[:, None], values - slack)
        if outlook is not None and self.compiled and room > 1:
            return self._settle_compiled(node, room, outlook, prune)
        rest = node.rest(room)
        for places in itertools.chain(*(_combinations(len(rest), k) for k in self._sizes(room))):
            places = places[_first_of_its_copies(rest, places)]
            bounds = np.full(len(places), -np.inf) if outlook is None else outlook.values(places)
            if not self._offer(node, rest[places], bounds) or self.incumbent.deadline.passed:
                return False
        return True

    def _settle_compiled(self, node: Node, room: int, outlook: Outlook, prune: bool) -> bool:
        # The weak come first, so that a long run of them can be cut off together.
        heights = outlook.cases[0][0].layout.heights
        outlook, best = (
            outlook.reordered(np.lexsort((outlook.rest, outlook.needs(), heights))),
            self.incumbent.best,
        )
        first = 0
        with suppress(np.linalg.LinAlgError):
            first = (
                int(np.argmin(np.append(outlook.bound(Gram.prefixes) >= best.to_beat, False)))
                if prune and room > 2
                else 0
            )
        found = enumeration.close_subsets(
            outlook, self.rules, node.chosen, room, best.to_tie, first
        )
        if found is None:
            return False
        additions, bounds = found
        sizes = (additions >= 0).sum(axis=1)
        return all(
            self._offer(node, additions[sizes == k, :k], bounds[sizes == k])
            for k in np.unique(sizes)
        )

    def _offer(self, node: Node, additions: Array, bounds: Array) -> bool:
        close = np.flatnonzero(~(bounds > self.incumbent.best.to_tie))
        close = close[self.rules.allow(node.chosen, additions[close])]
        chosen = np.tile(np.array(node.chosen, dtype=int), (len(close), 1))
        subsets = np.hstack([chosen, additions[close]])
        if self.criterion.failures and self.grams:  # the likeliest losses to rule one out go first
            subsets = np.take_along_axis(subsets, np.argsort(self._alone[subsets], axis=1), axis=1)
        return self.incumbent.offer_many(
            subsets, bounds[close], self._screen if self.grams else None
        )

    @cached_property
    def _alone(self) -> Array:
        return self.criterion.combine(np.array([gram.singles() for gram in self.grams or ()]))

    def _screen(self, subsets: Array) -> Array:
        values = enumeration.values_of if self.compiled else Gram.values
        return np.array([values(gram, subsets) for gram in self.grams or ()])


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
