"""Subtrees that are searched by the compiled convex relaxation in relaxation.c."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from oed import native
from oed.arrays import Array
from oed.design.criteria import FEW_UNKNOWNS, Criterion
from oed.design.subset.nodes import Node
from oed.design.subset.rules import Rules

MOST_CANDIDATES = 3000  # the kernel keeps columns of the Hessian
ROWS = 256  # for the nodes that one call gives back


def kernel() -> native.Library | None:
    return native.load(Path(__file__).with_suffix(".c"), "-Wno-psabi")


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A criterion and its rules, laid out for the kernel.

    Attributes:
        rows: of all scenarios, padded with zeros. For D, a scenario's goal is in its last columns.
        first: (S, n + 1), where each candidate's rows begin.
        Q: (S, r, padded r), for criterion A.
        goal_sizes: (S,).
        prices: (n,). Every allowed subset costs at most `total` at these.
        sharpness: of the smooth worst case that steers the weights.
    """

    criterion: Criterion
    rules: Rules
    rows: Array
    first: Array
    Q: Array | None
    goal_sizes: Array
    clashing: Array | None
    prices: Array
    total: float
    sharpness: float = 0.0

    @staticmethod
    def suits(criterion: Criterion) -> bool:
        """Whether the unknowns are few enough, and D's terms are nested."""
        small = 0 < criterion.rank <= FEW_UNKNOWNS and len(criterion) <= MOST_CANDIDATES
        return small and not criterion.is_correlated and all(map(_is_nested, criterion.scenarios))

    @classmethod
    def of(cls, criterion: Criterion, rules: Rules) -> "Relaxation":
        rank, blocks, first, sizes = criterion.rank, list[Array](), [], []
        library = kernel()
        assert library is not None
        wide = -(-rank // library.lanes()) * library.lanes()
        Q = np.zeros((len(criterion.constants), rank, wide)) if criterion.name == "A" else None
        for number, scenario in enumerate(criterion.scenarios):
            term, *hidden = scenario.terms
            unused = rank - term.rows.width
            first.append(
                sum(map(len, blocks)) + np.append(term.rows.layout.starts, len(term.rows.flat))
            )
            blocks.append(np.pad(term.rows.flat, ((0, 0), (unused, wide - rank))))
            if Q is not None and term.Q is not None:
                Q[number, : len(term.Q), unused:rank] = term.Q
            sizes.append(
                term.rows.width - sum(t.rows.width for t in hidden)
                if term.Q is None
                else len(term.Q)
            )
        # By convexity, the worst loss is no better than losing the same share of every sensor.
        rows = np.vstack(blocks) * np.sqrt(1 - criterion.failures / rules.budget)
        clashing = rules.clashing(np.arange(len(criterion))) if rules.spacing else None
        return cls(
            criterion,
            rules,
            rows,
            np.array(first),
            Q,
            np.array(sizes),
            clashing,
            np.ones(len(criterion)),
            float(rules.budget),
        )

    def tuned(self, root: Node, threshold: float) -> "Relaxation":
        """With the mixture of budgets, and the sharpness, that give the best bound at `root`."""
        tuned = self
        if self.criterion.sharpness:
            gap = abs(threshold - self.criterion.floor) if self.criterion.name == "A" else 1.0
            for _ in range(3):
                tuned = replace(self, sharpness=20 / max(gap, 1e-300))
                gap = max(threshold - tuned.bound(root, threshold), 1e-3 * gap)
        limits = _limits(self.rules)
        mixture, best = np.eye(len(limits))[0] + 1e-4, tuned.bound(root, threshold)
        for factor in (30.0, 30.0, 5.0, 5.0, 2.0, 1.4) if len(limits) > 1 else ():
            for change in (*np.eye(len(limits)), *-np.eye(len(limits))):
                trial = mixture * factor**change
                other = replace(tuned, prices=trial @ limits, total=trial.sum() * (1 + 1e-12))
                if (bound := other.bound(root, threshold)) >= best:
                    mixture, best, tuned = trial, bound, other
        return tuned

    def bound(self, node: Node, threshold: float) -> float:
        """A bound on the node's subsets, or `threshold` if that is lower."""
        nodes = itertools.chain(*self.dive(node, threshold, 1)[:2])
        return min((each.bound for each in nodes), default=threshold)

    def dive(
        self, node: Node, threshold: float, most_nodes: int, few: float = 0.0
    ) -> tuple[list[Node], list[Node], int]:
        """Search below a node for values under `threshold`.

        Returns:
            The nodes that are still open; those that are better enumerated, having one subset or
            under `few`; and the number of nodes that were visited.
        """
        library, criterion, rules, n = kernel(), self.criterion, self.rules, len(self.criterion)
        assert library is not None
        stack, small = np.empty((2, ROWS + 1, 3 * n + 1))
        low, counts, quotas = rules.counts(node.chosen), np.zeros(3, dtype=np.int64), rules.free([])
        stack[0] = np.concatenate([[node.bound], low, low + node.spare, low + node.weights])
        scenarios = len(criterion.constants)
        even = np.full(scenarios, 1 / scenarios)
        failed = library.dive(
            n, criterion.rank, scenarios, criterion.name == "A", self.rows, self.first, self.Q,
            self.goal_sizes, criterion.constants,
            even if self.sharpness else criterion.probabilities,
            float(self.sharpness), self.prices, float(self.total), rules.budget, rules.costs,
            float(rules.max_cost), self.clashing,
            np.zeros(n, dtype=int) if rules.instrument is None else rules.instrument, len(quotas),
            quotas, float(threshold), most_nodes, stack, ROWS, small, ROWS, float(few), counts,
        )  # fmt: skip
        if failed:
            raise MemoryError
        open_nodes, small_nodes = (
            [child for row in rows[:count] if (child := self._node(row))]
            for rows, count in zip((stack, small), counts[:2], strict=True)
        )
        return open_nodes, small_nodes, int(counts[2])

    def _node(self, row: Array) -> Node | None:
        low, high, weights = row[1:].reshape(3, -1)
        chosen = np.arange(len(low)).repeat(low.astype(int))
        # The kernel checks a node's rules when it takes it up, but others rely on them.
        if len(chosen) > self.rules.budget or not self.rules.allow((), chosen[None])[0]:
            return None
        sensors = tuple(chosen.tolist())
        spare = np.minimum((high - low).astype(int), self.rules.spare(sensors))
        return Node(float(row[0]), sensors, spare, np.clip(weights - low, 0, spare))


def _is_nested(scenario: Criterion) -> bool:
    if len(scenario.terms) == 1:
        return True
    whole, hidden = (term.rows.flat for term in scenario.terms)
    if hidden.shape[1] > whole.shape[1]:
        return False
    sizes = np.abs(whole).max(axis=1, keepdims=True)
    return bool((np.abs(whole[:, : hidden.shape[1]] - hidden) <= 1e-14 * sizes).all())


def _limits(rules: Rules) -> Array:
    """(m, n): prices at each of which an allowed subset costs at most 1."""
    limits = [np.full(len(rules.costs), 1 / rules.budget)]
    if 0 < rules.max_cost < np.inf:
        limits.append(rules.costs / rules.max_cost)
    for kind, quota in enumerate(rules.free([])):
        if 0 < quota < rules.budget:
            limits.append((rules.instrument == kind) / quota)
    return np.array(limits)
