"""Rows that belong to candidates, any number to each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oed.arrays import Array, ranges

Indices = Sequence[int] | Array


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rows belong to which candidate. Each has `heights[i]` >= 1 of them, together."""

    heights: Array

    def __len__(self) -> int:
        return len(self.heights)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.heights) - self.heights

    @cached_property
    def tallest(self) -> int:
        return int(self.heights.max(initial=1))

    @cached_property
    def is_even(self) -> bool:
        return bool((self.heights == self.tallest).all())

    def rows_of(self, candidates: Indices) -> Array:
        candidates = np.asarray(candidates, dtype=int).ravel()
        if self.is_even:
            return (self.tallest * candidates[:, None] + np.arange(self.tallest)).ravel()
        return ranges(self.starts[candidates], self.heights[candidates])

    def take(self, candidates: Indices) -> "Layout":
        return Layout(self.heights[np.asarray(candidates, dtype=int)])

    def sums(self, by_row: Array, axis: int = 0) -> Array:
        """Add up each candidate's entries along an axis."""
        return by_row if self.tallest == 1 else np.add.reduceat(by_row, self.starts, axis)

    def batches(self, subsets: Array) -> Iterator[tuple[Array, Array]]:
        """Group `subsets`, (B, k), by their number p of rows: which they are, and (b, p) rows."""
        totals = self.heights[subsets].sum(axis=1)
        for total in totals[:1] if self.is_even else np.unique(totals):
            which = np.flatnonzero(totals == total)
            yield which, self.rows_of(subsets[which]).reshape(len(which), total)


@dataclass(frozen=True, eq=False)
class Blocks:
    """A block of rows for each candidate. `flat` is (N, r), in the order of `layout`."""

    flat: Array
    layout: Layout

    @classmethod
    def even(cls, rows: Array) -> "Blocks":
        """From an array of shape (n, T, r)."""
        count, height, width = rows.shape
        return cls(rows.reshape(count * height, width), Layout(np.full(count, height)))

    def __len__(self) -> int:
        return len(self.layout)

    @property
    def width(self) -> int:
        return self.flat.shape[1]

    @property
    def array(self) -> Array:
        """(n, T, r), where all blocks have the same height."""
        return self.flat.reshape(len(self), self.layout.tallest, self.width)

    def like(self, flat: Array) -> "Blocks":
        """Other rows in the same layout."""
        return Blocks(flat, self.layout)

    def take(self, candidates: Indices) -> "Blocks":
        return Blocks(self.flat[self.layout.rows_of(candidates)], self.layout.take(candidates))

    def groups(self) -> Iterator[tuple[Array, Array]]:
        """The candidates of each height, and their blocks as one array of shape (m, T, r)."""
        everyone = np.arange(len(self))
        if self.layout.is_even:
            yield everyone, self.array
        else:
            yield from (
                (which, self.flat[rows]) for which, rows in self.layout.batches(everyone[:, None])
            )
