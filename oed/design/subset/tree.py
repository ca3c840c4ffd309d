"""One step of the branch and bound: settle a node, cut it off, or split it.

No bound assumes submodularity. Which ones are used depends on what they give at the root.
"""

import time
from contextlib import suppress

import numpy as np

from oed.design.criteria import Criterion
from oed.design.effort import Deadline, in_time
from oed.design.subset import relaxation
from oed.design.subset.bounds import Bounds
from oed.design.subset.incumbent import Incumbent, Subset, first_lowest
from oed.design.subset.leaves import Leaves
from oed.design.subset.neighbours import Additions
from oed.design.subset.nodes import Node
from oed.design.subset.outlook import GRAM_READINGS, Outlook, grams_of
from oed.design.subset.relaxation import Relaxation
from oed.design.subset.rules import Rules

# Seconds of enumeration: up to which it is quicker than branching, up to which it is done at once
# without any, and from which compiled code is worth loading.
QUICK, QUICK_AS_A_WHOLE, WORTH_COMPILING = 0.012, 0.1, 0.1
DIVE = 0.05  # seconds in the compiled relaxation at a time


class Tree:
    """Expands nodes, and keeps the best subset that it meets."""

    def __init__(
        self, criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline, prune: bool
    ) -> None:
        self.criterion, self.rules, self.prune = criterion, rules, prune
        self.incumbent = Incumbent(criterion, best, deadline)
        grams = grams_of(criterion, criterion.values(best.sensors))
        self.leaves = Leaves(self.incumbent, rules, grams)
        self.bounds = Bounds(criterion, rules)
        self.relaxation: Relaxation | None = None
        self.floor = -np.inf  # a bound on all subsets that the nodes do not carry
        self._nodes_per_dive = 10
        root = Node.root(rules, criterion.floor, best.sensors)
        room = rules.room(root.chosen, root.spare)
        if room > 1 and self.leaves.seconds(root, room) > WORTH_COMPILING:
            self.leaves.compile(deadline)
            if prune and self.leaves.seconds(root, room) > QUICK_AS_A_WHOLE:
                self.relaxation = self._relaxation_if_best(root, room)

    def _relaxation_if_best(self, root: Node, room: int) -> Relaxation | None:
        """The compiled relaxation, unless another bound is much better."""
        if not Relaxation.suits(self.criterion) or not in_time(relaxation.kernel, self.deadline):
            return None
        threshold, outlook = self.incumbent.best.to_beat, self.leaves.outlook(root, room)
        compiled = Relaxation.of(self.criterion, self.rules).tuned(root, threshold)
        relaxed, by_rank = compiled.bound(root, threshold), self._quick_bound(root, room, outlook)
        if relaxed < by_rank:
            return None
        if outlook is not None and self.rules.budget * self.criterion.tallest < self.criterion.rank:
            factorised = self.bounds.factorised(root, outlook, threshold, self.deadline.share(0.1))
            self.floor = min(factorised, threshold)
        outdone = self.floor > relaxed and self.bounds.closes_much(relaxed, self.floor, threshold)
        return None if outdone else compiled

    @property
    def deadline(self) -> Deadline:
        return self.incumbent.deadline

    def is_cut(self, bound: float) -> bool:
        return self.prune and bound >= self.incumbent.best.to_beat

    def expand(self, node: Node) -> list[Node]:
        """The nodes that replace this one. There are none if it is settled."""
        room = self.rules.room(node.chosen, node.spare)
        seconds = self.leaves.seconds(node, room)
        whole = not self.prune or node.chosen == self.rules.required
        allowed = QUICK_AS_A_WHOLE if whole else QUICK * len(self.criterion.terms)
        quick = room <= 1 or seconds <= allowed
        if self.relaxation is not None and not quick:
            return self._dive(self.relaxation, node)
        outlook, by_rank = self.leaves.outlook(node, room) if room else None, -np.inf
        if self.prune and room > 1 and seconds > QUICK / 10:
            node.bound = max(node.bound, by_rank := self._quick_bound(node, room, outlook))
        if self.is_cut(node.bound):
            return []
        if quick and self.leaves.settle(node, room, outlook, self.prune):
            return []
        return [node] if self.deadline.passed else self._branch(node, outlook, by_rank, seconds)

    def _branch(
        self, node: Node, outlook: Outlook | None, by_rank: float, seconds: float
    ) -> list[Node]:
        """Split a node, unless a dearer bound cuts it off first."""
        if self.prune:
            threshold, end = self.incumbent.best.to_beat, self.deadline
            narrowed = self.bounds.tighten(node, outlook, by_rank, threshold, seconds, end)
            if narrowed is not None or self.is_cut(node.bound):
                return narrowed or []
        return node.split(self.rules, self._most_needed(node, outlook))

    def _quick_bound(self, node: Node, room: int, outlook: Outlook | None) -> float:
        """By rank, or else by monotonicity: all of a node's candidates do no worse than some."""
        if outlook is not None:
            with suppress(np.linalg.LinAlgError):
                return outlook.by_rank(room)
        rest = node.rest(room)
        rows = len(rest) * self.criterion.readings / len(self.criterion)
        if rows > GRAM_READINGS * (1 if self.criterion.is_correlated else 10):
            return -np.inf
        value = self.criterion.intact.value([*node.chosen, *rest])
        return value - 1e-12 * (abs(value) + (self.criterion.name == "D"))

    def _most_needed(self, node: Node, outlook: Outlook | None) -> int:
        """The candidate to branch on. Leaving out one that no other replaces raises bounds most."""
        if outlook is not None:
            return int(outlook.rest[outlook.needs().argmax()])
        rest = node.rest(1)
        return int(rest[first_lowest(Additions(self.criterion, node.chosen).values()[rest])])

    def _dive(self, compiled: Relaxation, node: Node) -> list[Node]:
        leaves, few = self.leaves, 0.0
        if leaves.compiled or self.criterion.failures:
            few = QUICK * len(self.criterion.terms) / leaves.seconds_each(2, self.rules.budget - 2)
        began, threshold = time.monotonic(), self.incumbent.best.to_beat
        nodes, small, visited = compiled.dive(node, threshold, self._nodes_per_dive, few)
        fitting = visited * DIVE / (time.monotonic() - began + 1e-6)
        self._nodes_per_dive = int(np.clip(fitting, 2, min(4 * self._nodes_per_dive, 10_000)))
        singles = [each for each in small if not each.spare.any()]
        for size in {len(each.chosen) for each in singles}:
            alike = [each for each in singles if len(each.chosen) == size]
            subsets = np.array([each.chosen for each in alike], dtype=int)
            if not self.incumbent.offer_many(subsets, np.array([each.bound for each in alike])):
                nodes += alike
        return nodes + [
            left for each in small if each.spare.any() for left in self._enumerate(each)
        ]

    def _enumerate(self, node: Node) -> list[Node]:
        """What is left of a small node after trying to settle it."""
        if self.is_cut(node.bound) or self.deadline.passed:
            return [node]
        room = self.rules.room(node.chosen, node.spare)
        outlook = self.leaves.outlook(node, room) if room else None
        costly = room > 1 and self.leaves.seconds(node, room) > QUICK_AS_A_WHOLE
        if not costly and self.leaves.settle(node, room, outlook):
            return []
        return node.split(self.rules, self._most_needed(node, outlook))
