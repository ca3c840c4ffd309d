"""The convex problem in which sensors may be split, and tighter ones for low noise.

Split sensors can read any number of directions, and at low noise a sliver of weight is enough for
each. Whole sensors give at most s readings. What they explain of z is then a matrix E between 0 and
I with a trace of at most s. For the goal's covariance C and any level l >= 0,

    trace(C E) <= trace((C - l I)+ E) + l s,

which is again a convex problem, for a goal with its variances lowered by l. For criterion D, the
rank enters by the factorization bound (Li and Xie, arXiv:2001.08537).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.positions.bound import Choices, Gain
from oed.design.terms import Term
from oed.design.weights.active_points import Insertion, active_points
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.minimax import minimax
from oed.design.weights.weigh import solve, starting_weights

LEVELS = (1.0, 0.5, 0.2, 0.05, 0.01)  # as shares of the largest variance past the first s
ROUGH = 3e-3  # the tolerance for a level above 0, whose bound is never tight


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Lower bounds for the `choices`, whose sites lie at `places`. `criterion` is on all nodes."""

    criterion: Criterion
    choices: Choices
    places: Array
    has_prior: bool
    may_be_singular: bool

    def solve(self, deadline: Deadline) -> tuple[float, Array]:
        """The best bound that was found, and the weights of the sites that gave it."""
        criterion, choices = self.criterion, self.choices
        problems = [criterion]
        if self.has_prior and criterion.name == "A":
            problems += self._lowered()
        sample = np.random.default_rng(0).permutation(len(choices.sites))[:200]
        weights = np.bincount(sample, minlength=len(choices.sites)) * choices.budget / len(sample)
        bound, best = criterion.floor, None
        while problems and (best is None or not deadline.passed):
            # No problem can give a higher bound than its value at any weights.
            support = np.flatnonzero(weights)
            hopes = [each.value(choices.sites[support], weights[support]) for each in problems]
            problem = problems.pop(int(np.argmax(hopes)))
            plain = problem is criterion
            if best is not None and max(hopes) <= bound + (not plain) * ROUGH * abs(bound):
                break
            found, weights = self._minimise(problem, None if best is None else weights, deadline)
            if best is None or found > bound:
                bound, best = max(found, bound), weights
        if self.has_prior and criterion.name == "D":
            bound = max(bound, self._factorization(deadline))
        assert best is not None
        return bound, best

    def _readings(self, term: Term) -> int:
        """The most readings that a design can have."""
        heights = term.rows.layout.heights[:: self.choices.size]
        return int(heights @ self.choices.counts(heights))

    def _lowered(self) -> list[Criterion]:
        """The problem at each level, if the goal has more directions than the sensors read."""
        parts = []
        for term in self.criterion.terms:
            assert term.Q is not None
            _, stds, directions = np.linalg.svd(term.Q, full_matrices=False)
            count = self._readings(term)
            parts.append((term, stds**2, directions, count, np.sum(stds[count : count + 1] ** 2)))
        problems = []
        for share in LEVELS if any(top > 0 for *_, top in parts) else ():
            terms, shifts = [], []
            for term, variances, directions, count, top in parts:
                kept = max(np.count_nonzero(variances > (level := share * top)), 1)
                stds = np.sqrt(np.maximum(variances[:kept] - level, 0))
                terms.append(replace(term, Q=stds[:, None] * directions[:kept]))
                shifts.append(np.minimum(variances, level).sum() - level * count)
            constants = self.criterion.total(shifts)
            problems.append(replace(self.criterion, terms=tuple(terms), constants=constants))
        return problems

    def _minimise(
        self, problem: Criterion, start: Array | None, deadline: Deadline
    ) -> tuple[float, Array]:
        """Quotas act through prices, which rise for the kinds that take too much weight."""
        choices, kinds = self.choices, self.choices.sites // self.choices.size
        everywhere = len(kinds) == len(problem)
        exact = problem if everywhere else problem.restricted(choices.sites)
        quick = exact.sketched() if self.has_prior else exact
        prices, bound, binding = (
            np.ones(len(choices.quotas)),
            -np.inf,
            choices.quotas < choices.budget,
        )
        for _ in range(8):
            total = float(prices @ choices.counts(prices))
            cost = WeightCost(total=total, prices=prices[kinds] if np.ptp(prices) else None)
            start = starting_weights(quick, cost, self.has_prior) if start is None else start
            start = start * total / (prices[kinds] @ start)
            run = minimax(quick, cost, start, deadline, partial(self._run, problem, cost, deadline))
            start, witness = run.weights, run.weights if run.witness is None else run.witness
            mean = problem if run.shares is None else problem.mixed(run.shares)
            support = np.flatnonzero(witness)
            few = mean.restricted(choices.sites[support])
            bound = max(bound, choices.tangent(mean, few, witness[support]))
            used = np.bincount(kinds, start, len(prices)) / np.maximum(choices.quotas, 1e-9)
            if self.may_be_singular or deadline.passed or not (used[binding] > 1.02).any():
                break
            prices = np.where(binding, prices * np.clip(used, 0.3, 3), prices)
            prices = prices / prices.min() if binding.all() else np.maximum(prices, 1.0)
        return bound, run.weights

    def _run(
        self, problem: Criterion, cost: WeightCost, deadline: Deadline, on: Criterion, start: Array
    ) -> Run:
        # Peaks are sought among neighbours, so the kinds are set far apart along a further axis.
        kinds = self.choices.sites // self.choices.size
        apart = 2 * self.choices.nodes.cells.diameter * kinds[:, None]
        places = np.hstack([self.places, apart]) if kinds.any() else self.places
        if problem is self.criterion:
            singular = self.may_be_singular
            return solve(on, cost, start, deadline, Insertion(500, places), 200, False, singular)
        return active_points(
            on, cost, start, deadline, tolerance=ROUGH, max_iterations=200,
            insertion=Insertion(50, places),
        )  # fmt: skip

    def _factorization(self, deadline: Deadline) -> float:
        """The readings tell no more of the goal than of z, and that has a bound by their number."""
        bounds = self.criterion.constants.copy()
        for term in (term for term in self.criterion.terms if term.sign > 0):
            if (count := self._readings(term)) >= term.rows.width:
                return -np.inf
            bounds[term.scenario] -= self._information(term, count, deadline)
        return float(self.criterion.combine(bounds))

    def _information(self, term: Term, count: int, deadline: Deadline) -> float:
        """An upper limit on log det(I + M) for `count` readings, by Frank-Wolfe steps."""
        choices, kinds = self.choices, self.choices.sites // self.choices.size
        weights, lowest = np.zeros(len(kinds)), np.inf
        for step in range(60):
            support = np.flatnonzero(weights)
            constant, respond = _tangent(
                term.stack(choices.sites[support], weights[support]), count
            )
            gain: Gain = [(1.0, term.rows, respond)]
            gains = choices.at_sites(gain)
            counts = choices.counts(peaks := choices.peaks(gains))
            if constant + counts @ peaks < lowest:
                lowest, best = constant + counts @ peaks, (constant, gain)
            if step and deadline.passed:
                break
            weights *= step / (step + 1)
            for kind in np.flatnonzero(counts):
                weights[np.where(kinds == kind, gains, -1).argmax()] += counts[kind] / (step + 1)
        return (best[0] + choices.most(best[1])) * (1 + 1e-12)


def _tangent(rows: Array, count: int) -> tuple[float, Callable[[Array], Array]]:
    """c and R with log det(I + H'H) <= c + |H R|² for every H of `count` rows.

    It touches the concave envelope at the information of `rows`, which may be many more.
    """
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    values = np.pad(sizes**2, (0, count))
    means = np.cumsum(values[::-1])[::-1][:count] / np.arange(count, 0, -1)
    own = int(np.argmax(means >= values[:count]))
    slopes = 1 / (1 + np.append(values[:own], np.full(count - own, means[own])))
    shrink, leading = 1 - np.sqrt(slopes[:own] / slopes[-1]), directions[:own]

    def respond(rows: Array) -> Array:
        return np.sqrt(slopes[-1]) * (rows - (rows @ leading.T * shrink) @ leading)

    return float(np.sum(slopes - 1 - np.log(slopes))), respond
