"""Sorting entries that are spread over ranks, so that no rank ever holds them all."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.parallel import exchange_rows, gather_rows

_SAMPLES = 64


def levels(comm: Any, values: Array, tolerance: float) -> Array:
    """For each value, the number of distinct values below it on all ranks.

    A value within `tolerance` of the next lower one is not distinct from it.
    """

    def count(received: Array) -> Array:
        distinct, back = np.unique(received, return_inverse=True)
        before = max(comm.allgather(distinct.max(initial=-np.inf))[: comm.rank], default=-np.inf)
        fresh = np.diff(distinct, prepend=before) > tolerance
        return (_sum_before(comm, int(fresh.sum())) + np.cumsum(fresh) - 1)[back]

    distinct, back = np.unique(values, return_inverse=True)
    return _in_ranges(comm, distinct, distinct, count)[back]


def sorted_places(comm: Any, keys: Sequence[Array]) -> Array:
    """The place of each entry among those of all ranks, sorted by `keys`, the first key first.

    Args:
        comm: the ranks, which all make this call.
        keys: at least two arrays of whole numbers, zero or more, with an item for each entry.
    """

    def place(rows: Array) -> Array:
        places = np.empty(len(rows), dtype=np.int64)
        places[np.lexsort(rows.T[::-1])] = _sum_before(comm, len(rows)) + np.arange(len(rows))
        return places

    # Many entries may share the first key, so the second helps to deal them out evenly.
    width = max(comm.allgather(float(keys[1].max(initial=0)))) + 1
    return _in_ranges(comm, keys[0] + keys[1] / width, np.column_stack(keys), place)


def checksums(points: Array) -> Array:
    """For each point, a whole number below 2**30 that changes with any bit of its coordinates."""
    mixed = np.zeros(len(points), dtype=np.uint64)
    for bits in np.ascontiguousarray(points.T + 0.0).view(np.uint64):
        for word in (bits, mixed):
            mixed = (mixed + word + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
    return (mixed >> np.uint64(34)).astype(np.int64)


def _sum_before(comm: Any, count: int) -> int:
    return int(sum(comm.allgather(count)[: comm.rank]))


def _in_ranges(comm: Any, keys: Array, rows: Array, work: Callable[[Array], Array]) -> Array:
    """Give each rank the `rows` in one range of `keys`; bring back what `work` makes of each."""
    if comm.size == 1:
        return work(rows)
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    step = max(1, comm.allreduce(len(keys)) // (_SAMPLES * comm.size))
    samples = np.sort(gather_rows(comm, ordered[step // 2 :: step], everywhere=True))
    ends = samples[len(samples) * np.arange(1, comm.size) // comm.size]
    received = exchange_rows(comm, np.split(rows[order], np.searchsorted(ordered, ends)))
    answers = np.split(work(np.concatenate(received)), np.cumsum([len(r) for r in received[:-1]]))
    result = np.empty(len(keys), dtype=np.int64)
    result[order] = np.concatenate(exchange_rows(comm, answers))
    return result
