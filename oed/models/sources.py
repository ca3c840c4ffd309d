"""What a source contributes to readings at many steps, when one adjoint sweep serves them all.

With the adjoints a_0, a_1, ... by lag, the reading at step k gets the sum of source(k - lag)' a_lag
over the regular steps. That is a running sum if the source is steady, and else a convolution.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from oed.arrays import Array, chunks

Source = Callable[[int], Any]

FEW_STEPS = 12  # for so few reading steps, each keeps a sum of its own
MOST_HISTORY = 2**26  # entries of all steps' sources, or of one sensor's adjoints


class RunningSum:
    """For a steady source. `so_far` is the sum for a reading whose last adjoint was just added."""

    def __init__(self, source: Source, first: int) -> None:
        self._source, self._first = source, first
        self.so_far: Array | None = None

    def add(self, adjoint: Array | None) -> None:
        if adjoint is not None and (matrix := self._source(self._first)) is not None:
            self.so_far = matrix.T.times(adjoint, self.so_far)

    def at_the_end(self) -> dict[int, Array]:
        return {}


class SeparateSums:
    """For any source, at a cost of the steps times the reading steps."""

    so_far = None

    def __init__(self, source: Source, first: int, steps: Sequence[int]) -> None:
        self._source, self._first, self._steps, self._lag = source, first, set(steps), 0
        self._sums: dict[int, Array] = {}

    def add(self, adjoint: Array | None) -> None:
        for step in () if adjoint is None else self._steps:
            if step - self._lag >= self._first and (matrix := self._source(step - self._lag)):
                self._sums[step] = matrix.T.times(adjoint, self._sums.get(step))
        self._lag += 1

    def at_the_end(self) -> dict[int, Array]:
        return self._sums


class SourceHistory:
    """Each entry of a source on one rank, as a row of `values` over the steps from `first`."""

    def __init__(self, source: Source, first: int, last: int) -> None:
        places, values = [], []
        for step in range(first, last + 1):
            matrix = source(step)
            starts, columns, entries = matrix.rows()
            self.shape, used = matrix.shape, np.flatnonzero(entries)
            rows = np.searchsorted(starts, used, side="right") - 1
            places.append(columns[used].astype(np.int64) * self.shape[0] + rows)
            values.append(entries[used])
        slots = np.unique(np.concatenate([np.unique(np.concatenate(places[part])) for part in
                                          chunks(len(places), 1, 64)]))  # fmt: skip
        self.first, (self.columns, self.rows) = first, np.divmod(slots, self.shape[0])
        indices = np.concatenate([np.searchsorted(slots, own).astype(np.int32) for own in places])
        by_step = np.concatenate(values), indices, np.cumsum([0, *map(len, values)])
        self.values = sparse.csc_array(by_step, (len(slots), len(values))).tocsr()

    @classmethod
    def of(cls, source: Source, first: int, last: int) -> "SourceHistory | None":
        """None if the source is not on one rank, or too large to keep."""
        if last < first or not getattr(matrix := source(first), "compiled", False):
            return None
        size = max(len(matrix.rows().entries), matrix.shape[0]) * last
        return cls(source, first, last) if size <= MOST_HISTORY else None


class Convolution:
    """For many reading steps, by Fourier transforms in time."""

    so_far = None

    def __init__(self, history: SourceHistory, steps: Sequence[int], width: int) -> None:
        self._history, self._steps = history, [k for k in steps if k >= history.first]
        self._rows, self._places = np.unique(history.rows, return_inverse=True)
        self._adjoints = np.zeros((width, len(self._rows), max(steps) - history.first + 1))
        self._lag = 0

    def add(self, adjoint: Array | None) -> None:
        if adjoint is not None:
            self._adjoints[:, :, self._lag] = adjoint[self._rows].T
        self._lag += 1

    def at_the_end(self) -> dict[int, Array]:
        from scipy import fft

        history, (width, _, length) = self._history, self._adjoints.shape
        padded, wanted = fft.next_fast_len(2 * length, True), np.array(self._steps) - history.first
        adjoints = fft.rfft(self._adjoints, padded)
        sums = np.zeros((len(wanted), history.shape[1], width))
        for part in chunks(len(history.rows), padded, 2**17):
            sources = fft.rfft(history.values[part].toarray()[:, :length], padded)
            columns, starts = np.unique(history.columns[part], return_index=True)
            for place, adjoint in enumerate(adjoints):
                spectra = np.add.reduceat(sources * adjoint[self._places[part]], starts)
                sums[:, columns, place] += fft.irfft(spectra, padded)[:, wanted].T
        return dict(zip(self._steps, sums, strict=True))
