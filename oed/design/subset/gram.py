"""One scenario's criterion in terms of the readings' covariance, which makes enumeration cheap.

This form squares the condition number. It only screens: its values are lowered by as much as
rounding may have raised them, and what still beats the best subset is scored by the accurate form.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from oed.arrays import EPSILON, Array, chunks
from oed.design.blocks import Indices, Layout
from oed.design.criteria import Criterion
from oed.design.subset import packed


class Part(NamedTuple):
    """One term. Reading the rows S gains trace(F_S' K_S^-1 F_S), or `sign` log det K_S.

    Attributes:
        excess: K - I, where K is the covariance of the readings with their noise. Leaving out the
            I lets a candidate be listed twice.
        F: the readings' covariance with the goal, for criterion A.
    """

    excess: Array
    F: Array | None
    sign: float


def _lower(excess: Array) -> Array:
    K = excess.copy()
    K.flat[:: len(K) + 1] += 1.0
    lower, failed = lapack.dpotrf(K.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    return lower


def _solve(lower: Array, block: Array) -> Array:
    return blas.dtrsm(1.0, lower, block.T, side=1, lower=True, trans_a=True).T


@dataclass(frozen=True, eq=False)
class Gram:
    """The `value` of the sensors chosen so far, less `rounding`, and what others would add."""

    value: float
    parts: tuple[Part, ...]
    layout: Layout
    rounding: float

    @classmethod
    def of(cls, criterion: Criterion, slack: float = 0.0) -> "Gram":
        """Directions of the goal with a variance of `slack` in all count as rounding."""
        first, parts, rounding = criterion.terms[0], [], 0.0
        count, noise, quietest = len(first.rows.flat), None, 1.0
        if first.noise is not None:
            noise = first.noise.among(np.arange(count))
            quietest = max(float(np.linalg.eigvalsh(noise)[0]), EPSILON)
            noise -= np.eye(count)
        for term in criterion.terms:
            rows, F = term.rows.flat, None
            if term.Q is not None:
                _, values, directions = np.linalg.svd(term.Q, full_matrices=False)
                kept = max(int((np.cumsum(values[::-1] ** 2) > slack).sum()), 1)
                F = rows @ (directions[:kept].T * values[:kept])
                rounding += float(np.sum(values[kept:] ** 2))
            excess = rows @ rows.T if noise is None else rows @ rows.T + noise
            parts.append(Part(excess, F, term.sign))
            scale = 1.0 if term.Q is None else float(np.sum(term.Q**2))
            rounding += 32 * EPSILON * (np.vdot(rows, rows) + count) / quietest * scale
        if noise is not None and first.Q is None and len(parts) == 1:
            parts.append(Part(noise, None, -1.0))  # the noise's own entropy is no information
        return cls(criterion.value([]) - rounding, tuple(parts), first.rows.layout, rounding)

    def given(self, chosen: Indices, rest: Indices) -> "Gram":
        """The candidates `rest`, once the candidates `chosen` are counted."""
        taken, left = self.layout.rows_of(chosen), self.layout.rows_of(rest)
        value, parts = self.value, []
        for excess, F, sign in self.parts:
            rest_K, rest_F = excess[left][:, left], None if F is None else F[left]
            if len(taken):
                lower = _lower(excess[taken][:, taken])
                links = _solve(lower, excess[taken][:, left])
                rest_K -= links.T @ links
                if F is None:
                    value -= 2 * sign * np.log(np.diag(lower)).sum()
                else:
                    effect = _solve(lower, F[taken])
                    rest_F = rest_F - links.T @ effect
                    value -= np.vdot(effect, effect)
            parts.append(Part(rest_K, rest_F, sign))
        return Gram(float(value), tuple(parts), self.layout.take(rest), self.rounding)

    @cached_property
    def bearings(self) -> list[Array | None]:
        """N = F F' of each part: how each two readings bear on the goal."""
        return [None if part.F is None else part.F @ part.F.T for part in self.parts]

    def values(self, subsets: Array) -> Array:
        """The value with each of `subsets`, (B, k), added. Minus infinity marks a breakdown."""
        values = np.full(len(subsets), self.value)
        for which, rows in self.layout.batches(subsets) if subsets.shape[1] else ():
            first, second = packed.triangle(rows.shape[1])
            for some in chunks(
                len(which), len(first), max(2**16, 256 * len(first) * (len(first) < 2000))
            ):
                entries = rows[some].T[first] * len(self.parts[0].excess) + rows[some].T[second]
                for part, N in zip(self.parts, self.bearings, strict=True):
                    K = part.excess.take(entries) + packed.identity(rows.shape[1])
                    values[which[some]] -= part.sign * packed.gains(
                        K, None if N is None else N.take(entries)
                    )
        return np.nan_to_num(values, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def singles(self) -> Array:
        """The value with each candidate added."""
        if not self.layout.is_even:
            return self.values(np.arange(len(self.layout))[:, None])
        height, values = self.layout.tallest, np.full(len(self.layout), self.value)
        rows, columns = (self.layout.starts + places[:, None] for places in packed.triangle(height))
        for excess, F, sign in self.parts:
            N = None if F is None else packed.products(*[F.reshape(len(values), height, -1)] * 2)
            values -= sign * packed.gains(excess[rows, columns] + packed.identity(height), N)
        return np.nan_to_num(values, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    @cached_property
    def _factors(self) -> list[tuple[Array, Array | None]]:
        """For each part, L with L L' = K, and L^-1 F."""
        lowers = [_lower(part.excess) for part in self.parts]
        pairs = zip(lowers, self.parts, strict=True)
        return [(lower, None if part.F is None else _solve(lower, part.F)) for lower, part in pairs]

    def prefixes(self) -> Array:
        """The value with all candidates up to each one added. No subset of them does better."""
        gained = np.zeros(len(self.parts[0].excess))
        for (lower, effect), part in zip(self._factors, self.parts, strict=True):
            gained += (
                2 * part.sign * np.log(np.diag(lower))
                if effect is None
                else (effect**2).sum(axis=1)
            )
        return self.value - np.cumsum(self.layout.sums(gained))

    def losses(self) -> Array:
        """What all the candidates together would lose without each one."""
        losses = np.zeros(len(self.layout))
        for (lower, effect), part in zip(self._factors, self.parts, strict=True):
            inverse = lapack.dtrtri(lower, lower=True)[0].T
            pulled = None if effect is None else inverse @ effect
            for which, rows in self.layout.batches(np.arange(len(losses))[:, None]):
                N = None if pulled is None else packed.products(*[pulled[rows]] * 2)
                lost = packed.gains(packed.products(*[inverse[rows]] * 2), N)
                losses[which] += -part.sign * lost if N is None else lost
        return np.nan_to_num(losses)

    def best_of_rank(self, sensors: int) -> float:
        """The value if so many sensors could read any mixtures of all the candidates' readings."""
        mixed = self._factors[0][1]
        if mixed is None:
            mixed = self._factors[0][0]
            mixed = mixed if len(self.parts) == 1 else _solve(self._factors[1][0], mixed)
        gained = np.linalg.eigvalsh(
            mixed.T @ mixed if len(mixed) > mixed.shape[1] else mixed @ mixed.T
        )
        gained = (
            np.maximum(gained, 0) if self.parts[0].F is not None else np.log(np.maximum(gained, 1))
        )
        return self.value - float(
            gained[-int(np.sort(self.layout.heights)[-sensors:].sum()) :].sum()
        )
