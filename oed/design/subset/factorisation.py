"""Factorisation bounds, for designs that have fewer readings than there are unknowns.

The plain relaxation spreads a little weight over many sensors, and so learns of every direction.
A subset with p rows learns of only p, and these bounds keep that. Both write the readings'
covariance as K = t (I + G G'), with as much noise t as it holds, and give a plane below the values
of all subsets. They hold for any Θ or R; the iterations only look for good ones.

D (Li and Xie, arXiv:2001.08537): for Θ with the p smallest eigenvalues θ_j <= 1,

    log det(I + G_S G_S') <= sum_j (θ_j - 1 - log θ_j) + sum_{i in S} trace(G_i Θ G_i').

With a goal or correlated noise, D subtracts a second log determinant. That one is no less than the
sum of each sensor's own, given all the candidates before it in any order.

A, for any goal Q: split it as (Q - R) + R. The subset explains at most p directions of the first
part, and of the second no more than its sensors would each alone:

    gain <= the p largest squared singular values of Q - R, plus sum_{i in S} |R G_i'|^2.
"""

from collections.abc import Iterator

import numpy as np

from oed.arrays import EPSILON, Array
from oed.design.subset.gram import Gram

# A value for no sensors, each candidate's gain, and the weights at which that plane was found.
Plane = tuple[float, Array, Array]


def planes(gram: Gram, room: int, start: Array) -> Iterator[Plane]:
    """Ever better planes below the values of adding up to `room` of a Gram form's candidates."""
    rows = int(np.sort(gram.layout.heights)[-room:].sum())
    weights = 0.9 * project(start, room) + 0.1 * room / len(start)
    return (_for_log_det if gram.parts[0].F is None else _for_trace)(gram, room, rows, weights)


def project(weights: Array, total: float) -> Array:
    """The nearest weights between 0 and 1 that add up to `total`."""
    shifts = np.sort(np.append(weights, weights - 1))
    sums = np.clip(weights - shifts[:, None], 0, 1).sum(axis=1)
    return np.clip(weights - np.interp(-total, -sums, shifts), 0, 1)


def _flattened(values: Array, count: int) -> tuple[int, float]:
    """How many of the falling `values` stand out, and the rest's mean over `count` places."""
    count = min(count, len(values))
    means = np.cumsum(values[::-1])[::-1][:count] / np.arange(count, 0, -1)
    kept = int(np.argmax(means >= values[:count]))
    return kept, float(means[kept])


def _for_log_det(gram: Gram, room: int, rows: int, weights: Array) -> Iterator[Plane]:
    """By projected gradient ascent with Barzilai-Borwein steps."""
    values, vectors = np.linalg.eigh(gram.parts[0].excess)
    kept = values > values[0] + 1e-7 * (1 + values[0])
    noise = 1 + values[~kept].max()
    G, layout = vectors[:, kept] * np.sqrt((1 + values[kept]) / noise - 1), gram.layout
    reached, previous, length = list[float](), None, 1.0
    for _ in range(1000):
        offset, gains = _tangent(G, np.repeat(weights, layout.heights), rows)
        gains = layout.sums(gains) + layout.heights * np.log(noise) - _entropies(gram, weights)
        yield gram.value - offset, gains, weights
        value = offset + float(gains @ weights)
        if previous is not None and value < min(reached[-8:]):
            length /= 4
        else:
            if previous is not None:
                moved, turned = weights - previous[0], previous[1] - gains
                length = moved @ moved / (moved @ turned) if moved @ turned > 0 else 2 * length
            previous = weights, gains
            reached.append(value)
        weights = (
            0.999 * project(previous[0] + min(length, 1e6) * previous[1], room)
            + 0.001 * previous[0]
        )


def _tangent(G: Array, weights: Array, rows: int) -> tuple[float, Array]:
    """The two sums of the bound for D, with the Θ that is best at these weights of the rows."""
    if not G.shape[1]:
        return 0.0, np.zeros(len(G))
    values, vectors = np.linalg.eigh((G.T * weights) @ G)
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    if rows < len(values):
        kept, mean = _flattened(values, rows)
        values[kept:] = mean
    slopes = 1 / (1 + values)
    return float(np.sum((slopes - 1 - np.log(slopes))[:rows])), (G @ vectors) ** 2 @ slopes


def _entropies(gram: Gram, weights: Array) -> Array | float:
    """Each candidate's second log determinant, given all those of larger weight."""
    if len(gram.parts) == 1:
        return 0.0
    order = np.argsort(-weights, kind="stable")
    alone = Gram(0.0, (gram.parts[1],), gram.layout, 0.0).given([], order)
    return np.diff(alone.prefixes(), prepend=0.0)[np.argsort(order)]


def _for_trace(gram: Gram, room: int, rows: int, weights: Array) -> Iterator[Plane]:
    """By ascent in turn on the weights and on the share of each direction of the goal.

    For shares Y and the information X, the best R solves Y R + R X = Y Q.
    """
    excess, F, _ = gram.parts[0]
    assert F is not None
    values, vectors = np.linalg.eigh(excess)
    noise, layout = 0.98 * (1 + values[0]), gram.layout
    sizes = np.sqrt(1 + values - noise)
    G, Q = vectors * (sizes / np.sqrt(noise)), F.T @ vectors / sizes
    Q = np.linalg.qr(Q, mode="r") if len(Q) > Q.shape[1] else Q
    shares, directions = np.full(len(Q), min(rows / len(Q), 1.0)), np.eye(len(Q))
    for _ in range(1000):
        information, axes = np.linalg.eigh((G.T * np.repeat(weights, layout.heights)) @ G)
        information, Q = np.maximum(information, 1e-300), directions.T @ Q
        turned = Q @ axes
        split = turned * (shares[:, None] / (shares[:, None] + information))
        R = split @ axes.T
        explained = np.linalg.eigvalsh((Q - R) @ (Q - R).T)[-rows:].sum()
        gains = layout.sums(((G @ R.T) ** 2).sum(axis=1))
        yield gram.value - explained * (1 + 8 * len(Q) * EPSILON), gains, weights
        used, directions = np.linalg.eigh((split * information**2) @ split.T)
        shares = _shared_out(np.sqrt(np.maximum(used, 0)), rows)
        weights = _shared_out(weights * np.sqrt(gains), room)


def _shared_out(sizes: Array, total: int) -> Array:
    """Shares in step with `sizes`, none above 1, that add up to `total`."""
    if total >= len(sizes):
        return np.ones(len(sizes))
    mean = _flattened(np.sort(sizes)[::-1], total)[1]
    return np.clip(sizes / max(mean, 1e-300), 1e-9, 1)
