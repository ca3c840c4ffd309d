"""Proof by branch and bound, lowest bound first.

No bound assumes submodularity. A node is cut off by monotonicity (all its candidates together do
not beat the best subset), by rank (nor do the best mixtures of their readings), or by the convex
relaxation. The last three levels are enumerated in batches.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.effort import Deadline, Team
from oed.design.subset.bounds import relaxed_bound
from oed.design.subset.gram import Gram
from oed.design.subset.incumbent import TIE, Subset, best_of, first_lowest
from oed.design.subset.neighbours import Additions
from oed.design.subset.rules import Rules
from oed.progress import bar

# The Gram form holds a matrix of readings by readings, so only up to this many.
GRAM_READINGS = 1500
# A dearer bound is worth trying only on a node with at least so many subsets.
WORTH_RANK_BOUND = 15_000
WORTH_RELAXING = 30_000_000
# Up to this much elimination, scoring every subset at once is quicker than any branching.
QUICKER_WHOLE = 1e8


@dataclass(order=True)
class _Node:
    """The subsets made of `chosen` and some of `rest`. None has a value below `bound`."""

    bound: float
    chosen: tuple[int, ...] = field(compare=False)
    rest: Array = field(compare=False)
    weights: Array = field(compare=False)


def subset_count(rules: Rules) -> int:
    """How many full subsets there are at most."""
    rest = rules.open(rules.required)
    return math.comb(int(rest.sum()), rules.room(rules.required, rest))


class _Tree:
    def __init__(
        self, criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline, prune: bool
    ) -> None:
        self.criterion, self.rules, self.best = criterion, rules, best
        self.deadline, self.prune = deadline, prune
        # Without these rules, a smaller subset is never better than all that contain it.
        self.smaller_too = bool(rules.spacing) or np.isfinite(rules.max_cost)
        self.gram = None
        if len(criterion) * criterion.times <= GRAM_READINGS:
            scale = abs(best.value - criterion.constant * (criterion.name == "A"))
            gram = Gram.of(criterion, 1e-6 * scale)
            self.gram = gram if gram.rounding < 1e-3 * scale else None

    def is_cut(self, bound: float) -> bool:
        return self.prune and bound >= self.best.to_beat

    def expand(self, node: _Node) -> list[_Node]:
        """Settle a node, or give the nodes that replace it."""
        chosen, rest = node.chosen, node.rest
        room = self.rules.room(chosen, rest)
        if room == 0:
            self._offer(chosen)
            return []
        size = math.comb(len(rest), room)
        if self.gram is None:
            singles = Additions(self.criterion, chosen).values()[rest]
            if room == 1:
                self._offer((*chosen, rest[first_lowest(singles)]))
                return []
            if self.prune and len(rest) * self.criterion.times <= GRAM_READINGS:
                node.bound = max(node.bound, self.criterion.value([*chosen, *rest]))
        else:
            gram = self.gram.given(chosen, rest)
            singles = gram.singles()
            if self.prune and size >= WORTH_RANK_BOUND:
                node.bound = max(node.bound, gram.best_of_rank(room) - gram.rounding)
            elif self.prune and room > 3:
                node.bound = max(node.bound, gram.prefixes()[-1] - gram.rounding)
            few = size * max(room * gram.times, 10) ** 3 <= QUICKER_WHOLE and not self.smaller_too
            if (room <= 3 or (few and chosen == self.rules.required)) and not self.is_cut(
                node.bound
            ):
                return [] if self._enumerate(node, gram, singles, room) else [node]
        pick = first_lowest(singles)
        if self.prune and size >= WORTH_RELAXING and not self.is_cut(node.bound):
            bound, node.weights = relaxed_bound(
                self.criterion, self.rules, chosen, rest, node.weights, self.deadline
            )
            node.bound = max(node.bound, bound)
            pick = int(node.weights.argmax()) if np.isfinite(bound) else pick
        if self.is_cut(node.bound):
            return []
        taken, others = (*chosen, int(rest[pick])), np.arange(len(rest)) != pick
        fitting = others & self.rules.open(taken)[rest]
        return [
            _Node(node.bound, taken, rest[fitting], node.weights[fitting]),
            _Node(node.bound, chosen, rest[others], node.weights[others]),
        ]

    def _offer(self, sensors: tuple[int, ...]) -> None:
        self.best = best_of([self.best, Subset.scored(self.criterion, sensors)])

    def _enumerate(self, node: _Node, gram: Gram, singles: Array, room: int) -> bool:
        """Try every way to add up to `room` sensors. False if time ran out first."""
        for subsets, values in self._batches(node, gram, singles, room):
            close = np.flatnonzero(~(values > self._worth_checking(gram)))
            close = close[self._allowed(node.chosen, subsets[:, close])]
            for column in close[np.argsort(np.nan_to_num(values[close], nan=-np.inf))]:
                if values[column] > self._worth_checking(gram) or self.deadline.passed:
                    break
                self._offer((*node.chosen, *subsets[:, column]))
            if self.deadline.passed:
                return False
        return True

    def _worth_checking(self, gram: Gram) -> float:
        return self.best.value + gram.rounding + TIE * abs(self.best.value) * (not self.prune)

    def _batches(
        self, node: _Node, gram: Gram, singles: Array, room: int
    ) -> Iterator[tuple[Array, Array]]:
        if room > 3:
            yield from ((node.rest[subsets], values) for subsets, values in gram.subsets(room))
            return
        if room == 1 or self.smaller_too:
            yield node.rest[None], singles
        if room == 1:
            return
        order = np.argsort(-singles)  # the weak first, so that long prefixes can be cut off
        gram, rest = gram.given([], order), node.rest[order]
        batches = [gram.pairs(None)] if room == 2 or self.smaller_too else []
        if room == 3:
            bounds = gram.prefixes() - gram.rounding
            thirds = [k for k in range(len(rest) - 1, 1, -1) if not self.is_cut(bounds[k])]
            batches.append(gram.pairs(thirds))
        for subsets, values in itertools.chain(*batches):
            yield rest[subsets], values

    def _allowed(self, chosen: tuple[int, ...], subsets: Array) -> Array:
        rules = self.rules
        allowed = rules.costs[subsets].sum(axis=0) <= rules.money(chosen)
        if rules.spacing and rules.positions is not None and subsets.size:
            used, places = np.unique(subsets, return_inverse=True)
            apart = distances(rules.positions[used], rules.positions[used]) >= rules.spacing
            for a, b in itertools.combinations(places.reshape(subsets.shape), 2):
                allowed &= apart[a, b]
        return allowed


def branch_and_bound(
    criterion: Criterion,
    rules: Rules,
    best: Subset,
    deadline: Deadline,
    team: Team,
    *,
    prune: bool = True,
) -> tuple[Subset, float]:
    """The best subset found, and a bound on all allowed ones. Without `prune`, try them all."""
    tree = _Tree(criterion, rules, best, deadline, prune)
    rest = np.flatnonzero(rules.open(rules.required))
    root = _Node(criterion.floor, rules.required, rest, np.isin(rest, best.sensors).astype(float))
    heap = [root] if team.rank == 0 else []
    allowed = min(max(deadline.left, 0), 1e9)
    with bar("proof", allowed, "s") as progress:
        while True:
            # Short spells keep every member of a team in work.
            spell = Deadline.after(0.2 if len(heap) > 8 else 0.005)
            while heap:
                node = heapq.heappop(heap)
                for child in [] if tree.is_cut(node.bound) else tree.expand(node):
                    heapq.heappush(heap, child)
                if spell.passed or deadline.passed:
                    break
            given = [heapq.heappop(heap) for _ in range(min(len(heap), 64))]
            bests, pools, late = zip(
                *team.allgather((tree.best, given, deadline.passed)), strict=True
            )
            tree.best = best_of(bests)
            pool = sorted(itertools.chain(*pools))
            if not pool or any(late):
                return tree.best, min([tree.best.to_beat, *(node.bound for node in pool[:1])])
            for node in pool[team.rank :: team.size]:
                heapq.heappush(heap, node)
            progress.update(max(allowed - deadline.left, 0) - progress.n)
