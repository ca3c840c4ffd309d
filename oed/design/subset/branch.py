"""Proof by branch and bound, lowest bound first.

No bound assumes submodularity. A node is cut off by monotonicity (all its candidates together do
not beat the best subset), by rank (nor do the best mixtures of their readings), or by the convex
relaxation. A node with few subsets is enumerated.
"""

import heapq
import itertools
import math
from contextlib import suppress

import numpy as np

from oed.design.criteria import Criterion
from oed.design.effort import Deadline, Team
from oed.design.subset.bounds import relaxed_bound
from oed.design.subset.checkpoint import Checkpoint
from oed.design.subset.incumbent import Incumbent, Subset, best_of, first_lowest
from oed.design.subset.leaves import Leaves
from oed.design.subset.neighbours import Additions
from oed.design.subset.nodes import Node
from oed.design.subset.outlook import GRAM_READINGS, Outlook, grams_of
from oed.design.subset.rules import Rules
from oed.progress import bar

# Seconds of enumeration: up to which it is quicker than branching, up to which it is done at once
# without any, and from which a convex relaxation is worth trying first.
QUICK, QUICK_AS_A_WHOLE, WORTH_RELAXING = 0.004, 0.1, 5.0


def subset_count(rules: Rules) -> int:
    """How many full subsets there are at most."""
    spare = rules.spare(rules.required)
    room, kinds = rules.room(rules.required, spare), int(np.count_nonzero(spare))
    return min(math.comb(int(spare.sum()), room), math.comb(max(kinds + room - 1, 0), room))


class _Tree:
    def __init__(
        self, criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline, prune: bool
    ) -> None:
        self.criterion, self.rules, self.deadline, self.prune = criterion, rules, deadline, prune
        self.incumbent = Incumbent(criterion, best, deadline)
        self.grams = grams_of(criterion, criterion.values(best.sensors))
        self.leaves = Leaves(self.incumbent, rules, self.grams)

    def is_cut(self, bound: float) -> bool:
        return self.prune and bound >= self.incumbent.best.to_beat

    def expand(self, node: Node) -> list[Node]:
        """Settle a node, or give the nodes that replace it."""
        room = self.rules.room(node.chosen, node.spare)
        if room == 0:
            self.incumbent.offer(node.chosen)
            return []
        rest, outlook = node.rest(room), None
        with suppress(np.linalg.LinAlgError):  # the accurate form then serves
            if self.grams is not None:
                outlook = Outlook.of(self.criterion, self.grams, node.chosen, rest)
        seconds = min(self.leaves.count(len(rest), room), 1e200) * self.leaves.seconds_each(
            node, room
        )
        whole = not self.prune or node.chosen == self.rules.required
        if room == 1 or seconds <= (
            QUICK_AS_A_WHOLE if whole else QUICK * len(self.criterion.terms)
        ):
            return [] if self.leaves.settle(node, room, outlook) else [node]
        if self.prune and outlook is not None:
            with suppress(np.linalg.LinAlgError):
                node.bound = max(node.bound, outlook.by_rank(room))
        elif self.prune and len(rest) * self.criterion.tallest <= GRAM_READINGS:
            node.bound = max(node.bound, self.criterion.intact.value([*node.chosen, *rest]))
        if self.is_cut(node.bound):
            return []
        singles = (
            Additions(self.criterion, node.chosen).values()[rest]
            if outlook is None
            else outlook.singles()
        )
        pick = int(rest[first_lowest(np.nan_to_num(singles))])
        if self.prune and seconds >= WORTH_RELAXING:
            bound, node.weights = relaxed_bound(self.criterion, self.rules, node, self.deadline)
            node.bound = max(node.bound, bound)
            pick = int(node.weights.argmax()) if np.isfinite(bound) and node.weights.any() else pick
        if self.is_cut(node.bound):
            return []
        return [child for child in (node.taking(self.rules, pick), node.limiting(pick)) if child]


def branch_and_bound(
    criterion: Criterion,
    rules: Rules,
    best: Subset,
    deadline: Deadline,
    team: Team,
    *,
    prune: bool = True,
    open_nodes: list[Node] | None = None,
    checkpoint: Checkpoint | None = None,
) -> tuple[Subset, float]:
    """The best subset found, and a bound on all allowed ones.

    Args:
        criterion: to minimise.
        rules: that the subsets obey.
        best: an allowed subset to start from.
        deadline: at which the search stops with the bound that it has reached.
        team: who share the nodes.
        prune: False to try every subset.
        open_nodes: where an earlier search stopped.
        checkpoint: saves the search as it goes.
    """
    tree = _Tree(criterion, rules, best, deadline, prune)
    incumbent = tree.incumbent
    if open_nodes is None:
        open_nodes = [Node.root(rules, criterion.floor, best.sensors)]
    heap = sorted(open_nodes)[team.rank :: team.size]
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
                *team.allgather((incumbent.best, given, deadline.passed)), strict=True
            )
            incumbent.best = best_of(bests)
            pool = sorted(itertools.chain(*pools))
            for node in pool[team.rank :: team.size]:
                heapq.heappush(heap, node)
            if checkpoint is not None:
                checkpoint.save(incumbent.best.sensors, heap, now=not pool or any(late))
            if not pool or any(late):
                return incumbent.best, min([incumbent.best.to_beat, *(n.bound for n in pool[:1])])
            progress.update(max(allowed - deadline.left, 0) - progress.n)
