"""The algebra of one Gaussian posterior, P = (I + H'H)^-1 for whitened rows H.

Everything goes through square roots of P, so values stay positive and accurate when readings
are nearly free of noise or redundant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import Array, chunks, flatten


class Root:
    """A matrix S with S S' = P. It acts on the last axis of an array."""

    def __init__(self, rows: Array) -> None:
        count, size = rows.shape
        self._dense: Array | None = None
        if 2 * count < size or size == 0:
            _, values, self._directions = np.linalg.svd(rows, full_matrices=False)
            self._shrink = 1 - 1 / np.sqrt(1 + values**2)
            self.log_det = -float(np.log1p(values**2).sum())
            return
        if size > 64 and np.vdot(rows, rows) < 1e5:  # squaring then costs no digit that matters
            triangle = np.linalg.cholesky(np.eye(size) + rows.T @ rows).T
        else:
            triangle = np.linalg.qr(np.vstack([rows, np.eye(size)]), mode="r")
        from scipy.linalg.lapack import dtrtri

        self._dense = dtrtri(triangle)[0]
        self.log_det = -2 * float(np.log(np.abs(np.diag(triangle))).sum())

    def __call__(self, array: Array, transposed: bool = False) -> Array:
        flat = array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
        if self._dense is not None:
            flat = flat @ (self._dense.T if transposed else self._dense)
        else:
            flat = flat - (flat @ self._directions.T * self._shrink) @ self._directions
        return flat.reshape(array.shape)

    def covariance(self, array: Array) -> Array:
        """`array` times P."""
        return self(self(array), transposed=True)


@dataclass(frozen=True, eq=False)
class Term:
    """trace(Q P Q') where there is a `Q`, else `sign` * log det P.

    `rows` is (n, T, r): the whitened readings of each candidate.
    """

    rows: Array
    Q: Array | None = None
    sign: float = 1.0

    def value(self, root: Root) -> float:
        return self.sign * root.log_det if self.Q is None else float(np.sum(root(self.Q) ** 2))

    def given(self, root: Root) -> tuple["Term", float]:
        """The term that is left once the rows behind `root` are read, and a constant to add."""
        if self.Q is None:
            return replace(self, rows=root(self.rows)), self.value(root)
        return replace(self, rows=root(self.rows), Q=root(self.Q)), 0.0

    def compressed(self) -> tuple["Term", float]:
        """An equal term in as few coordinates as the rows span, and a constant to add."""
        count, times, size = self.rows.shape
        rows, Q, rest = self.rows, self.Q, 0.0
        if count * times < size:
            basis, triangle = np.linalg.qr(flatten(rows).T)
            rows = np.ascontiguousarray(triangle.T).reshape(count, times, count * times)
            if Q is not None:
                seen = Q @ basis
                Q, rest = seen, float(np.sum((Q - seen @ basis.T) ** 2))
        if Q is not None and len(Q) > Q.shape[1]:
            Q = np.linalg.qr(Q, mode="r")
        return Term(rows, Q, self.sign), rest

    def sketched(self, count: int) -> tuple["Term", float]:
        """The term on the span of `count` of its rows and as many mixtures of the goal's."""
        rng, flat = np.random.default_rng(0), flatten(self.rows)
        spanning = flat[rng.permutation(len(flat))[: count * (1 + (self.Q is None))]]
        if self.Q is not None:
            mixtures = rng.standard_normal((min(count, len(self.Q)), len(self.Q))) @ self.Q
            spanning = np.vstack([spanning, mixtures])
        basis = np.linalg.qr(spanning.T)[0]
        rows = (flat @ basis).reshape(*self.rows.shape[:2], -1)
        if self.Q is None:
            return replace(self, rows=rows), 0.0
        seen = self.Q @ basis
        term, _ = Term(rows, seen).compressed()
        return term, float(np.sum(self.Q**2) - np.sum(seen**2))

    def after(self, blocks: Array) -> Array:
        """The value after reading each one of `blocks`, (B, p, r), on its own."""
        count, height, size = blocks.shape
        result = np.empty(count)
        for part in chunks(count, size * (height + (0 if self.Q is None else len(self.Q)))):
            if self.Q is None:
                values = np.linalg.svd(blocks[part], compute_uv=False)
                result[part] = -self.sign * np.log1p(values**2).sum(axis=1)
                continue
            _, values, directions = np.linalg.svd(blocks[part], full_matrices=False)
            seen = self.Q @ directions.mT
            result[part] = ((seen**2).sum(axis=1) / (1 + values**2)).sum(axis=1)
            if height < size:
                result[part] += ((self.Q - seen @ directions) ** 2).sum(axis=(1, 2))
        return result

    def response(self, root: Root) -> Callable[[Array], Array]:
        """The linear map of rows whose squared norm is what more weight on them would gain."""
        if self.Q is None:
            return root
        pulled = root.covariance(self.Q).T
        return lambda rows: rows @ pulled

    def gradient(self, root: Root) -> Array:
        """The derivative with respect to each candidate's weight."""
        count, times, size = self.rows.shape
        respond, result = self.response(root), np.empty(count)
        for part in chunks(count, times * size, 2**18):
            response = respond(flatten(self.rows[part]))
            result[part] = np.einsum("ij,ij->i", response, response).reshape(-1, times).sum(axis=1)
        return -self.sign * result

    def hessian(self, root: Root) -> Array:
        """(n, n): second derivatives with respect to the weights."""
        count, times, _ = self.rows.shape
        half = root(flatten(self.rows))
        coupling = half @ half.T
        if self.Q is None:
            products = self.sign * coupling**2
        else:
            response = half @ root(self.Q).T
            products = 2 * coupling * (response @ response.T)
        return products.reshape(count, times, count, times).sum(axis=(1, 3))

    def curvature(self, root: Root, change: Array) -> Array:
        """The Hessian times a `change` of the weights, without forming it."""
        flat = flatten(self.rows)
        information = (flat.T * np.repeat(change, self.rows.shape[1])) @ flat
        spread = root.covariance(information).T
        if self.Q is None:
            middle = root.covariance(spread)
        else:
            pulled = root.covariance(self.Q)
            middle = 2 * (spread @ pulled.T) @ pulled
        moved = np.einsum("ij,ij->i", flat @ middle, flat)
        return self.sign * moved.reshape(self.rows.shape[:2]).sum(axis=1)

    def row_gradient(self, root: Root, rows: Array) -> Array:
        """The derivative with respect to `rows`, which `root` counts with weight 1."""
        if self.Q is None:
            return -2 * self.sign * root.covariance(rows)
        pulled = root.covariance(self.Q)
        return -2 * (rows @ pulled.T) @ pulled
