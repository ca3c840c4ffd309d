"""The true worth of a design for a nonlinear model, estimated from runs of the full model.

The N runs stand for the prior. Each in turn is the truth: its readings get noise, and all runs are
weighted by their likelihood, which gives that posterior. The mean over the truths of its variance
is the Bayes risk, and that of the log ratio of likelihood to evidence is the expected information
gain (nested Monte Carlo with reused samples; Huan and Marzouk, 2013).
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, chunks
from oed.design.effort import Deadline
from oed.design.reduced import ReducedModel
from oed.design.result import design_rows
from oed.design.subset.rules import Rules
from oed.errors import InputError

MOST_TRUTHS = 8192
# Past this mean weight of the truth in its own posterior, too few runs resolve that posterior.
MOST_OWN_WEIGHT = 0.125
_ENUMERATED, _FINALISTS = 6000, 12

Subset = tuple[int, ...]


class Estimate(NamedTuple):
    """A criterion's value.

    Attributes:
        error: its standard error, with an allowance for the bias of a finite N.
        own_weight: the mean weight of the truth in its own posterior.
        variances: (q,), the mean posterior variance of each component of the goal.
    """

    value: float
    error: float
    own_weight: float
    variances: Array


@dataclass(frozen=True, eq=False)
class Runs:
    """N runs of the full model.

    Attributes:
        readings: a model whose "derivative" has a column with the readings of each run, less
            their mean. It brings the candidates' noise.
        goal: (N, q).
        goal_weights: (q,).
        noise: (N, k), standard normal entries that are spread evenly together with the runs.
        log_weights: (N,), of the runs; past readings make them differ.
    """

    readings: ReducedModel
    goal: Array
    goal_weights: Array
    noise: Array
    log_weights: Array

    def __len__(self) -> int:
        return len(self.goal)

    @property
    def weights(self) -> Array:
        weights = np.exp(self.log_weights - self.log_weights.max())
        return weights / weights.sum()

    def estimate(self, chosen: Sequence[int], criterion: str, count: int | None = None) -> Estimate:
        """From the first `count` runs, or from all."""
        own = slice(count)
        signal = _principal(design_rows(self.readings, chosen)[:, own].T)
        logs = self.log_weights[own] - np.logaddexp.reduce(self.log_weights[own])
        truths = min(len(signal), MOST_TRUTHS)
        even = self.noise[:truths, : signal.shape[1]]
        rest = np.random.default_rng(0).standard_normal((truths, signal.shape[1] - even.shape[1]))
        seen = signal[:truths] + np.hstack([even, rest])
        goal = self.goal[own] - self.goal[own].mean(axis=0)
        moments = np.hstack([goal, goal**2, np.ones((len(goal), 1))])
        gains, shares, variances = (
            np.empty(truths),
            np.empty(truths),
            np.empty((truths, goal.shape[1])),
        )
        for part in chunks(truths, len(signal), 2**17):
            fit = seen[part] @ signal.T + (logs - (signal**2).sum(axis=1) / 2)
            fit -= fit.max(axis=1, keepdims=True)
            diagonal = fit[:, part].diagonal().copy()
            sums = np.exp(np.maximum(fit, -60, out=fit), out=fit) @ moments
            means, squares = np.hsplit(sums[:, :-1] / sums[:, -1:], 2)
            shares[part] = diagonal - np.log(sums[:, -1])
            gains[part], variances[part] = (
                shares[part] - logs[part],
                np.maximum(squares - means**2, 0),
            )
        weights = np.exp(logs[:truths] - np.logaddexp.reduce(logs[:truths]))
        values = -2 * gains if criterion == "D" else variances @ self.goal_weights**2
        value, own_weight = float(weights @ values), float(weights @ np.exp(shares))
        bias = (
            own_weight
            * (1.0 if criterion == "D" else value)
            * bool(signal.size or criterion == "A")
        )
        error = math.hypot(float(np.linalg.norm(weights * (values - value))), bias)
        return Estimate(value, error, own_weight, weights @ variances)


def _principal(signal: Array) -> Array:
    """The same distances between the runs, in few coordinates and the strongest first."""
    left, values, _ = np.linalg.svd(signal - signal.mean(axis=0), full_matrices=False)
    scaled = (left * values)[:, values > 1e-4 * math.sqrt(len(signal))]
    return scaled * np.where((scaled**3).sum(axis=0) < 0, -1, 1)  # signs must not hang on rounding


@dataclass(frozen=True, eq=False)
class Objective:
    """The criterion over the runs of each scenario, after the worst loss of `failures` sensors."""

    runs: Sequence[Runs]
    probabilities: Array
    criterion: str
    over: str = "mean"
    failures: int = 0

    def in_scenarios(self, chosen: Subset, count: int | None = None) -> list[Estimate]:
        left = set(itertools.combinations(chosen, max(len(chosen) - self.failures, 0)))
        return [
            max(
                (runs.estimate(some, self.criterion, count) for some in sorted(left)),
                key=lambda e: e.value,
            )
            for runs in self.runs
        ]

    def __call__(self, chosen: Subset, count: int | None = None) -> Estimate:
        found = self.in_scenarios(chosen, count)
        own_weight = max(each.own_weight for each in found)
        if self.over == "worst":
            return max(found, key=lambda each: each.value)._replace(own_weight=own_weight)
        value, error, _, variances = (
            np.tensordot(self.probabilities, x, 1) for x in zip(*found, strict=True)
        )
        return Estimate(float(value), float(error), own_weight, variances)

    def sound(self, chosen: Subset) -> Estimate:
        """The estimate from all runs, if they are enough."""
        found, count = self(chosen), min(map(len, self.runs))
        if found.own_weight > MOST_OWN_WEIGHT:
            weight = found.own_weight
            needed = float(f"{1.5 * count * weight / MOST_OWN_WEIGHT / max(1 - weight, 0.01):.1g}")
            raise InputError(
                f"the readings are too informative for {count:,} samples: a posterior rests on "
                f"about {1 / weight:.0f} of them, so the estimate would be unsound; raise samples "
                f'to {needed:,.0f} or more, or use nonlinear = "averaged"'
            )
        return found


def search(
    objective: Objective, rules: Rules, starts: Sequence[Subset], deadline: Deadline
) -> tuple[Subset, bool]:
    """The best subset found, and whether all were tried.

    Subsets are compared on as few runs as resolve the first start, and the best again on all.
    """
    count, most = 256, min(map(len, objective.runs))
    while count < most and objective(starts[0], count).own_weight > 2 * MOST_OWN_WEIGHT:
        count *= 2
    values: dict[Subset, float] = {}

    def value(subset: Subset) -> float:
        if subset not in values:
            values[subset] = objective(subset, count).value
        return values[subset]

    every = list(itertools.islice(_full_subsets(rules, tuple(rules.required), 0), _ENUMERATED + 1))
    for start in starts:
        _descend(value, rules, start, deadline)
    _descend(value, rules, _completed(value, rules, tuple(rules.required), deadline), deadline)
    for subset in every if len(every) <= _ENUMERATED else ():
        if not deadline.passed:
            value(subset)
    full = sorted((s for s in values if not rules.open(s).any()), key=lambda s: (values[s], s))
    best = min(full[:_FINALISTS], key=lambda subset: objective(subset).value)
    return best, len(every) <= _ENUMERATED and all(subset in values for subset in every)


def _with(subset: Sequence[int], added: int | np.integer) -> Subset:
    return tuple(sorted([*subset, int(added)]))


def _full_subsets(rules: Rules, chosen: Subset, first: int) -> Iterator[Subset]:
    """Those to which the rules allow nothing more."""
    allowed = np.flatnonzero(rules.open(chosen))
    if not len(allowed):
        yield chosen
    for index in allowed[allowed >= first]:
        if (
            rules.fills_budget
            and len(chosen) + rules.repeats * (allowed >= index).sum() < rules.budget
        ):
            return
        yield from _full_subsets(rules, _with(chosen, index), index)


def _completed(
    value: Callable[[Subset], float], rules: Rules, chosen: Subset, deadline: Deadline
) -> Subset:
    """Greedily."""
    while (allowed := np.flatnonzero(rules.open(chosen))).size:
        options = (
            _with(chosen, index) for k, index in enumerate(allowed) if not (k and deadline.passed)
        )
        chosen = min(options, key=value)
    return chosen


def _descend(
    value: Callable[[Subset], float], rules: Rules, chosen: Subset, deadline: Deadline
) -> None:
    """Exchange one sensor at a time, for as long as that helps."""
    before, current = math.inf, value(chosen)
    while current < before and not deadline.passed:
        before = current
        for sensor in set(chosen) - set(rules.required):
            rest = list(chosen)
            if sensor in rest:
                rest.remove(sensor)
                chosen = min(chosen, _completed(value, rules, tuple(rest), deadline), key=value)
        current = value(chosen)


def regression(runs: Runs, criterion: str) -> ReducedModel:
    """The Gaussian model with the runs' covariance. Its information gain is never the smaller."""
    scale, model = np.sqrt(runs.weights), runs.readings
    rows = (model.rows - (model.rows @ runs.weights)[:, None]) * scale
    goal = ((runs.goal - runs.weights @ runs.goal) * runs.goal_weights).T * scale
    basis = np.linalg.qr(np.vstack([rows, goal]).T)[0]
    if criterion == "D":
        target = replace(model.target, kind="field", Q=np.eye(basis.shape[1]))
    else:
        target = replace(model.target, Q=goal @ basis, mean=np.zeros(len(goal)))
    return ReducedModel.of_rows(
        rows @ basis, np.zeros(len(rows)), model.schedule, target, model.candidates
    )
