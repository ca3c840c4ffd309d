"""Operations on designs seen as measures: thinning, clustering and distance."""

import numpy as np

from oed.arrays import Array, distances
from oed.design.blocks import Blocks
from oed.design.criteria import Criterion
from oed.design.result import Design
from oed.errors import InputError


def remove_points(criterion: Criterion, weights: Array) -> Array:
    """The same information from linearly independent points, with no more total weight."""
    if len(support := np.flatnonzero(weights)) < 2:
        return weights
    few, thinned = criterion.restricted(support).compressed(), np.zeros_like(weights)
    information = np.hstack([_information(term.rows) for term in few.terms if term.sign > 0])
    thinned[support] = independent(information, weights[support])
    return thinned


def independent(effects: Array, weights: Array) -> Array:
    """Weights with the same `weights @ effects` and no larger sum, on independent rows alone."""
    weights = weights.copy()
    while (support := np.flatnonzero(weights)).size > 1:
        tall = len(support) > effects.shape[1]
        left, values, _ = np.linalg.svd(effects[support], full_matrices=tall)
        if not tall and values[-1] > 1e-13 * values[0]:
            break
        change = left[:, -1] * (1 if left[:, -1].sum() >= 0 else -1)
        ratios = change / weights[support]
        weights[support] = np.maximum(weights[support] - change / ratios.max(), 0)
        weights[support[ratios.argmax()]] = 0.0
    return weights


def _information(rows: Blocks) -> Array:
    """For each candidate, the lower triangle of its information matrix."""
    first, second = np.tril_indices(rows.width)
    entries = np.empty((len(rows), len(first)))
    for members, blocks in rows.groups():
        entries[members] = (blocks.mT @ blocks)[:, first, second]
    return entries


def clusters(positions: Array, weights: Array, distance: float) -> tuple[Array, Array]:
    """Centres of mass and total weights of the chains of points at most `distance` apart."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(distances(positions, positions) <= distance * (1 + 1e-9))[1]
    totals = np.bincount(labels, weights)
    moments = np.array([np.bincount(labels, weights * column) for column in positions.T])
    return (moments / totals).T, totals


def wasserstein_distance(a: Design, b: Design) -> float:
    """Measure how far apart two designs are, in their places and their weights.

    This is the thesis's modified Wasserstein distance: the least mean distance over which the
    normalised weights of one must move to become those of the other, plus the difference of the
    two total weights.

    Args:
        a: a design whose sensors have positions.
        b: another one.

    Returns:
        The distance.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    if a.positions is None or b.positions is None or not (a.weights.any() and b.weights.any()):
        raise InputError("a Wasserstein distance needs two designs with positions and weight")
    m, n = len(a.weights), len(b.weights)
    margins = sparse.vstack(
        [sparse.kron(sparse.eye(m), np.ones((1, n))), sparse.kron(np.ones((1, m)), sparse.eye(n))]
    )
    shares = np.concatenate([a.weights / a.weights.sum(), b.weights / b.weights.sum()])
    costs = distances(a.positions, b.positions).ravel()
    unit = costs.max() or 1.0
    moved = unit * linprog(costs / unit, A_eq=margins, b_eq=shares).fun
    return float(moved + abs(a.weights.sum() - b.weights.sum()))
