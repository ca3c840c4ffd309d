"""Bounds from planes below the values of a node's subsets, and when they are worth their time."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oed.arrays import EPSILON, Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.subset import factorisation
from oed.design.subset.nodes import Node
from oed.design.subset.outlook import Outlook
from oed.design.subset.rules import Rules
from oed.design.weights.active_points import active_points
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.minimax import minimax

PAYING = 20  # a bound is tried where enumeration would take this many times as long
PAYING_SHARE = 0.5  # and is kept if it closes this much of the gap that the bound by rank leaves


class Plane(NamedTuple):
    """No subset of a node has a value below `offset` less the `gains`, (n,), of what it adds.

    Attributes:
        weights: (n,), the fractions of the candidates at which the plane was found.
        floor: a bound that is known besides.
    """

    offset: float
    gains: Array
    weights: Array
    floor: float = -np.inf

    def _ranked(self, node: Node, room: int) -> Array:
        """The `room` + 1 largest gains on offer, with zeros for what may be left unused."""
        offered = np.append(self.gains[node.rest(room)], np.zeros(room + 1))
        return -np.sort(-offered)[: room + 1]

    def _lowest(self, node: Node, room: int) -> float:
        most = float(self._ranked(node, room)[:room].sum())
        return self.offset - most - 8 * (room + 8) * EPSILON * (abs(self.offset) + most)

    def bound(self, node: Node, room: int) -> float:
        return (
            max(self._lowest(node, room), self.floor) if np.isfinite(self.gains).all() else -np.inf
        )

    def narrowed(self, rules: Rules, node: Node, room: int, threshold: float) -> list[Node]:
        """The node without the choices that cannot lead below `threshold`, split once more."""
        slack, (last_in, first_out) = (
            threshold - self._lowest(node, room),
            self._ranked(node, room)[-2:],
        )
        with np.errstate(divide="ignore", over="ignore"):
            most = np.floor(slack / np.maximum(last_in - self.gains, 0))
            fewest = np.minimum(node.spare, room) - np.floor(
                slack / np.maximum(self.gains - first_out, 0)
            )
        spare = np.minimum(node.spare, most).astype(int)
        left: Node | None = Node(node.bound, node.chosen, spare, np.minimum(self.weights, spare))
        for candidate in np.flatnonzero(fewest > 0).tolist():
            left = left and left.taking(rules, candidate, int(fewest[candidate]))
        if left is None or len(left.chosen) > len(node.chosen) or not spare.any():
            return [left] if left else []
        candidate = int(
            np.where(spare > 0, left.weights % 1 + 0.9 * (left.weights == spare), -1).argmax()
        )
        return left.split(rules, candidate, max(int(np.ceil(left.weights[candidate])), 1))


def unexplained(criterion: Criterion, rules: Rules) -> float:
    """A bound on all subsets: p rows explain at most p principal directions of the goal."""
    rows, variances = (rules.budget - criterion.failures) * criterion.tallest, []
    for term in criterion.terms:
        if term.Q is None or len(term.Q) > 1000:
            return criterion.floor
        sizes = np.linalg.svd(term.Q, compute_uv=False)
        variances.append(np.sum(np.maximum(sizes[rows:] - 1e-13 * sizes.max(initial=0), 0) ** 2))
    return float(criterion.combine(criterion.total(variances)))


def relaxed_plane(
    criterion: Criterion, rules: Rules, node: Node, deadline: Deadline
) -> Plane | None:
    """The tangent of the convex relaxation: fractions of sensors do no worse than any subset."""
    if criterion.is_correlated:
        return None
    rest, room = np.flatnonzero(node.spare), rules.room(node.chosen, node.spare)
    # By convexity, the worst loss is no better than losing the same share of every sensor.
    kept = 1 - criterion.failures / rules.budget
    left = criterion.intact if len(rest) == len(criterion) else criterion.intact.restricted(rest)
    if node.chosen:
        left = left.given(
            criterion.roots(node.chosen, np.full(len(node.chosen), kept))
        ).compressed()
    costs, money, cap = rules.costs[rest], rules.money(node.chosen), kept * float(node.spare.max())
    weight_costs = [WeightCost(total=kept * room, cap=cap)]
    if costs @ node.spare[rest] > money > 0 and np.ptp(costs) > 0:
        prices = np.maximum(costs, 1e-6 * costs.max())
        total = kept * (money + float((prices - costs) @ node.spare[rest]))
        weight_costs.append(replace(weight_costs[0], total=total, prices=prices))
    start = node.weights[rest] if node.weights.any() else np.arange(len(rest)) < room
    run = max(
        (_minimised(left, cost, kept * start, deadline) for cost in weight_costs),
        key=lambda run: run.bound,
    )
    if run.witness is None:
        return None
    mean = left if run.shares is None else left.mixed(run.shares)
    roots, (gains, weights) = mean.roots_of_weights(run.witness), np.zeros((2, len(criterion)))
    gradient, rounding = mean.gradient_and_rounding(roots)
    offset = mean.value_at(roots) - float((gradient + rounding) @ run.witness)
    gains[rest], weights[rest] = kept * (rounding - gradient), run.weights / kept
    return Plane(
        offset - 1e-12 * abs(offset),
        gains * (1 + 1e-12),
        weights,
        run.bound - 1e-11 * abs(run.bound),
    )


def _minimised(criterion: Criterion, cost: WeightCost, start: Array, deadline: Deadline) -> Run:
    def minimise(smooth: Criterion, weights: Array) -> Run:
        return active_points(smooth, cost, weights, deadline, tolerance=1e-3, max_iterations=30)

    return minimax(criterion, cost, start, deadline, minimise, tolerance=3e-3)


def factorised_plane(
    outlook: Outlook, node: Node, room: int, threshold: float, thorough: bool, deadline: Deadline
) -> Plane:
    """The factorisation bound. Unless `thorough`, it is only refined enough to decide a cut-off."""
    criterion, rest, size = outlook.criterion, outlook.rest, len(node.spare)
    start = (node.weights / np.maximum(np.minimum(node.spare, room), 1))[rest]
    searches = [factorisation.planes(grams[0], room, start) for grams in outlook.cases]
    best = Plane(-np.inf, np.zeros(size), node.weights)
    steps, precision = (
        (400, 1e-6) if criterion.name == "D" and len(outlook.cases[0][0].parts) == 1 else (40, 1e-3)
    )
    for step, found in enumerate(zip(*searches, strict=True)):
        offsets, gains, weights = map(np.array, zip(*found, strict=True))
        values = offsets - (gains * weights).sum(axis=1)
        shares = (
            np.eye(len(values))[values.argmax()] if criterion.sharpness else criterion.probabilities
        )
        by_candidate = np.full(size, -np.inf)
        np.maximum.at(by_candidate, rest, shares @ gains)
        by_candidate[node.spare == 0] = 0.0
        plane = Plane(
            float(shares @ offsets), by_candidate, np.bincount(rest, shares @ weights, size)
        )
        best = max(best, plane, key=lambda each: each.bound(node, room))
        bound, reached = best.bound(node, room), float(shares @ values)
        close = abs(reached - bound) < (precision if thorough else 0.2) * (threshold - reached)
        if (
            bound >= threshold
            or (step and close)
            or step >= (steps if thorough else 30)
            or deadline.passed
        ):
            break
    return best


@dataclass
class _Method:
    """A way to find a plane, its rough cost in seconds, and whether it pays, once that is known."""

    seconds: float
    pays: bool | None = None


class Bounds:
    """Tries each dearer bound once, and goes on with those that close much of the gap."""

    def __init__(self, criterion: Criterion, rules: Rules) -> None:
        self.criterion, self.rules = criterion, rules
        size, terms = criterion.readings, len(criterion.terms)
        self._factorised = _Method(terms * (2e-3 + 2e-9 * size**3))
        self._relaxed = _Method(terms * (1e-2 + 2e-9 * size * min(criterion.rank, size) ** 2))

    def tighten(
        self,
        node: Node,
        outlook: Outlook | None,
        quick: float,
        threshold: float,
        seconds: float,
        deadline: Deadline,
    ) -> list[Node] | None:
        """Raise the node's bound, and give the nodes that a good plane narrows it to, if any.

        Args:
            node: that is not cut off yet.
            outlook: its Gram form.
            quick: its bound by rank.
            threshold: at which it is cut off.
            seconds: that its enumeration would take.
            deadline: of the search.
        """
        room, best = self.rules.room(node.chosen, node.spare), None
        for method in (self._factorised, self._relaxed):
            affordable = PAYING * method.seconds <= seconds and 3 * method.seconds < deadline.left
            if method.pays is False or node.bound >= threshold or not affordable:
                continue
            plane = self._plane(method, node, room, outlook, threshold, deadline.share(0.3))
            bound = -np.inf if plane is None else plane.bound(node, room)
            if method.pays is None:
                method.pays = self.closes_much(quick, bound, threshold)
            node.bound = max(node.bound, bound)
            if bound > quick:
                best, quick = plane if method.pays else best, bound
        if best is None or node.bound >= threshold:
            return None
        return best.narrowed(self.rules, node, room, threshold)

    def factorised(
        self, node: Node, outlook: Outlook, threshold: float, deadline: Deadline
    ) -> float:
        """The factorisation bound of a node, if there is time for it."""
        room, method = self.rules.room(node.chosen, node.spare), self._factorised
        plane = (
            self._plane(method, node, room, outlook, threshold, deadline)
            if 3 * method.seconds < deadline.left
            else None
        )
        return -np.inf if plane is None else plane.bound(node, room)

    def closes_much(self, weaker: float, stronger: float, threshold: float) -> bool:
        """Whether one bound closes enough of the gap that another leaves to be worth its time."""
        before, after = self._distance(weaker, threshold), self._distance(stronger, threshold)
        return before - after >= PAYING_SHARE * before

    def _plane(
        self,
        method: _Method,
        node: Node,
        room: int,
        outlook: Outlook | None,
        threshold: float,
        deadline: Deadline,
    ) -> Plane | None:
        # A bound whose factorisation fails is no bound, and the node is searched without it.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if method is self._relaxed:
                return relaxed_plane(self.criterion, self.rules, node, deadline)
            if outlook is not None and room < len(outlook.rest):
                return factorised_plane(
                    outlook, node, room, threshold, method.pays is None, deadline
                )
        return None

    def _distance(self, bound: float, threshold: float) -> float:
        """How far a bound is from a cut-off, on the scale on which bounds differ by a constant."""
        if self.criterion.name == "D":
            return min(threshold - bound, 1e3)
        floor = self.criterion.floor
        return -float(np.log(max((bound - floor) / max(threshold - floor, 1e-300), 1e-3)))
