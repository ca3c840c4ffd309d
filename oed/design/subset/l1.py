"""The relaxed problem with an l1 penalty (Attia, Alexanderian and Saibaba, section 3.3).

It needs only a value and a gradient, so it also serves the matrix-free route.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.evaluation import Unreduced
from oed.design.reduced import ReducedModel
from oed.design.result import Design, describe
from oed.design.scenarios import Model, Scenarios
from oed.design.subset.incumbent import Subset
from oed.design.subset.rules import Rules
from oed.design.subset.search import fill
from oed.design.subset.worth import worth
from oed.errors import ComputationError, InputError, one_of, positive
from oed.progress import log

Smooth = Callable[[Array], tuple[float, Array]]


class Relaxed(NamedTuple):
    penalty: float
    weights: Array
    value: float


class _OutOfTime(Exception):
    pass


class _Watched:
    """The criterion, with the best bound of all its tangent planes, until a `deadline`.

    Attributes:
        accuracy: the relative error that a value or a gradient may have.
        last: the weights of the latest call, with their value and gradient.
        solved: the relaxed problems that were finished.
    """

    def __init__(self, function: Smooth, rules: Rules, deadline: Deadline, accuracy: float) -> None:
        self._function, self._rules, self._deadline = function, rules, deadline
        self.accuracy, self.bound, self.calls_left, self._seconds = accuracy, -np.inf, np.inf, 0.0
        self.last: tuple[Array, float, Array] | None = None
        self.solved: list[Relaxed] = []

    def __call__(self, weights: Array) -> tuple[float, Array]:
        # Describing the design at the end takes up to three more calls.
        late = self._deadline.left < 4 * self._seconds or self.calls_left <= 0
        if late and self.last is not None:
            raise _OutOfTime
        began = time.monotonic()
        value, gradient = self._function(weights)
        self._seconds, self.last = time.monotonic() - began, (weights, value, gradient)
        lowest, self.calls_left = _lowest(self._rules, gradient), self.calls_left - 1
        margin = self.accuracy * (abs(value) + abs(lowest) + np.abs(gradient) @ weights)
        self.bound = max(self.bound, value + lowest - float(gradient @ weights + margin))
        return value, gradient


def _lowest(rules: Rules, gradient: Array) -> float:
    """A lower limit on the sum of `gradient` over any subset that the rules allow."""
    spare, limits = rules.spare(rules.required), []
    room, money = rules.budget - len(rules.required), rules.money(rules.required)
    for prices, purse in ((np.ones(len(spare)), room), (np.maximum(rules.costs, 1e-100), money)):
        order = np.argsort(rates := np.minimum(gradient, 0) / prices)
        before = np.append(0, np.cumsum((prices * spare)[order])[:-1])
        limits.append(np.clip(purse - before, 0, (prices * spare)[order]) @ rates[order])
    return float(gradient[list(rules.required)].sum() + max(limits))


def relax(function: Smooth, rules: Rules, penalty: float, start: Array | None = None) -> Relaxed:
    """Minimise value + penalty * sum(weights) over weights from 0 to `repeats`, by L-BFGS-B."""
    lowest, highest = rules.counts(rules.required).astype(float), rules.repeats * rules.usable * 1.0
    weights = np.clip(
        rules.budget / rules.usable.sum() if start is None else start, lowest, highest
    )
    offset = 0.0
    for attempt in range(8):
        # In units of the largest weight, the solver's fixed tolerances suit any problem. Where
        # that stalls, the weights differ by orders of magnitude, and each gets a unit of its own.
        largest = max(float(weights.max()), 1e-9)
        units = np.maximum(weights, 1e-4 * largest if attempt % 2 else largest)

        def objective(
            x: Array, units: Array = units, size: float = largest, offset: float = offset
        ) -> tuple[float, Array]:
            value, gradient = function(units * x)
            cost = (value - offset) / penalty + units @ x
            return cost / size, (gradient / penalty + 1) * units / size

        result = minimize(
            objective,
            weights / units,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lowest / units, highest / units),
            options={
                "maxiter": 1000,
                "ftol": 1e-13,
                "gtol": 1e-5 * units.min() / largest,
                "maxls": 50,
            },
        )
        weights, slopes = np.clip(units * result.x, lowest, highest), result.jac * largest / units
        offset += penalty * float(largest * result.fun - units @ result.x)
        slack = np.where(slopes > 0, weights - lowest, highest - weights)
        if np.minimum(np.abs(slopes), slack / max(weights.max(), 1e-300)).max() < 1e-2:
            if isinstance(function, _Watched):
                function.solved.append(Relaxed(penalty, weights, offset))
            return Relaxed(penalty, weights, offset)
    raise ComputationError(
        f"L-BFGS-B did not converge at penalty {penalty:g}; try another penalty or method"
    )


def _typical_penalty(function: Smooth, rules: Rules, total: float) -> float:
    """The worth of more weight when `total` is spread evenly."""
    gradient = function(rules.usable * min(1.0, total / rules.usable.sum()))[1]
    return max(float(-gradient[rules.usable].mean()), 1e-300)


def l_curve(function: Smooth, rules: Rules, count: int = 17) -> list[Relaxed]:
    """Solutions from nearly all sensors on to nearly none, at penalties even in the logarithm."""
    low, high = (_typical_penalty(function, rules, total) for total in (np.inf, 0.25))
    path: list[Relaxed] = []
    for penalty in np.geomspace(max(high, 10 * low), low, count):
        path.append(relax(function, rules, penalty, path[-1].weights if path else None))
    return path


def corner(path: list[Relaxed]) -> Relaxed:
    """The point of greatest curvature of total weight against value, both scaled to [0, 1]."""
    points = np.array([[relaxed.weights.sum(), relaxed.value] for relaxed in path])
    points = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    distinct = np.flatnonzero(
        np.linalg.norm(np.diff(points, axis=0, prepend=np.inf), axis=1) > 1e-3
    )
    if len(distinct) < 3:
        return path[len(path) // 2]
    points = points[distinct]
    before, after = points[1:-1] - points[:-2], points[2:] - points[1:-1]
    turn = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    lengths = np.linalg.norm([before, after, before + after], axis=2).prod(axis=0)
    return path[distinct[1 + np.argmax(turn / lengths)]]


def _factor_towards(wanted: float, path: list[Relaxed]) -> float:
    """How to change the last penalty, if the number of weights goes as a power of it."""
    counts = np.log(np.maximum([np.count_nonzero(each.weights) for each in path[-2:]], 0.5))
    power = 1.0
    if len(path) > 1:
        power = (counts[0] - counts[1]) / np.log(path[-1].penalty / path[-2].penalty)
    change = (counts[-1] - np.log(wanted)) / max(power, 1e-3)
    return float(np.exp(np.copysign(np.clip(abs(change), 0.05, np.log(8)), change)))


def bisect_penalty(function: Smooth, rules: Rules) -> list[Relaxed]:
    """Solutions on the way to one with about `budget` weights that are not zero, which is last."""
    nothing = np.zeros(len(rules.usable))
    # Few weights are cheap to evaluate, so come down from the penalty that leaves none. With no
    # prior, there is no such penalty.
    highest = max(float(-function(nothing)[1][rules.usable].min()), 1e-300)
    penalty = min(highest / 2, 1e5 * _typical_penalty(function, rules, rules.budget))
    too_low, too_high = 0.0, np.inf
    path: list[Relaxed] = []
    for _ in range(20):
        path.append(relax(function, rules, penalty, path[-1].weights if path else nothing + 1e-3))
        count = np.count_nonzero(path[-1].weights)
        if rules.budget <= count <= 1.1 * rules.budget or too_high < 1.05 * too_low:
            break
        too_low, too_high = (penalty, too_high) if count > rules.budget else (too_low, penalty)
        penalty *= _factor_towards(1.05 * rules.budget, path)
        if too_low and np.isfinite(too_high):  # stay well inside, so that the bracket shrinks
            margin = (too_high / too_low) ** 0.2
            penalty = float(np.clip(penalty, too_low * margin, too_high / margin))

    def miss(relaxed: Relaxed) -> tuple[bool, int]:
        excess = int(np.count_nonzero(relaxed.weights)) - rules.budget
        return excess < 0, abs(excess)

    return sorted(path, key=miss, reverse=True)


def select_by_l1(
    model: Model | Unreduced,
    name: str,
    rules: Rules,
    penalty: float | str | None,
    over: str = "mean",
    failures: int = 0,
    deadline: Deadline = Deadline(np.inf),  # noqa: B008
) -> Design:
    """The largest weights of the relaxed problem that the rules allow, with a bound."""
    if failures:
        raise InputError("the method l1 cannot count failures of fractions of sensors; use auto")
    function: Smooth
    if isinstance(model, ReducedModel | Scenarios):
        criterion = Criterion.of(model, name, over, typical=np.flatnonzero(rules.usable))
        function = _smooth(criterion, rules).value_and_gradient
    else:
        function = partial(model.value_and_gradient, criterion=name)
    watched = _Watched(function, rules, deadline, getattr(model, "accuracy", 1e-11))
    path, relaxed = _solved(watched, rules, penalty)
    assert watched.last is not None
    known = np.array_equal(watched.last[0], relaxed.weights) or deadline.passed
    chosen = _rounded(
        rules, relaxed.weights, watched.last[2] if known else function(relaxed.weights)[1]
    )
    _tighten(watched, rules)
    details: dict[str, Any] = {
        "penalty": relaxed.penalty,
        "relaxed_weights": relaxed.weights,
        "l_curve": [
            {
                "penalty": step.penalty,
                "total_weight": float(step.weights.sum()),
                "nonzero": int(np.count_nonzero(step.weights)),
                "value": step.value,
            }
            for step in sorted(path, key=lambda step: step.penalty)
        ],
    }
    if not isinstance(model, ReducedModel | Scenarios):
        sensors, counts = np.unique(chosen, return_counts=True)
        weights = None if counts.max() == 1 else counts.astype(float)
        design = replace(model.describe(sensors, weights, name), method="l1", details=details)
        return design.bounded(watched.bound)
    details |= worth(model, criterion, rules, Subset.scored(criterion, chosen), [], None)
    return describe(model, criterion, chosen, None, "l1", **details).bounded(watched.bound)


def _solved(
    watched: _Watched, rules: Rules, penalty: float | str | None
) -> tuple[list[Relaxed], Relaxed]:
    """The relaxed problems that were solved, and the one to take."""
    given = None if penalty is None or isinstance(penalty, str) else positive("penalty", penalty)
    try:
        if given:
            return [relaxed := relax(watched, rules, given)], relaxed
        if one_of("penalty", str(penalty or "l-curve"), ("l-curve", "budget")) == "budget":
            return (path := bisect_penalty(watched, rules)), path[-1]
        return (path := l_curve(watched, rules)), corner(path)
    except _OutOfTime:
        log.warning("time_limit ended the method l1 early; its bound holds, but raise the limit")
    if path := list(watched.solved):
        return path, min(path, key=lambda each: abs(np.count_nonzero(each.weights) - rules.budget))
    assert watched.last is not None
    weights, value, gradient = watched.last
    relaxed = Relaxed(given or float(-gradient[rules.usable].mean()), weights, value)
    return [relaxed], relaxed


def _tighten(watched: _Watched, rules: Rules) -> None:
    """The bound is best where the weights add up to the budget, so seek that penalty briefly."""
    watched.calls_left, start = 60, None
    with suppress(_OutOfTime, ComputationError):
        penalty = _typical_penalty(watched, rules, rules.budget)
        for _ in range(4):
            start = relax(watched, rules, penalty, start).weights
            penalty *= float(np.clip(start.sum() / rules.budget, 0.1, 10)) ** 1.5


def _smooth(criterion: Criterion, rules: Rules) -> Criterion:
    """The criterion with the corners of a worst case rounded off, by about a percent."""
    if not criterion.sharpness:
        return criterion
    weights = rules.usable * min(1.0, rules.budget / rules.usable.sum())
    worth_of_weight = -float(criterion.value_and_gradient(weights)[1] @ weights)
    even = np.full(len(criterion.constants), 1 / len(criterion.constants))
    return replace(criterion, probabilities=even, sharpness=100 / max(worth_of_weight, 1e-300))


def _rounded(rules: Rules, weights: Array, gradient: Array) -> Array:
    """Take the largest weight, less 1 for each time that it was taken, while the rules allow."""
    chosen = list(rules.required)
    while rules.repeats > 1 and (allowed := np.flatnonzero(rules.open(chosen))).size:
        left = (weights - rules.counts(chosen))[allowed].round(9)
        chosen.append(int(allowed[np.lexsort((gradient[allowed], -left))[0]]))
    # Among equal weights, such as zeros, the sensor that is wanted most comes first.
    ranking = np.lexsort((gradient, -weights.round(9)))
    return np.sort(fill(rules, chosen, np.argsort(ranking)))
