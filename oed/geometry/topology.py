"""How the cells of a mesh meet: their facets, and which of those they share."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from oed.arrays import Array
from oed.geometry import reference
from oed.geometry.cells import Cells
from oed.geometry.scene import row_numbers


def corner_count(shape: str) -> int:
    """The number of vertices of a cell."""
    dimension = reference.DIMENSIONS[shape]
    return dimension + 1 if reference.is_simplex(shape) else 2**dimension


def local_facets(cells: Cells) -> Array:
    """(facets of a cell, vertices of a facet): their places in a row of the connectivity."""
    corners = cells.reference_nodes[: corner_count(cells.shape)]
    return _local_facets(cells.shape, tuple(map(tuple, corners)))


@cache
def _local_facets(shape: str, corners: tuple[tuple[float, ...], ...]) -> Array:
    margins = reference.margins(shape, np.array(corners))
    return np.array([np.flatnonzero(np.abs(margin) < 1e-9) for margin in margins.T])


def facet_numbers(cells: Cells) -> Array:
    """(cells, facets of a cell): numbers that are equal where cells share a facet."""
    local = local_facets(cells)
    rows = cells.connectivity[:, local].reshape(-1, local.shape[1])
    return row_numbers(rows)[0].reshape(len(cells), len(local))


def most_cells_at_a_facet(cells: Cells) -> int:
    """2, or more where a network of lines or surfaces branches."""
    if not cells.is_embedded:
        return 2
    return max(2, int(np.bincount(facet_numbers(cells).ravel()).max(initial=0)))


def coincident_nodes(points: Array, blocks: Sequence[Array], pieces: Array | None = None) -> Array:
    """For each node, the first of those at its place.

    Nodes coincide if they are within a thousandth of the least distance in their cells.

    Args:
        points: (nodes, dimension).
        blocks: rows of nodes, one for each cell.
        pieces: if given, the piece of each node. Two of one piece are then never joined directly.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    reach = np.full(len(points), np.inf)
    for nodes in blocks:
        for column in nodes.T:
            gaps = np.linalg.norm(points[nodes] - points[column, None], axis=2)
            np.minimum.at(reach, column, 1e-3 * np.where(gaps > 0, gaps, np.inf).min(axis=1))
    used = np.flatnonzero(np.isfinite(reach))
    # A few neighbours of each node are enough to link all that are at one place.
    gaps, near = KDTree(points[used]).query(points[used], k=8)
    own, rank = np.nonzero(gaps <= reach[used, None])
    pairs = np.array([used[own], used[near[own, rank]]])
    pairs = pairs if pieces is None else pairs[:, pieces[pairs[0]] != pieces[pairs[1]]]
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(points), len(points)))
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def has_coincident_nodes(cells: Cells) -> bool:
    """Whether two nodes are at one place, as on the sides of a slit."""
    places = np.round((cells.points - cells.points[0]) / (cells.diameter or 1), 10)
    return len(np.unique(places + 0.0, axis=0)) < len(places)
