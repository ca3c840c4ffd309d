"""Sparse measures with values in a cone (the thesis on sparse placement, Algorithms 9 to 11)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from oed.arrays import Array, finite
from oed.design.effort import Deadline
from oed.design.weights.composite import Minimiser, Smooth, minimise_composite
from oed.design.weights.measures import independent
from oed.design.weights.total_cost import TotalCost
from oed.errors import InputError, one_of, positive

_CONES: dict[str, Callable[[Array], Array]] = {
    "all": lambda values: values,
    "positive": lambda values: np.maximum(values, 0),
}


def sparse_measure(
    operator: ArrayLike,
    loss: ArrayLike | Smooth,
    cost: float | Callable[[float], float] = 0.0,
    *,
    limit: float | None = None,
    cone: str | Callable[[Array], Array] = "all",
    method: str = "pdap",
    remove_points: bool = False,
    start: ArrayLike | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 10_000,
    time_limit: float = 60.0,
) -> Minimiser:
    """Minimise F(K u) + G(sum of |u_i|) over vectors u_i in a cone, one at each of n points.

    The sum of the lengths makes most u_i zero, so this finds a few point sources, each with its
    own history or direction. It is section 6.3 of the thesis on sparse sensor placement, of which
    `weigh` is the case of sensors.

    Args:
        operator: K, as (m, n, d) for vectors of d entries, or as (m, n) for numbers.
        loss: data y, (m,), for F = |K u - y|² / 2; or a function that gives F and its gradient,
            (m,), at K u. Unless there is a `limit`, F must never be negative.
        cost: G, a convex function of the total length that never falls; or the cost of one unit.
        limit: the largest total length that is allowed.
        cone: "all", "positive", or a function that projects each row of a (k, d) array onto a
            closed convex cone.
        method: "pdap" inserts a point and then finds the best vectors on all points so far
            (Algorithm 11). "conditional-gradient" only steps towards the new one (Algorithm 9).
        remove_points: after each step, keep only points whose effects are linearly independent,
            which are at most m (Algorithm 10).
        start: a measure at which F is finite, in the shape of the result. By default zero.
        tolerance: on the gap, as a share of the objective.
        max_iterations: the most points to insert.
        time_limit: in seconds.

    Returns:
        A `Minimiser` whose `point` is u, as (n, d) or (n,).

    Example:
        >>> import oed
        >>> oed.sparse_measure([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], cost=1.0).point.round(3)
        array([0., 0., 4.])
    """
    matrix = finite("operator", operator)
    if matrix.ndim not in (2, 3) or not matrix.size:
        raise InputError("operator must have the shape (m, n) or (m, n, d)")
    one_of("method", method, ("pdap", "conditional-gradient"))
    price = cost if callable(cost) else positive("cost", cost, or_zero=True)
    total = TotalCost(price, np.inf if limit is None else positive("limit", limit))
    project = cone if callable(cone) else _CONES[one_of("cone", cone, _CONES)]
    problem = _Problem(np.atleast_3d(matrix), _loss(loss, len(matrix)), total, project)
    shape = problem.operator.shape[1:]
    first = np.zeros(shape) if start is None else finite("start", start)
    if first.size != np.prod(shape):
        raise InputError(f"start must have the shape {matrix.shape[1:]}")
    first = project(first.reshape(shape))
    reached = problem.smooth(first)[0] + problem.convex(first)
    if not np.isfinite(reached):
        raise InputError("the objective is not finite at the start; give another start")
    most = total.largest(lambda length: limit is not None or total(length) <= reached)
    total.check(most)
    deadline = Deadline.after(positive("time_limit", time_limit))

    def improve(measure: Array, new: Array) -> Array:
        if method == "pdap":
            active = np.flatnonzero(_lengths(measure) + _lengths(new))
            few = replace(problem, operator=problem.operator[:, active])
            measure = measure.copy()
            measure[active] = few.solve(measure[active], most, tolerance / 10, deadline)
        return problem.thinned(measure) if remove_points else measure

    found = minimise_composite(
        problem.smooth, problem.convex, lambda gradient: problem.insertion(gradient, most), first,
        improve=improve, tolerance=tolerance, max_iterations=max_iterations, time_limit=time_limit,
    )  # fmt: skip
    return replace(found, point=found.point.reshape(matrix.shape[1:]))


def _loss(loss: ArrayLike | Smooth, count: int) -> Smooth:
    if callable(loss):
        return loss
    data = finite("loss", loss).reshape(-1)
    if len(data) != count:
        raise InputError(f"the data must have {count} entries, one for each row of the operator")
    return lambda state: (float((state - data) @ (state - data)) / 2, state - data)


def _lengths(measure: Array) -> Array:
    return np.sqrt(np.einsum("id,id->i", measure, measure))


@dataclass(frozen=True, eq=False)
class _Problem:
    """A measure is an (n, d) array."""

    operator: Array
    loss: Smooth
    cost: TotalCost
    project: Callable[[Array], Array]

    def smooth(self, measure: Array) -> tuple[float, Array]:
        flat = self.operator.reshape(len(self.operator), -1)
        value, slopes = self.loss(flat @ measure.ravel())
        return value, (slopes @ flat).reshape(measure.shape)

    def convex(self, measure: Array) -> float:
        return self.cost(_lengths(measure).sum())

    def insertion(self, gradient: Array, most: float) -> Array:
        """The best measure for the linearised problem, which has a single point: (6.50)."""
        wanted = self.project(-gradient)
        gains, result = _lengths(wanted), np.zeros_like(gradient)
        if gains[best := gains.argmax()] > 0:
            result[best] = self.cost.best_total(gains[best], most) * wanted[best] / gains[best]
        return result

    def thinned(self, measure: Array) -> Array:
        """The same K u from linearly independent points, at no more cost."""
        support = np.flatnonzero(lengths := _lengths(measure))
        directions = measure[support] / lengths[support, None]
        effects = np.einsum("mid,id->im", self.operator[:, support], directions)
        result = np.zeros_like(measure)
        result[support] = independent(effects, lengths[support])[:, None] * directions
        return result

    def _proximal(self, measure: Array, step: float) -> Array:
        """The nearest measure in the cone, if its cost counts `step` times."""
        measure = self.project(measure)
        lengths = _lengths(measure)

        def excess(cut: float) -> float:
            slope = self.cost.slope(np.maximum(lengths - cut, 0).sum())
            return max(cut - step * slope, -longest)

        longest = cut = lengths.max(initial=0)
        if excess(0) >= 0:
            return measure
        if excess(longest) > 0:
            cut = brentq(excess, 0, longest, xtol=1e-16 * longest, maxiter=500)
        kept = np.maximum(lengths - cut, 0)
        kept *= min(1.0, self.cost.limit / max(kept.sum(), 1e-300))
        return measure * (kept / np.maximum(lengths, 1e-300))[:, None]

    def solve(self, measure: Array, most: float, tolerance: float, deadline: Deadline) -> Array:
        """The best measure on these few points, by accelerated proximal steps with restarts."""
        ahead, momentum, step = measure, 1.0, np.inf
        for iteration in range(20_000):
            value, gradient = self.smooth(ahead)
            if not np.isfinite(value):
                ahead, momentum = measure, 1.0
                continue
            step = min(1.1 * step, most / max(float(np.abs(gradient).max(initial=0)), 1e-300))
            while True:
                trial = self._proximal(ahead - step * gradient, step)
                (reached, slopes), moved = self.smooth(trial), trial - ahead
                bend = np.vdot(slopes - gradient, moved) if np.isfinite(reached) else np.inf
                if step * bend <= np.vdot(moved, moved):
                    break
                step /= 2
            if np.vdot(moved, trial - measure) < 0:
                momentum = 1.0
            faster = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            ahead = trial + (momentum - 1) / faster * (trial - measure)
            measure, momentum = trial, faster
            if iteration % 25 == 0:
                target, own = self.insertion(slopes, most), self.convex(measure)
                gap = np.vdot(slopes, measure - target) + own - self.convex(target)
                if gap <= tolerance * abs(reached + own) or not moved.any() or deadline.passed:
                    break
        return measure
