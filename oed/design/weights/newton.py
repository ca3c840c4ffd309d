"""The best weights on a fixed, small set of points, by a semismooth Newton method."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from oed.arrays import EPSILON, Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline


def quadratic_step(hessian: Array, slopes: Array, low: Array, high: Array) -> Array:
    """Minimise d' hessian d / 2 + slopes' d over low <= d <= high, by primal-dual active sets."""
    diagonal = np.abs(np.diag(hessian))
    scale = np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max() + 1e-300))
    slopes, low, high = slopes / scale, low * scale, high * scale
    # Neighbouring points make the Hessian nearly singular.
    hessian = hessian / np.outer(scale, scale) + 64 * EPSILON * len(scale) * np.eye(len(scale))
    try:
        upper = cholesky(hessian, check_finite=False)
    except np.linalg.LinAlgError:  # D's Hessian is a difference, which rounding can make indefinite
        values, vectors = np.linalg.eigh(hessian)
        hessian = (vectors * np.maximum(np.abs(values), 1e-10 * np.abs(values).max())) @ vectors.T
        upper = cholesky(hessian)
    at_low, at_high = (low == 0) & (slopes > 0), (high == 0) & (slopes < 0)
    for _ in range(25):
        free = ~(at_low | at_high)
        step = np.where(at_low, low, np.where(at_high, high, 0.0))
        if free.any():
            factor = cho_factor(hessian[np.ix_(free, free)], check_finite=False)
            step[free] = -cho_solve(factor, (slopes + hessian @ step)[free], check_finite=False)
        pull = slopes + hessian @ step
        next_low, next_high = (
            (step < low) | (at_low & (pull > 0)),
            (step > high) | (at_high & (pull < 0)),
        )
        if (next_low == at_low).all() and (next_high == at_high).all():
            return step / scale
        at_low, at_high = next_low, next_high
    # Active sets can cycle. These methods are slower, and cannot.
    from scipy.optimize import lsq_linear, nnls

    target = -solve_triangular(upper, slopes, trans="T")
    if np.isinf(high).all():
        return (low + nnls(upper, target - upper @ low, maxiter=50 * len(low))[0]) / scale
    return lsq_linear(upper, target, (low, high), method="bvls").x / scale


def optimise(
    criterion: Criterion,
    weights: Array,
    prices: Array,
    rate: float,
    total: float | None,
    cap: float,
    tolerance: float,
    deadline: Deadline,
) -> tuple[Array, float]:
    """Minimise the criterion plus `rate` times prices . weights, or with that sum at `total`.

    The sum is held by the method of multipliers, with `rate` as the multiplier's first guess.
    Returns the weights and the rate.
    """
    everyone, stiffness, target = np.arange(len(weights)), 0.0, total or 0.0

    def merit(weights: Array, value: float) -> float:
        excess = prices @ weights - target
        return value + rate * excess + stiffness * excess**2 / 2

    roots = criterion.roots(everyone, weights)
    smallest = np.inf
    for _ in range(100):
        stiffness = 0.0 if total is None else 1e3 * rate / total
        value, excess = criterion.value_at(roots), prices @ weights - target
        slopes = criterion.gradient_at(roots) + (rate + stiffness * excess) * prices
        movable = np.where(slopes > 0, weights > 0, weights < cap)
        residual = max(
            np.abs(slopes / prices)[movable].max(initial=0) / rate,
            abs(excess) * stiffness / rate / 1e3,
        )
        stalled = smallest < 1e-9 and residual > 0.5 * smallest
        if residual <= tolerance or stalled or deadline.passed:
            break
        smallest = min(smallest, residual)
        hessian = criterion.hessian_at(roots) + stiffness * np.outer(prices, prices)
        step = quadratic_step(hessian, slopes, -weights, cap - weights)
        start = merit(weights, value)
        rounding = (
            100 * EPSILON * (abs(start) + abs(criterion.constant) + 100 * (criterion.name == "D"))
        )
        for length in 0.5 ** np.arange(40):
            trial = np.clip(weights + length * step, 0, cap)
            trial[trial <= 4 * EPSILON * weights] = 0.0
            trial_roots = criterion.roots(everyone[trial > 0], trial[trial > 0])
            reached = merit(trial, criterion.value_at(trial_roots))
            if reached <= start + 1e-4 * length * (slopes @ step) + rounding:
                break
        else:
            break
        weights, roots = trial, trial_roots
        if length == 1:
            rate = max(rate + stiffness * (prices @ weights - target), 0.1 * rate)
    return weights, rate
