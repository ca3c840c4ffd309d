"""The algebra of one Gaussian posterior, P = (I + H'H)^-1 for whitened rows H.

Everything goes through square roots of P, so values stay positive and accurate when readings
are nearly free of noise or redundant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import EPSILON, Array, chunks, flatten
from oed.design.blocks import Blocks, Indices
from oed.design.correlated import Correlated
from oed.design.whitening import stack

# Past this size of an entry of H, formulas that subtract from the prior lose digits that matter.
STRONG = 1e5


def is_strong(rows: Array) -> bool:
    return bool(np.abs(rows).max(initial=0) > STRONG)


def inverse_factor(rows: Array, keep_order: bool = False) -> tuple[Array, float]:
    """S with S S' = (rows' rows)^-1, and that matrix's log determinant.

    Sorting and pivoting keep the weak rows' digits beside much stronger ones. With `keep_order`,
    S is upper triangular.
    """
    from scipy.linalg import lapack, qr

    sizes, order = np.abs(rows).max(axis=1), np.arange(rows.shape[1])
    if sizes.max() <= STRONG * sizes[sizes > 0].min():
        triangle = np.linalg.qr(rows, mode="r")
    elif keep_order:
        triangle = np.linalg.qr(rows[np.argsort(-sizes)], mode="r")
    else:
        triangle, order = qr(rows[np.argsort(-sizes)], mode="r", pivoting=True, check_finite=False)
        triangle = triangle[: len(order)]
    factor = lapack.dtrtri(triangle)[0][np.argsort(order)]
    return factor, -2 * float(np.log(np.abs(np.diag(triangle))).sum())


class Root:
    """A matrix S with S S' = P. It acts on the last axis of an array.

    Args:
        rows: H, of shape (p, r).
        triangular: make S upper triangular.
    """

    def __init__(self, rows: Array, triangular: bool = False) -> None:
        count, size = rows.shape
        self._dense: Array | None = None
        few, strength = (
            2 * count < size and (size > 1000 or not is_strong(rows)),
            np.vdot(rows, rows),
        )
        # Beside the prior's I, a factorisation would round very weak readings away.
        if size == 0 or ((few or strength < 1e-4) and not triangular):
            _, values, self._directions = np.linalg.svd(rows, full_matrices=False)
            self._shrink = 1 - 1 / np.sqrt(1 + values**2)
            self.log_det = -float(np.log1p(values**2).sum())
        elif size > 64 and strength < 1e5:  # squaring then costs no digit that matters
            from scipy.linalg.lapack import dtrtri

            triangle = np.linalg.cholesky(np.eye(size) + rows.T @ rows).T
            self._dense = dtrtri(triangle)[0]
            self.log_det = -2 * float(np.log(np.diag(triangle)).sum())
        else:
            self._dense, self.log_det = inverse_factor(np.vstack([rows, np.eye(size)]), triangular)

    def __call__(self, array: Array, transposed: bool = False) -> Array:
        flat = flatten(array)
        if self._dense is not None:
            flat = flat @ (self._dense.T if transposed else self._dense)
        elif len(self._shrink):
            flat = flat - (flat @ self._directions.T * self._shrink) @ self._directions
        else:
            flat = flat.copy()
        return flat.reshape(array.shape)

    def covariance(self, array: Array) -> Array:
        """`array` times P."""
        return self(self(array), transposed=True)


@dataclass(frozen=True, eq=False)
class Term:
    """trace(Q P Q') where there is a `Q`, else `sign` * log det P.

    Attributes:
        rows: the whitened readings of each candidate.
        Q: (q, r).
        sign: 1 or -1.
        noise: the correlation of the noise between rows, if there is any.
        scenario: the index of the scenario whose value this is part of.
    """

    rows: Blocks
    Q: Array | None = None
    sign: float = 1.0
    noise: Correlated | None = None
    scenario: int = 0

    def stack(self, chosen: Indices, weights: Array | None = None) -> Array:
        """The rows that a design reads, with independent unit noise."""
        return stack(self.rows, self.noise, chosen, weights)

    def with_rows(self, flat: Array) -> "Term":
        return replace(self, rows=self.rows.like(flat))

    def restricted(self, kept: Indices) -> "Term":
        noise = self.noise and self.noise.take(self.rows.layout.rows_of(kept))
        return replace(self, rows=self.rows.take(kept), noise=noise)

    def value(self, root: Root) -> float:
        return self.sign * root.log_det if self.Q is None else float(np.sum(root(self.Q) ** 2))

    def given(self, root: Root) -> tuple["Term", float]:
        """The term that is left once the rows behind `root` are read, and a constant to add."""
        left = self.with_rows(root(self.rows.flat))
        return (left, self.value(root)) if self.Q is None else (replace(left, Q=root(self.Q)), 0.0)

    def compressed(self) -> tuple["Term", float]:
        """An equal term in as few coordinates as the rows span, and a constant to add."""
        flat, Q, rest = self.rows.flat, self.Q, 0.0
        if len(flat) < flat.shape[1]:
            basis, triangle = np.linalg.qr(flat.T)
            flat = np.ascontiguousarray(triangle.T)
            if Q is not None:
                seen = Q @ basis
                Q, rest = seen, float(np.sum((Q - seen @ basis.T) ** 2))
        if Q is not None and len(Q) > Q.shape[1]:
            Q = np.linalg.qr(Q, mode="r")
        return replace(self, rows=self.rows.like(flat), Q=Q), rest

    def sketched(self, count: int) -> tuple["Term", float]:
        """The term on the span of `count` of its rows and as many mixtures of the goal's."""
        rng, flat = np.random.default_rng(0), self.rows.flat
        spanning = flat[rng.permutation(len(flat))[: count * (1 + (self.Q is None))]]
        if self.Q is not None:
            mixtures = rng.standard_normal((min(count, len(self.Q)), len(self.Q))) @ self.Q
            spanning = np.vstack([spanning, mixtures])
        basis = np.linalg.qr(spanning.T)[0]
        term = self.with_rows(flat @ basis)
        if self.Q is None:
            return term, 0.0
        seen = self.Q @ basis
        return replace(term, Q=seen).compressed()[0], float(np.sum(self.Q**2) - np.sum(seen**2))

    def after(self, subsets: Array) -> tuple[Array, Array]:
        """The value with each of `subsets`, (B, k), and how far rounding may have moved it."""
        values, errors = np.empty((2, len(subsets)))
        goal = 0 if self.Q is None else len(self.Q)
        for which, rows in self.rows.layout.batches(subsets):
            for part in chunks(len(which), (self.rows.width + 1) * (rows.shape[1] + goal), 2**19):
                blocks = self.rows.flat[rows[part]]
                if self.noise is not None:
                    blocks = self.noise.whiten(rows[part], blocks)
                values[which[part]], errors[which[part]] = self._after_blocks(blocks)
        return values, errors

    def _after_blocks(self, blocks: Array) -> tuple[Array, Array]:
        _, height, width = blocks.shape
        if self.Q is None:
            sizes = np.linalg.svd(blocks, compute_uv=False)
            moved = 8 * EPSILON * sizes[:, :1] / np.sqrt(1 + sizes**2)
            error = np.where(moved < 0.1, 3 * moved, 1e3).sum(axis=1)
            return -self.sign * np.log1p(sizes**2).sum(axis=1), error
        _, sizes, directions = np.linalg.svd(blocks, full_matrices=False)
        seen = self.Q @ directions.mT
        values = ((seen**2).sum(axis=1) / (1 + sizes**2)).sum(axis=1)
        weakest = sizes.min(axis=1, initial=np.inf) if height >= width else 0.0
        if height < width:
            values += ((self.Q - seen @ directions) ** 2).sum(axis=(1, 2))
        moved = 8 * EPSILON * (1 + sizes.max(axis=1, initial=0) / np.sqrt(1 + weakest**2))
        return values, np.minimum(2 * moved, 1) * values

    def response(self, root: Root) -> Callable[[Array], Array]:
        """The linear map of rows whose squared norm is what more weight on them would gain."""
        if self.Q is None:
            return root
        pulled = root.covariance(self.Q).T
        return lambda rows: rows @ pulled

    def gradient(self, root: Root) -> Array:
        """The derivative with respect to each candidate's weight."""
        flat, respond = self.rows.flat, self.response(root)
        gains = np.empty(len(flat))
        for part in chunks(len(flat), self.rows.width, 2**18):
            response = respond(flat[part])
            gains[part] = np.einsum("ij,ij->i", response, response)
        return -self.sign * self.rows.layout.sums(gains)

    def hessian(self, root: Root) -> Array:
        """(n, n): second derivatives with respect to the weights."""
        half, layout = root(self.rows.flat), self.rows.layout
        coupling = half @ half.T
        if self.Q is None:
            products = self.sign * coupling**2
        else:
            response = half @ root(self.Q).T
            products = 2 * coupling * (response @ response.T)
        return layout.sums(layout.sums(products), axis=1)

    def curvature(self, root: Root, change: Array) -> Array:
        """The Hessian times a `change` of the weights, without forming it."""
        flat, layout = self.rows.flat, self.rows.layout
        information = (flat.T * np.repeat(change, layout.heights)) @ flat
        spread = root.covariance(information).T
        if self.Q is None:
            middle = root.covariance(spread)
        else:
            pulled = root.covariance(self.Q)
            middle = 2 * (spread @ pulled.T) @ pulled
        return self.sign * layout.sums(np.einsum("ij,ij->i", flat @ middle, flat))

    def row_gradient(self, root: Root, rows: Array) -> Array:
        """The derivative with respect to `rows`, which `root` counts with weight 1."""
        if self.Q is None:
            return -2 * self.sign * root.covariance(rows)
        pulled = root.covariance(self.Q)
        return -2 * (rows @ pulled.T) @ pulled
