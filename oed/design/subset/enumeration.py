"""All the subsets of a node at once, by the compiled loop in enumeration.c."""

from pathlib import Path

import numpy as np

from oed import native
from oed.arrays import Array
from oed.design.blocks import Layout
from oed.design.subset.gram import Gram
from oed.design.subset.outlook import Outlook
from oed.design.subset.rules import Rules

CAPACITY = 50_000  # of subsets that come close to the best
TALLEST = 64  # a candidate's block lives on the stack


def kernel() -> native.Library | None:
    return native.load(Path(__file__).with_suffix(".c"), "-Wno-psabi")


def close_subsets(
    outlook: Outlook, rules: Rules, chosen: tuple[int, ...], room: int, threshold: float, first: int
) -> tuple[Array, Array] | None:
    """The additions to `chosen` whose bounds are at most `threshold`, and those bounds.

    Args:
        outlook: whose candidates are in order, with copies together and tall ones last.
        rules: that the subsets obey.
        chosen: the sensors that the outlook counts.
        room: the most sensors to add.
        threshold: the value above which a subset is of no interest.
        first: subsets of only the candidates before this one need not be tried.

    Returns:
        Candidates, (B, room), padded with -1, and (B,) bounds. None if there are too many.
    """
    library, criterion, rest = kernel(), outlook.criterion, outlook.rest
    assert library is not None
    grams = [gram for grams in outlook.cases for gram in grams]
    parts = [part for gram in grams for part in gram.parts]
    tallest = np.max([gram.layout.heights for gram in grams], axis=0)
    lanes = library.lanes()
    heights = np.maximum.reduceat(tallest, np.arange(0, len(rest), lanes))
    first_row = np.append(0, np.cumsum(lanes * heights))
    K = _aligned(len(parts), first_row[-1])
    N = None if parts[0].F is None else _aligned(len(parts), first_row[-1])
    places = [_places(gram.layout, first_row, lanes) for gram in grams for _ in gram.parts]
    for number, (part, rows) in enumerate(zip(parts, places, strict=True)):
        K[number].reshape(-1)[rows[:, None] * first_row[-1] + rows] = part.excess
        if N is not None and part.F is not None:
            F = np.zeros((first_row[-1], part.F.shape[1]))
            F[rows] = part.F
            np.matmul(F, F.T, out=N[number])
    # Without failures the bounds are values but for rounding, so the best so far rules out others.
    tightening = (
        np.inf
        if criterion.failures
        else 2 * max(gram.rounding for gram in grams) + 1e-9 * abs(threshold)
    )
    kinds = np.zeros(len(rest), dtype=int) if rules.instrument is None else rules.instrument[rest]
    subsets, values, quotas = (
        np.empty((CAPACITY, room), dtype=np.int64),
        np.empty(CAPACITY),
        rules.free(chosen),
    )
    found = library.enumerate(
        len(rest), room, first, not rules.fills_budget,
        heights, first_row, np.append(0, np.cumsum(heights * (heights + 1) // 2)),
        len(parts), K, N, np.array([part.sign for part in parts]),
        np.repeat(np.arange(len(grams)), [len(gram.parts) for gram in grams]),
        len(grams), np.array([gram.value for gram in grams]),
        np.repeat(np.arange(len(outlook.cases)), [len(grams) for grams in outlook.cases]),
        criterion.probabilities, criterion.sharpness > 0,
        rest, rules.costs[rest], rules.money(chosen), rules.clashing(rest),
        kinds, len(quotas), quotas,
        float(threshold), float(tightening), CAPACITY, subsets, values,
    )  # fmt: skip
    if not 0 <= found <= CAPACITY:
        return None
    return np.append(rest, -1)[subsets[:found]], values[:found]


def values_of(gram: Gram, subsets: Array) -> Array:
    """`gram.values(subsets)`, compiled."""
    library, values = kernel(), np.full(len(subsets), gram.value)
    if library is None or not 0 < subsets.shape[1] * gram.layout.tallest <= TALLEST:
        return gram.values(subsets)
    for which, rows in gram.layout.batches(subsets):
        gains = np.empty(len(which))
        for part, N in zip(gram.parts, gram.bearings, strict=True):
            K = np.ascontiguousarray(part.excess)
            library.gains_of(*rows.shape, np.ascontiguousarray(rows), len(K), K, N, gains)
            values[which] -= part.sign * gains
    return np.nan_to_num(values, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _aligned(count: int, size: int) -> Array:
    """Square matrices of zeros that start on a cache line."""
    memory = np.zeros(count * size * size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + count * size * size].reshape(count, size, size)


def _places(layout: Layout, first_row: Array, lanes: int) -> Array:
    """Where each row stands in the panels."""
    owners = np.repeat(np.arange(len(layout)), layout.heights)
    within = np.arange(len(owners)) - layout.starts[owners]
    return first_row[owners // lanes] + lanes * within + owners % lanes
