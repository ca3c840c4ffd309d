"""The goal as the criteria see it: weighted, and for D, what knowing it would reveal of z."""

import numpy as np

from oed.arrays import Array, gram_factor
from oed.design.reduced import Target
from oed.design.terms import inverse_factor
from oed.errors import InputError

DEFAULT_RESOLUTION = 1e-4  # of the goal's largest principal standard deviation
ONE_UNIT = 1e3  # components whose sizes differ by more are taken to differ in their units


def weighted(target: Target) -> tuple[Array, Array | None]:
    """`Q` and `unseen` of the components that have weight, times their weights."""
    if target.weights is None:
        return target.Q, target.unseen
    kept = np.flatnonzero(target.weights)
    weights = target.weights[kept]
    Q = weights[:, None] * target.Q[kept]
    if target.unseen is None:
        return Q, None
    return Q, target.unseen[np.ix_(kept, kept)] * np.outer(weights, weights)


def _unit_rows(matrix: Array) -> Array:
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(sizes > 0, sizes, 1)


def check_independent(Q: Array) -> None:
    """With no prior, log det of the goal's covariance must be finite."""
    values = np.linalg.svd(_unit_rows(_unit_rows(Q.T).T), compute_uv=False)
    if len(Q) > len(values) or values[-1] < 1e-13:
        raise InputError(
            "with no prior, criterion D needs a goal with independent components, and no more of "
            "them than the unknown has; use criterion A or a smaller goal"
        )


def log_det(factor: Array) -> float:
    """log det(`factor` `factor`')."""
    return -inverse_factor(factor.T)[1]


def spread_given_goal(target: Target, has_prior: bool) -> Array | None:
    """S such that z has the covariance S S' once the goal is known. None if that leaves nothing."""
    if target.kind == "field":
        return target.nuisance
    Q, unseen = weighted(target)
    size = Q.shape[1]
    if not has_prior:
        return (
            np.linalg.qr(_unit_rows(Q).T, mode="complete")[0][:, len(Q) :]
            if len(Q) < size
            else None
        )
    goal = Q if unseen is None else np.hstack([Q, gram_factor(unseen).T])
    _, values, right = np.linalg.svd(_in_one_unit(goal, target), full_matrices=False)
    seen = values > 1e-14 * values.max(initial=0)
    values, right = values[seen], right[seen]
    resolution = 0.0
    if target.kind != "unknown":
        resolution = target.resolution or DEFAULT_RESOLUTION * values.max(initial=0)
    # A principal direction below the resolution is revealed only in part.
    hidden_share = np.sqrt(1 - (values / np.maximum(values, resolution)) ** 2)
    partly = hidden_share > 0
    free = np.linalg.qr(right.T, mode="complete")[0][:size, len(right) :]
    spread = np.hstack([free, right[partly, :size].T * hidden_share[partly]])
    spread = np.linalg.qr(spread.T, mode="r").T if spread.shape[1] > size else spread
    return spread if spread.size else None


def _in_one_unit(goal: Array, target: Target) -> Array:
    """The goal's factor, with components of unit variance unless they share a unit."""
    if target.kind != "points":
        return _unit_rows(goal)
    if not target.mixed_units or target.resolution:
        return goal
    # Values of one smooth field are nearly dependent and of like size, and keep their unit.
    sizes, values = np.linalg.norm(goal, axis=1), np.linalg.svd(_unit_rows(goal), compute_uv=False)
    nearly_dependent = (
        (values > 1e-14 * values[0]) & (values < DEFAULT_RESOLUTION * values[0])
    ).any()
    alike = sizes.max() <= ONE_UNIT * sizes[sizes > 0].min(initial=np.inf)
    return goal if nearly_dependent and alike else _unit_rows(goal)
