"""The criterion in terms of the readings' covariance, which makes enumeration cheap.

This form squares the condition number. It only screens: `rounding` says how far it may be off,
and whatever comes that close to the best subset is scored again by the accurate form.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from oed.arrays import EPSILON, Array, chunks
from oed.design.criteria import Criterion
from oed.design.subset import blocks
from oed.design.terms import flatten

_BATCH_ENTRIES = 2**16  # stays in a core's own cache


class _Part(NamedTuple):
    """K: covariance of all readings, noise included. F: their covariance with the goal."""

    K: Array
    F: Array | None
    sign: float


def _lower(matrix: Array) -> Array:
    return cholesky(matrix, lower=True, check_finite=False)


def _solve(lower: Array, block: Array) -> Array:
    return solve_triangular(lower, block, lower=True, check_finite=False)


@dataclass(frozen=True, eq=False)
class Gram:
    """The `value` of the sensors chosen so far, and what each of some candidates would add."""

    value: float
    parts: tuple[_Part, ...]
    times: int
    rounding: float

    @classmethod
    def of(cls, criterion: Criterion, slack: float = 0.0) -> "Gram":
        """Directions of the goal with a variance of `slack` in all count as rounding."""
        noise: Array = np.eye(len(criterion))
        quietest = 1.0
        if criterion.correlated is not None:
            noise = criterion.correlated.among(slice(None))
            quietest = max(float(np.linalg.eigvalsh(noise)[0]), EPSILON)
        noise = np.kron(noise, np.eye(criterion.times))
        parts, rounding = [], 0.0
        for term in criterion.terms:
            rows = flatten(term.rows)
            K = rows @ rows.T + noise
            F = None
            if term.Q is not None:
                _, values, directions = np.linalg.svd(term.Q, full_matrices=False)
                kept = max(int((np.cumsum(values[::-1] ** 2) > slack).sum()), 1)
                F = rows @ (directions[:kept].T * values[:kept])
                rounding += float(np.sum(values[kept:] ** 2))
            parts.append(_Part(K, F, term.sign))
            scale = 1.0 if term.Q is None else float(np.sum(term.Q**2))
            rounding += 32 * EPSILON * np.trace(K) / quietest * scale
        return cls(criterion.value([]), tuple(parts), criterion.times, rounding)

    def _rows(self, sensors: Sequence[int] | Array) -> Array:
        return (
            np.asarray(sensors, dtype=int)[:, None] * self.times + np.arange(self.times)
        ).ravel()

    def given(self, chosen: Sequence[int], rest: Array) -> "Gram":
        """The candidates `rest`, once the candidates `chosen` are counted."""
        taken, left = self._rows(chosen), self._rows(rest)
        value, parts = self.value, []
        for K, F, sign in self.parts:
            rest_K, rest_F = K[left][:, left], None if F is None else F[left]
            if len(taken):
                lower = _lower(K[taken][:, taken])
                links = _solve(lower, K[taken][:, left])
                rest_K = rest_K - links.T @ links
                if F is None:
                    value -= 2 * sign * np.log(np.diag(lower)).sum()
                else:
                    effect = _solve(lower, F[taken])
                    rest_F = rest_F - links.T @ effect
                    value -= np.vdot(effect, effect)
            parts.append(_Part(rest_K, rest_F, sign))
        return Gram(float(value), tuple(parts), self.times, self.rounding)

    def singles(self) -> Array:
        """The value with each candidate added."""
        rows, columns = blocks.triangle(self.times)
        offsets = np.arange(0, len(self.parts[0].K), self.times)
        values = np.full(len(offsets), self.value)
        for K, F, sign in self.parts:
            own = None if F is None else F.reshape(len(offsets), self.times, -1)
            N = None if own is None else blocks.products(own, own)
            values -= sign * blocks.gains(K[offsets + rows[:, None], offsets + columns[:, None]], N)
        return values

    def prefixes(self) -> Array:
        """The value with all candidates up to each one added. No subset of them does better."""
        gained = np.zeros(len(self.parts[0].K))
        for K, F, sign in self.parts:
            lower = _lower(K)
            if F is None:
                gained += 2 * sign * np.log(np.diag(lower))
            else:
                gained += (_solve(lower, F) ** 2).sum(axis=1)
        return self.value - np.cumsum(gained)[self.times - 1 :: self.times]

    def best_of_rank(self, sensors: int) -> float:
        """The value if so many sensors could read any mixtures of all the candidates' readings."""
        K, F, _ = self.parts[0]
        if F is not None:
            effect = _solve(_lower(K), F)
            small = effect.T @ effect if len(effect) > effect.shape[1] else effect @ effect.T
            gained = np.linalg.eigvalsh(small)
        elif len(self.parts) == 2:
            lower = _lower(self.parts[1].K)
            gained = np.log(np.maximum(np.linalg.eigvalsh(_solve(lower, _solve(lower, K).T)), 1))
        else:
            gained = np.log(np.maximum(np.linalg.eigvalsh(K), 1))
        return self.value - float(gained[-sensors * self.times :].sum())

    def _entries(self, subsets: Array) -> Array:
        """Where in K the packed matrix of each subset is. Subsets are columns."""
        times = self.times
        place = (
            subsets.repeat(times, axis=0) * times + np.tile(np.arange(times), len(subsets))[:, None]
        )
        rows, columns = blocks.triangle(len(place))
        return place[rows] * len(self.parts[0].K) + place[columns]

    def _whole(self) -> list[tuple[Array, Array | None]]:
        return [(K, None if F is None else F @ F.T) for K, F, _ in self.parts]

    def subsets(self, count: int) -> Iterator[tuple[Array, Array]]:
        """Batches of all subsets of `count`, one a column, and their values. For small cases."""
        whole, candidates = self._whole(), range(len(self.parts[0].K) // self.times)
        every = np.array(list(itertools.combinations(candidates, count))).T
        for part in chunks(every.shape[1], 1, 1024):
            entries = self._entries(subsets := every[:, part])
            packed = [m if m is None else m.take(entries) for pair in whole for m in pair]
            yield self._score([(subsets, np.full(subsets.shape[1], self.value), packed)])

    def pairs(self, thirds: Sequence[int] | None) -> Iterator[tuple[Array, Array]]:
        """Batches of subsets, one a column, and their values.

        The subsets are all pairs; or, for each of `thirds`, it with all pairs of earlier ones.
        """
        pairs = np.array(np.tril_indices(len(self.parts[0].K) // self.times, -1))
        entries, whole = self._entries(pairs), self._whole()
        width = max(256, _BATCH_ENTRIES // len(entries))
        waiting: list[tuple[Array, Array, list[Array | None]]] = []
        for third in [None] if thirds is None else thirds:
            value, matrices, count = self.value, whole, pairs.shape[1]
            if third is not None:
                value, matrices = self._with_one(third, whole)
                count = third * (third - 1) // 2
            for start in range(0, count, width):
                part = slice(start, min(start + width, count))
                subsets = pairs[:, part]
                if third is not None:
                    subsets = np.vstack([subsets, np.full(subsets.shape[1], third)])
                packed = [m if m is None else m.take(entries[:, part]) for p in matrices for m in p]
                waiting.append((subsets, np.full(subsets.shape[1], value), packed))
                if sum(len(values) for _, values, _ in waiting) >= width:
                    yield self._score(waiting)
                    waiting = []
        if waiting:
            yield self._score(waiting)

    def _with_one(
        self, third: int, whole: list[tuple[Array, Array | None]]
    ) -> tuple[float, list[tuple[Array, Array | None]]]:
        """The value with this candidate, and the rows of K and N = F F' of the earlier ones."""
        end = third * self.times
        own = slice(end, end + self.times)
        value, matrices = self.value, []
        for (K, N), part in zip(whole, self.parts, strict=True):
            inverse = np.linalg.inv(K[own, own])
            factors = inverse @ K[own]
            rest_K = K[:end] - K[:end, own] @ factors
            if N is None:
                value -= part.sign * np.linalg.slogdet(K[own, own])[1]
            else:
                value -= np.vdot(inverse, N[own, own])
                mixed = N[own] - 0.5 * N[own, own] @ factors
                N = N[:end] - np.vstack([factors, mixed])[:, :end].T @ np.vstack([mixed, factors])
            matrices.append((rest_K, N))
        return value, matrices

    def _score(self, waiting: list[tuple[Array, Array, list[Array | None]]]) -> tuple[Array, Array]:
        subsets, bases, packed = zip(*waiting, strict=True)
        joined = [None if m[0] is None else np.hstack(m) for m in zip(*packed, strict=True)]
        values = np.concatenate(bases)
        for part, K, N in zip(self.parts, joined[::2], joined[1::2], strict=True):
            assert K is not None
            values -= part.sign * blocks.gains(K, N)
        return np.hstack(subsets), values
