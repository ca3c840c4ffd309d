"""The value of every subset that is one addition or one swap away, by low-rank updates.

A candidate is summed up by two T by T matrices: K, the covariance of its readings, and N, which
says how they bear on the goal. Nothing is ever of size candidates by candidates.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oed.arrays import EPSILON, Array, chunks
from oed.design.criteria import NUGGET, Criterion, stack
from oed.design.subset import blocks
from oed.design.terms import Root, Term, flatten


def _summaries(rows: Array, root: Root, Q: Array | None) -> tuple[Array, Array | None]:
    """Packed K, less the noise, and N of each of `rows`, (n, T, r)."""
    count, times, size = rows.shape
    K = np.empty((times * (times + 1) // 2, count))
    N = None if Q is None else np.empty_like(K)
    goal = None if Q is None else root(Q).T
    for part in chunks(count, times * size, 2**18):
        half = root(rows[part])
        K[:, part] = blocks.products(half, half)
        if N is not None:
            response = (flatten(half) @ goal).reshape(len(half), times, -1)
            N[:, part] = blocks.products(response, response)
    return K, N


class _TermAdditions:
    def __init__(self, term: Term, root: Root) -> None:
        self.term, self.root = term, root
        self.K, self.N = _summaries(term.rows, root, term.Q)
        self.initial = self._sizes()

    def _sizes(self) -> Array:
        return np.array([1 + self.K.max(), 1.0 if self.N is None else self.term.value(self.root)])

    def add(self, index: int, root: Root) -> "_TermAdditions":
        """Count one more sensor, with a single pass over the candidates."""
        term, old = self.term, self.root
        count, times, _ = term.rows.shape
        _, values, right = np.linalg.svd(old(term.rows[index]), full_matrices=False)
        lost = old(right * (values / np.sqrt(1 + values**2))[:, None], transposed=True)
        vectors = lost
        if term.Q is not None:
            effect = lost @ term.Q.T
            pulled = old.covariance(effect @ term.Q) - 0.5 * (effect @ effect.T) @ lost
            vectors = np.vstack([lost, pulled])
        both = (flatten(term.rows) @ vectors.T).reshape(count, times, len(vectors))
        x, y = both[..., : len(lost)], both[..., len(lost) :]
        self.K -= blocks.products(x, x)
        if self.N is not None:
            self.N -= blocks.products(np.dstack([x, y]), np.dstack([y, x]))
        self.root = root
        # Updates subtract, so start afresh before they have cancelled many digits.
        return self if (self._sizes() > 1e-3 * self.initial).all() else _TermAdditions(term, root)

    def values(self) -> Array:
        term, times = self.term, self.term.rows.shape[1]
        current = term.value(self.root)
        N = None if self.N is None else self.N.copy()
        values = current - term.sign * blocks.gains(self.K + blocks.identity(times), N)
        error = EPSILON * (1 + self.K.max(axis=0) * (times > 1)) * (1 if N is None else current)
        unsure = np.flatnonzero(~(error <= 1e-11 * (np.abs(values) + (N is None))))
        if len(unsure):
            rest, shift = replace(term, rows=term.rows[unsure]).given(self.root)
            values[unsure] = shift + rest.after(rest.rows)
        return values


class Additions:
    """The value after adding each candidate to `chosen`, kept up to date as that grows."""

    def __init__(self, criterion: Criterion, chosen: Sequence[int]) -> None:
        self.criterion, self.chosen = criterion, list(chosen)
        self._start()

    def _start(self) -> None:
        roots = self.criterion.roots(self.chosen)
        terms = map(self._news, self.criterion.terms)
        self._terms = [_TermAdditions(t, root) for t, root in zip(terms, roots, strict=True)]

    def _news(self, term: Term) -> Term:
        """Each candidate's readings, less what the chosen sensors reveal of its noise."""
        noise = self.criterion.correlated
        if noise is None or not self.chosen:
            return term
        links = noise.between(slice(None), self.chosen) @ noise.decorrelate(self.chosen).T
        taken = stack(term.rows, self.chosen, None, noise).reshape(len(self.chosen), -1)
        own = np.sqrt(np.maximum(1 - (links**2).sum(axis=1), NUGGET))
        news = term.rows - (links @ taken).reshape(term.rows.shape)
        return replace(term, rows=news / own[:, None, None])

    def add(self, index: int) -> None:
        self.chosen.append(index)
        if self.criterion.correlated is not None:
            self._start()
        else:
            roots = self.criterion.roots(self.chosen)
            self._terms = [t.add(index, root) for t, root in zip(self._terms, roots, strict=True)]

    @property
    def current(self) -> float:
        return self.criterion.value_at([term.root for term in self._terms])

    def values(self) -> Array:
        return self.criterion.constant + np.sum([term.values() for term in self._terms], axis=0)


def swaps(criterion: Criterion, chosen: Sequence[int], value: float) -> Array | None:
    """(k, n): the value after each of `chosen` gives way to each candidate.

    None where the update formulas do not hold or have lost their accuracy.
    """
    if criterion.correlated is not None:
        return None
    try:
        values: Array = np.asarray(
            criterion.constant + sum(_term_swaps(t, list(chosen)) for t in criterion.terms)
        )
    except np.linalg.LinAlgError:
        return None
    unchanged = values[np.arange(len(chosen)), list(chosen)]
    accurate = np.allclose(unchanged, value, rtol=1e-8, atol=0) and np.isfinite(values).all()
    return values if accurate else None


def _term_swaps(term: Term, chosen: list[int]) -> Array:
    count, times, size = term.rows.shape
    taken = flatten(term.rows[chosen])
    root = Root(taken)
    # Without sensor j the covariance is P + back_j' back_j.
    left, values, right = np.linalg.svd(taken, full_matrices=len(taken) > size)
    left, variances = left.reshape(len(chosen), times, -1), 1 + values**2
    inverse_root = left / np.sqrt(
        np.pad(variances, (0, len(taken) - len(values)), constant_values=1)
    )
    triangles = np.linalg.qr(inverse_root.mT, mode="r").mT
    back = np.linalg.solve(triangles, left[..., : len(values)] * (values / variances)) @ right
    if term.Q is None:
        loss = -2 * term.sign * np.log(np.abs(np.linalg.diagonal(triangles))).sum(axis=1)
    else:
        effect = back @ term.Q.T
        loss = (effect**2).sum(axis=(1, 2))
        pulled = root.covariance(effect @ term.Q) + 0.5 * (effect @ effect.mT) @ back
    K, N = _summaries(term.rows, root, term.Q)
    K += blocks.identity(times)
    rows, columns = blocks.triangle(times)
    gained = np.empty((len(chosen), count))
    for part in chunks(count, len(chosen) * times**3, 2**18):
        x = _couplings(back, term.rows[part])
        wider_K = K[:, None, part] + (x[rows] * x[columns]).sum(axis=1)
        wider_N = None
        if N is not None:
            y = _couplings(pulled, term.rows[part])
            wider_N = N[:, None, part] + (x[rows] * y[columns] + y[rows] * x[columns]).sum(axis=1)
        gained[:, part] = blocks.gains(wider_K, wider_N)
    return term.value(root) + loss[:, None] - term.sign * gained


def _couplings(vectors: Array, rows: Array) -> Array:
    """[t, s, j, i] = row t of candidate i times vector s of sensor j."""
    times = rows.shape[1]
    products = (flatten(vectors) @ flatten(rows).T).reshape(len(vectors), times, len(rows), times)
    return np.ascontiguousarray(products.transpose(3, 1, 0, 2))
