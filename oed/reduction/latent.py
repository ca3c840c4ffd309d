"""Dense algebra on tall matrices of vectors z, in the inner product of the prior's factor."""

import numpy as np
from scipy.linalg.blas import dgemm

from oed.arrays import EPSILON, Array, chunks
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.priors.factors import Factor
from oed.reduction.workers import Operator, Workers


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
        normal = self.layout.random(count, *seed)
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
        coordinates = self.workers.inner(self.dual(basis), tall)
        subtract(tall, basis, coordinates)
        return coordinates

    def orthonormalise(self, tall: Array) -> tuple[Array, Array]:
        """An orthonormal `basis`, and `coordinates` with tall = basis @ coordinates to rounding.

        Each pass whitens with the Gram matrix, which resolves eight digits; repeating it is as
        accurate as a QR factorisation, and needs only matrix products (Stathopoulos and Wu, 2002).
        """
        products = self.gram(tall)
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
