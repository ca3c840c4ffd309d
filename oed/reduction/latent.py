"""Dense algebra on tall matrices of vectors z, in the inner product of the prior's factor."""

import numpy as np
from scipy.linalg import qr
from scipy.linalg.blas import dgemm

from oed.arrays import EPSILON, Array, chunks
from oed.errors import ComputationError
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.parallel import gather_rows
from oed.priors.factors import Diagonal, Factor
from oed.reduction.workers import Operator, Workers

FEW_COLUMNS, BATCH = 512, 128
GRADED = 1e4  # the ratio of rows' norms past which a column's norm is no measure of it
NEGLIGIBLE = 1e-13  # of a column's norm; solves are no more accurate


def combine(tall: Array, coefficients: Array) -> Array:
    """tall @ coefficients, in the Fortran order that tall matrices have."""
    return (coefficients.T @ tall.T).T


def subtract(tall: Array, basis: Array, coefficients: Array) -> None:
    """tall -= basis @ coefficients, with no temporary."""
    if tall.size and basis.size:
        tall[...] = dgemm(-1.0, basis, coefficients, 1.0, tall, overwrite_c=True)


def gram(workers: Workers, space: Space, metric: Operator | None, tall: Array) -> Array:
    """tall' metric(tall), a few columns at a time."""
    if metric is None:
        return workers.inner(tall, tall)
    result = np.zeros((tall.shape[1],) * 2)
    for part in chunks(tall.shape[1], 1, workers.width * workers.groups.count):
        result[part.start :, part] = tall[:, part.start :].T @ workers.apply(
            metric, space, tall[:, part], space
        )
    result = summed(workers.world, np.tril(result))
    return result + np.tril(result, -1).T


class Latent:
    """The space of z for one factor of the prior."""

    def __init__(self, workers: Workers, factor: Factor) -> None:
        self.workers, self.factor, self.space = workers, factor, factor.latent
        self.layout = workers.layout(self.space)

    def empty(self) -> Array:
        return np.zeros((self.layout.height, 0), order="F")

    def random(self, count: int, *seed: int) -> Array:
        """Draws of z."""
        return self._white(self.layout.random(count, *seed))

    def units(self, part: slice) -> Array:
        """Some vectors of an orthonormal basis."""
        shift = self.layout.rows.start - part.start
        return self._white(np.eye(self.layout.height, part.stop - part.start, shift, order="F"))

    def _white(self, normal: Array) -> Array:
        if self.factor.euclidean:
            return normal
        return self.workers.apply(self.factor.white, self.space, normal, self.space)

    def dual(self, tall: Array) -> Array:
        """The tall matrix whose plain products with others are the inner products with `tall`."""
        if self.factor.euclidean:
            return tall
        return self.workers.apply(self.factor.metric, self.space, tall, self.space)

    def gram(self, tall: Array) -> Array:
        return gram(
            self.workers, self.space, None if self.factor.euclidean else self.factor.metric, tall
        )

    def project_out(self, tall: Array, basis: Array) -> Array:
        """Remove from `tall`, in place, its part in an orthonormal basis; give its coordinates."""
        if basis.shape[1] <= tall.shape[1]:
            coordinates = self.workers.inner(self.dual(basis), tall)
        else:
            coordinates = self.workers.inner(basis, self.dual(tall))
        subtract(tall, basis, coordinates)
        return coordinates

    def split(self, tall: Array, basis: Array) -> tuple[Array, Array]:
        """Each column's coordinates as a row, and the Gram matrix of what is left in `tall`."""
        coordinates = self.project_out(tall, basis)
        if basis.shape[1] == self.layout.size:
            return coordinates.T, np.zeros((tall.shape[1],) * 2)
        rest = self.gram(tall)
        if (np.diag(rest) < 1e-20 * np.square(coordinates).sum(axis=0)).any():  # mere rounding
            coordinates += self.project_out(tall, basis)
            rest = self.gram(tall)
        return coordinates.T, rest

    def orthonormalise(self, tall: Array) -> tuple[Array, Array]:
        """An orthonormal `basis`, and `coordinates` with tall = basis @ coordinates to rounding.

        There are never more directions than z has, and the cost grows in step with the columns.
        """
        if not np.isfinite(self._sums(tall)).all():
            raise ComputationError("a derivative is NaN or infinite; check the coefficients")
        graded, count = self._is_graded(tall), tall.shape[1]
        if self.layout.size <= count and (graded or self.layout.size <= FEW_COLUMNS):
            basis = np.eye(self.layout.height, self.layout.size, self.layout.rows.start, order="F")
            return self._in_metric(basis, self.layout.whole(tall))
        if count > FEW_COLUMNS:
            return self._compress(tall, graded)
        products = self.gram(tall)
        if graded and _is_dependent(products):
            return self._in_metric(*self._householder(tall))
        return self._whiten(tall, products)

    def _sums(self, tall: Array) -> Array:
        return summed(self.workers.world, tall.sum(axis=0))

    def _is_graded(self, tall: Array) -> bool:
        """Whether some entries of z are in such large units that norms see nothing else."""
        squares, world = np.einsum("ij,ij->i", tall, tall), self.workers.world
        largest = max(world.allgather(squares.max(initial=0)))
        small = world.allreduce(int(((squares > 0) & (squares < GRADED**-2 * largest)).sum()))
        return small > 0 and (self.layout.size <= FEW_COLUMNS or 2 * small >= self.layout.size)

    def _householder(self, tall: Array) -> tuple[Array, Array]:
        """A QR factorisation that is accurate in each row, however small (Cox and Higham, 1998)."""
        world, (own, triangle) = self.workers.world, _pivoted_qr(tall)
        start = sum(world.allgather(len(triangle))[: world.rank])
        rotation, coordinates = _pivoted_qr(gather_rows(world, triangle, everywhere=True))
        return combine(own, rotation[start : start + len(triangle)]), coordinates

    def _in_metric(self, basis: Array, coordinates: Array) -> tuple[Array, Array]:
        """From a basis that is orthonormal in the plain inner product."""
        if self.factor.euclidean:
            return basis, coordinates
        root = np.linalg.cholesky(self.gram(basis)).T
        return combine(basis, np.linalg.inv(root)), root @ coordinates

    def _compress(self, tall: Array, graded: bool) -> tuple[Array, Array]:
        """For long records: take the columns in batches, and keep what is new in each.

        Sizes are measured with the rows in like units, and each batch samples the whole record.
        """
        squares = np.einsum("ij,ij->i", tall, tall)[:, None]
        units = np.sqrt(np.where(graded & (squares > 0), squares, 1.0))
        plain, count = Latent(self.workers, Diagonal(self.space, np.empty(0))), tall.shape[1]
        basis, batches, found = self.empty(), -(-count // BATCH), []
        for first in range(batches):
            batch = np.asfortranarray(tall[:, first::batches] / units)
            sizes = np.sqrt(self._sums(batch**2))
            known = plain.project_out(batch, basis)
            new = plain._beyond(batch, np.where(sizes > 0, sizes, 1.0), basis)
            found.append(np.vstack([known, self.workers.inner(new, batch)]))
            basis = np.vstack([basis.T, new.T]).T if new.shape[1] else basis
        coordinates = np.zeros((basis.shape[1], count), order="F")
        for first, piece in enumerate(found):
            coordinates[: len(piece), first::batches] = piece
        if graded and basis.shape[1]:
            basis, triangle = self._householder(basis * units)
            coordinates = triangle @ coordinates
        return self._in_metric(basis, coordinates)

    def _beyond(self, rest: Array, sizes: Array, basis: Array) -> Array:
        """Orthonormal directions for what is more than rounding in columns that had `sizes`."""
        wanted = np.sqrt(self._sums(rest**2)) > NEGLIGIBLE * sizes
        if not wanted.any():
            return self.empty()
        scaled = np.asfortranarray(rest[:, wanted] / sizes[wanted])
        self.project_out(scaled, basis)
        span, coordinates = self._whiten(scaled, self.gram(scaled))
        if not span.shape[1]:
            return span
        left, values, _ = np.linalg.svd(coordinates, full_matrices=False)
        new = combine(span, left[:, values > NEGLIGIBLE / 2])
        self.project_out(new, basis)
        return self._whiten(new, self.gram(new))[0]

    def _whiten(self, tall: Array, products: Array) -> tuple[Array, Array]:
        """Each pass whitens with the Gram matrix, which resolves eight digits; repeating it is as
        accurate as a QR factorisation, and needs only matrix products (Stathopoulos and Wu, 2002).
        """
        sizes = np.sqrt(np.maximum(np.diag(products), 0))
        sizes[sizes == 0] = 1.0
        coordinates, scale = np.diag(sizes), 1 / sizes
        for attempt in range(4):
            values, vectors = np.linalg.eigh(products * np.outer(scale, scale))
            floor = 4 * EPSILON * values.max(initial=0)
            # What one pass could not raise to a sound size is dependent, and goes.
            kept = values > 1e4 * floor if attempt else np.full(len(values), floor > 0)
            roots, vectors = np.sqrt(np.maximum(values[kept], floor)), vectors[:, kept]
            tall = combine(tall, scale[:, None] * vectors / roots)
            coordinates = (vectors * roots).T @ coordinates
            if not kept.any() or roots.min() > 0.03 * roots.max():
                break
            products, scale = self.gram(tall), np.ones(len(roots))
        return tall, coordinates


def _is_dependent(products: Array) -> bool:
    """Whether columns with this Gram matrix are so alike that what tells them apart is at risk."""
    sizes = np.sqrt(np.diag(products))
    kept = np.flatnonzero(sizes > 0)
    values = np.linalg.eigvalsh((products[np.ix_(kept, kept)] / sizes[kept]).T / sizes[kept])
    return bool(values.min(initial=1) < 1e-10)


def _pivoted_qr(matrix: Array) -> tuple[Array, Array]:
    if not matrix.size:
        return np.zeros((len(matrix), 0)), np.zeros((0, matrix.shape[1]))
    rows = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    q, r, columns = qr(matrix[rows], mode="economic", pivoting=True, overwrite_a=True)
    return q[np.argsort(rows)], r[:, np.argsort(columns)]
