"""Path-following: add e/2 |weights|^2 to the objective, and drive e to zero."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from oed.arrays import EPSILON, Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.newton import quadratic_step


def path_following(
    criterion: Criterion,
    weight_cost: WeightCost,
    start: Array,
    deadline: Deadline,
    *,
    tolerance: float,
    max_iterations: int,
) -> Run:
    """Follow the path from the even weights `start`, by semismooth Newton steps.

    On the path, weights = max(0, -(gradient + penalty) / e).
    """
    run, penalty = Run(criterion, weight_cost, start), weight_cost.penalty
    gradient, e = run.visit(start), penalty / (start.mean() or 1.0)
    for _ in range(max_iterations):
        if run.closed(tolerance) or deadline.passed:
            break
        slopes = gradient + penalty
        if np.abs(run.weights - np.maximum(-slopes / e, 0)).max() <= 0.05 * run.weights.max():
            e /= np.sqrt(10)
        moving = np.flatnonzero((run.weights > 0) | (slopes < 0))
        if not len(moving):
            break
        few, weights = criterion.restricted(moving), run.weights[moving]
        found = _newton_step(few, weights, slopes[moving] + e * weights, penalty, e, deadline)
        if found is None:
            break
        weights = np.zeros(len(start))
        weights[moving] = found
        gradient = run.visit(weights)
    return run


def _newton_step(
    criterion: Criterion,
    weights: Array,
    slopes: Array,
    penalty: float,
    e: float,
    deadline: Deadline,
) -> Array | None:
    """A damped, projected step on the points that have weight or want it."""
    everyone = np.arange(len(weights))
    roots = criterion.roots(everyone, weights)

    def objective(weights: Array) -> float:
        support = np.flatnonzero(weights)
        value = criterion.value(support, weights[support])
        return value + penalty * weights.sum() + e / 2 * (weights @ weights)

    def curvature(change: Array) -> Array:
        if deadline.passed:
            raise TimeoutError
        return e * change + criterion.curvature_at(roots, change)

    if criterion.readings <= 1500:
        hessian = criterion.hessian_at(roots) + e * np.eye(len(weights))
        step = quadratic_step(hessian, slopes, -weights, np.full(len(weights), np.inf))
    else:
        operator = LinearOperator((len(weights),) * 2, curvature, dtype=float)
        try:
            step = cg(operator, -slopes, rtol=1e-2, maxiter=200)[0]
        except TimeoutError:
            return None
    start = objective(weights)
    for length in 0.5 ** np.arange(50):
        trial = np.maximum(weights + length * step, 0)
        trial[trial <= 4 * EPSILON * weights] = 0.0
        if objective(trial) <= start + 100 * EPSILON * abs(start):
            return trial
    return None
