"""Proof by branch and bound, lowest bound first, shared among the members of a team."""

import heapq
import itertools
import math
from functools import partial

import numpy as np

from oed.design.criteria import Criterion
from oed.design.effort import Deadline, Team
from oed.design.subset.bounds import unexplained
from oed.design.subset.checkpoint import Checkpoint
from oed.design.subset.incumbent import Subset, best_of
from oed.design.subset.nodes import Node
from oed.design.subset.rules import Rules
from oed.design.subset.tree import Tree
from oed.progress import bar


def subset_count(rules: Rules) -> int:
    """How many full subsets there are at most."""
    spare = rules.spare(rules.required)
    room, kinds = rules.room(rules.required, spare), int(np.count_nonzero(spare))
    return min(math.comb(int(spare.sum()), room), math.comb(max(kinds + room - 1, 0), room))


class Proof:
    """A branch and bound that can be run in stages. All members of the team call it together.

    Args:
        criterion: to minimise.
        rules: that the subsets obey.
        team: who share the nodes.
        end: of the last stage.
        prune: False to try every subset.
        open_nodes: where an earlier search stopped.
        checkpoint: saves the search as it goes.

    Attributes:
        heap: this member's open nodes.
        finished: whether no member has any.
    """

    def __init__(
        self,
        criterion: Criterion,
        rules: Rules,
        team: Team,
        end: Deadline,
        prune: bool = True,
        open_nodes: list[Node] | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._new_tree = partial(Tree, criterion, rules, deadline=end, prune=prune)
        self._team, self._checkpoint = team, checkpoint
        self._tree: Tree | None = None
        nodes = (
            [Node.root(rules, unexplained(criterion, rules), rules.required)]
            if open_nodes is None
            else open_nodes
        )
        self.heap, self.finished = sorted(nodes)[team.rank :: team.size], False

    def run(
        self, best: Subset, deadline: Deadline, label: str | None = "proof"
    ) -> tuple[Subset, float]:
        """From an allowed subset, the best one found and a bound on all, by the `deadline`."""
        tree = self._tree = self._tree or self._new_tree(best)
        incumbent, allowed = tree.incumbent, min(max(deadline.left, 0), 1e9)
        incumbent.best, incumbent.deadline = best, deadline
        for node in (node for node in self.heap if not node.weights.any()):
            node.weights = np.clip(
                tree.rules.counts(best.sensors) - tree.rules.counts(node.chosen), 0.0, node.spare
            )
        with bar(label, allowed, "s") as progress:
            while True:
                # Short spells keep every member of a team in work.
                self._work(
                    tree, min(Deadline.after(0.2 if len(self.heap) > 8 else 0.005), deadline)
                )
                lowest, late = self._share(tree)
                if self._checkpoint is not None:
                    self._checkpoint.save(
                        incumbent.best.sensors, self.heap, now=self.finished or late
                    )
                if self.finished or late:
                    return incumbent.best, min(incumbent.best.to_beat, max(lowest, tree.floor))
                progress.update(max(allowed - deadline.left, 0) - progress.n)

    def _work(self, tree: Tree, spell: Deadline) -> None:
        while self.heap:
            if tree.is_cut(self.heap[0].bound):
                self.heap.clear()
                break
            for child in tree.expand(heapq.heappop(self.heap)):
                heapq.heappush(self.heap, child)
            if spell.passed:
                break

    def _share(self, tree: Tree) -> tuple[float, bool]:
        """Deal out the team's lowest nodes anew. Gives their lowest bound, and if time is up."""
        team, given = self._team, [heapq.heappop(self.heap) for _ in range(min(len(self.heap), 64))]
        shared = team.allgather((tree.incumbent.best, given, tree.deadline.passed))
        bests, pools, late = zip(*shared, strict=True)
        tree.incumbent.best, pool = best_of(bests), sorted(itertools.chain(*pools))
        for node in pool[team.rank :: team.size]:
            heapq.heappush(self.heap, node)
        self.finished = not pool
        return pool[0].bound if pool else np.inf, any(late)
