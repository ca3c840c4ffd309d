"""The generalised conditional gradient method (the thesis on sparse placement, Algorithm 8)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, finite
from oed.design.effort import Deadline
from oed.errors import InputError, positive, whole
from oed.progress import log

Smooth = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class Minimiser:
    """Where a conditional gradient method ended.

    Attributes:
        point: the last iterate.
        objective: its value.
        gap: the smallest primal-dual gap. For a convex problem, no point is lower than
            `objective` by more than this. Otherwise a gap of 0 marks a stationary point.
        history: the `objective` and the `gap` of each iterate.
    """

    point: Array
    objective: float
    gap: float
    history: list[dict[str, float]] = field(repr=False)


def minimise_composite(
    smooth: Smooth,
    convex: Callable[[Array], float],
    linear_minimiser: Callable[[Array], Array],
    start: ArrayLike,
    *,
    improve: Callable[[Array, Array], Array] | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 10_000,
    time_limit: float = 60.0,
) -> Minimiser:
    """Minimise f(u) + g(u) by the generalised conditional gradient method.

    Each step finds the v that minimises <grad f(u), v> + g(v), and moves towards it as far as
    Armijo's rule allows. This is Algorithm 8 of the thesis on sparse sensor placement. It warns if
    it stops before the gap has closed.

    Args:
        smooth: gives f and its gradient at an array u. Where f is undefined it may give infinity.
        convex: gives g at u.
        linear_minimiser: gives that v for a gradient, from a bounded set that holds the optimum.
        start: an array of any shape, at which f and g are finite.
        improve: gives a point that is no worse than its first argument, the new iterate. Its
            second argument is v.
        tolerance: on the gap, as a share of the objective.
        max_iterations: the most steps.
        time_limit: in seconds.

    Returns:
        The last iterate, with its gap.

    Example:
        The point of the square [0, 1]² that is nearest to (2, 0.5):

        >>> import oed
        >>> def distance(u):
        ...     return ((u - [2, 0.5]) ** 2).sum(), 2 * (u - [2, 0.5])
        >>> found = oed.minimise_composite(distance, lambda u: 0, lambda g: 1.0 * (g < 0), [0, 0])
        >>> found.point.round(3)
        array([1. , 0.5])
    """
    deadline = Deadline.after(positive("time_limit", time_limit))
    point, bound, length = finite("start", start), -np.inf, 1.0
    history, steps = list[dict[str, float]](), whole("max_iterations", max_iterations)
    positive("tolerance", tolerance)

    def objective(point: Array) -> float:
        return float(smooth(point)[0] + convex(point))

    while True:
        value, gradient = smooth(point)
        if not (np.isfinite(reached := value + convex(point)) and np.isfinite(gradient).all()):
            raise InputError("the objective or its gradient is not finite; give another start")
        target = np.asarray(linear_minimiser(gradient), float)
        gap = max(float(np.vdot(gradient, point - target) + convex(point) - convex(target)), 0.0)
        history.append({"objective": float(reached), "gap": gap})
        bound = max(bound, reached - gap) if bound <= reached else reached - gap
        closed = reached - bound <= tolerance * abs(reached) + 1e-14 * abs(history[0]["objective"])
        if closed or len(history) > steps or deadline.passed:
            break
        length = min(1.0, 16 * length)
        while length > 1e-30 and not (
            objective(point + length * (target - point)) <= reached - length * gap / 2
        ):
            length /= 2
        moved = point + length * (target - point) if length > 1e-30 else point
        moved = moved if improve is None else improve(moved, target)
        if np.array_equal(moved, point):
            break
        point = moved
    if not closed:
        log.warning(
            f"the method stopped with a gap of {reached - bound:.3g}; raise max_iterations or "
            "time_limit, or loosen the tolerance"
        )
    return Minimiser(point, float(reached), float(max(reached - bound, 0.0)), history)
