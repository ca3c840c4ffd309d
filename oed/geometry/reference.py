"""Reference cells: their faces, nearest points in them, and Lagrange bases on them."""

import itertools
from functools import cache
from math import factorial

import numpy as np

from oed.arrays import Array

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def is_simplex(shape: str) -> bool:
    """Whether the shape is an interval, a triangle or a tetrahedron."""
    return shape in ("interval", "triangle", "tetrahedron")


def centre(shape: str) -> Array:
    """The centre of the reference cell."""
    dimension = DIMENSIONS[shape]
    return np.full(dimension, 1 / (dimension + 1) if is_simplex(shape) else 0.5)


def margins(shape: str, points: Array) -> Array:
    """One affine function per facet, all non-negative inside: (..., facets)."""
    far = 1 - points.sum(axis=-1, keepdims=True) if is_simplex(shape) else 1 - points
    return np.concatenate([points, far], axis=-1)


@cache
def _faces(shape: str) -> list[tuple[Array, Array]]:
    """A corner and the spanning edges of every vertex, edge and facet."""
    dimension = DIMENSIONS[shape]
    axes = np.eye(dimension)
    if is_simplex(shape):
        corners = np.vstack([np.zeros(dimension), axes])
        return [
            (corners[face[0]], (corners[list(face[1:])] - corners[face[0]]).T)
            for size in range(1, dimension + 1)
            for face in itertools.combinations(range(dimension + 1), size)
        ]
    free = 2
    codes = map(np.array, itertools.product((0, 1, free), repeat=dimension))
    return [((code == 1) * 1.0, axes[:, code == free]) for code in codes if (code != free).any()]


def least_squares(matrices: Array, targets: Array) -> Array:
    """Solve a batch of small systems with at least as many rows as columns."""
    if matrices.shape[1] > matrices.shape[2]:
        targets = np.einsum("pij,pi->pj", matrices, targets)
        matrices = matrices.mT @ matrices
    try:
        return np.linalg.solve(matrices, targets[..., None])[..., 0]
    except np.linalg.LinAlgError:  # a cell is pinched at this place, or extremely thin
        return (np.linalg.pinv(matrices) @ targets[..., None])[..., 0]


def nearest_inside(shape: str, jacobians: Array, targets: Array) -> Array:
    """For each pair, the reference point p in the cell that minimises |jacobian p - target|."""
    best = least_squares(jacobians, targets)
    outside = np.flatnonzero(margins(shape, best).min(axis=1) < -1e-13)
    if not len(outside):
        return best
    jacobians, targets = jacobians[outside], targets[outside]
    shortest = np.full(len(outside), np.inf)
    for corner, edges in _faces(shape):
        points = np.tile(corner, (len(outside), 1))
        if edges.size:
            points += least_squares(jacobians @ edges, targets - jacobians @ corner) @ edges.T
        gaps = np.linalg.norm(np.einsum("pij,pj->pi", jacobians, points) - targets, axis=1)
        better = (gaps < shortest) & (margins(shape, points).min(axis=1) >= -1e-13)
        best[outside[better]], shortest[better] = points[better], gaps[better]
    return best


def halves(shape: str, pieces: Array) -> Array:
    """Cut pieces of a reference cell across their longest edges: all first halves, then the rest.

    A piece, (dimension + 1, dimension), lists the images of the origin and of the unit vectors.
    """
    edges = np.array(list(itertools.combinations(range(pieces.shape[1]), 2)))
    edges = edges if is_simplex(shape) else edges[edges[:, 0] == 0]
    spans = pieces[:, edges[:, 1]] - pieces[:, edges[:, 0]]
    each, longest = np.arange(len(pieces)), (spans**2).sum(axis=2).argmax(axis=1)
    half, (start, end) = spans[each, longest] / 2, edges[longest].T
    near, far = pieces.copy(), pieces.copy()
    near[each, end] -= half
    far[each, start] += half
    return np.concatenate([near, far if is_simplex(shape) else near + half[:, None]])


class Lagrange:
    """The polynomials on a reference cell that are 1 at one of `nodes` and 0 at the others."""

    def __init__(self, shape: str, nodes: Array) -> None:
        size = sum if is_simplex(shape) else max
        for degree in range(len(nodes)):
            powers = itertools.product(range(degree + 1), repeat=DIMENSIONS[shape])
            self._powers = np.array([power for power in powers if size(power) <= degree])
            if len(self._powers) >= len(nodes):
                break
        self.degree, self._centre = degree, centre(shape)
        self._shape, self._nodes = shape, nodes
        self._coefficients = np.linalg.inv(self._monomials(nodes, self._powers))

    def _monomials(self, points: Array, powers: Array) -> Array:
        table = (points - self._centre)[:, :, None] ** np.arange(self.degree + 1)
        return np.prod([table[:, axis, power] for axis, power in enumerate(powers.T)], axis=0)

    def values(self, points: Array) -> Array:
        """Each polynomial at each of `points`: (points, nodes)."""
        return self._monomials(points, self._powers) @ self._coefficients

    def to_bernstein(self) -> Array:
        """The matrix from nodal values to control values, whose convex hull holds all values."""
        used = self._powers.sum(axis=1, keepdims=True) if is_simplex(self._shape) else self._powers
        exponents = np.hstack([self._powers, self.degree - used])
        products = (margins(self._shape, self._nodes)[:, None] ** exponents).prod(axis=2)
        products /= np.vectorize(factorial, otypes=[float])(exponents).prod(axis=1)
        return np.linalg.inv(products / products.sum(axis=1, keepdims=True))

    def gradients(self, points: Array) -> Array:
        """Their gradients at `points`: (points, nodes, reference dimension)."""
        slopes = [
            self._monomials(points, np.maximum(self._powers - axis, 0)) * (self._powers @ axis)
            for axis in np.eye(points.shape[1], dtype=int)
        ]
        return np.stack([slope @ self._coefficients for slope in slopes], axis=-1)
