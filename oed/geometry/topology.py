"""How the cells of a mesh meet: their facets, and which of those they share."""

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
    if reference.DIMENSIONS[cells.shape] == cells.points.shape[1]:
        return 2
    return max(2, int(np.bincount(facet_numbers(cells).ravel()).max(initial=0)))
