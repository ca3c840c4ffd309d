"""Cutting cells of any shape into simplices that fit together.

A cell becomes the cones from its lowest-numbered vertex to the sides without that vertex, and a
side with four corners is cut through its own lowest-numbered one. Two cells therefore cut the
side between them alike. This is the pulling triangulation of a complex of polytopes.
"""

import numpy as np

from oed.arrays import Array
from oed.geometry.cell_types import FAMILY, SIDES


def into_simplices(kind: str, corners: Array, points: Array | None = None) -> tuple[Array, Array]:
    """Split cells of one type.

    Args:
        kind: their type. A polygon has its centre as its last node.
        corners: (cells, vertices), in VTK's order. Those of a collapsed cell may repeat.
        points: the nodes' places, if the cells are no sides of others. A quadrilateral that is
            not convex is then cut along the diagonal inside it.

    Returns:
        The vertices of the simplices, and the cell that each comes from.
    """
    shape = FAMILY.get(kind, kind)
    if shape == "polygon":
        rim, centre = corners[:, :-1], np.broadcast_to(corners[:, -1:], corners[:, 1:].shape)
        pieces = np.stack([centre, rim, np.roll(rim, -1, axis=1)], axis=2)
    elif shape == "quadrilateral":
        pieces = _two_triangles(corners, None if points is None else _reflex(points[corners]))
    elif shape in ("pyramid", "prism", "hexahedron"):
        pieces = _cones(shape, corners)
    else:
        pieces = corners[:, None]
    proper = (np.diff(np.sort(pieces, axis=2), axis=2) != 0).all(axis=2)
    return pieces[proper], np.nonzero(proper)[0]


def _two_triangles(quads: Array, reflex: Array | None = None) -> Array:
    first = quads.argmin(axis=1)
    if reflex is not None:
        first = np.where(reflex.any(axis=1), reflex.argmax(axis=1), first)
    turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _reflex(quads: Array) -> Array:
    """(cells, 4): the corners whose angle is flat or wider."""
    quads = np.pad(quads - quads[:, :1], ((0, 0), (0, 0), (0, 3 - quads.shape[2])))
    edges = np.roll(quads, -1, axis=1) - quads
    turns = np.cross(np.roll(edges, 1, axis=1), edges)
    normal = turns.sum(axis=1, keepdims=True)
    return (turns * normal).sum(axis=2) <= 1e-9 * (normal**2).sum(axis=2)


def _cones(shape: str, corners: Array) -> Array:
    """Those on a side that has the apex come out with a repeated vertex, and so are dropped."""
    sides = [corners[:, side] for side in SIDES[shape]]
    bases = [_two_triangles(side) if side.shape[1] == 4 else side[:, None] for side in sides]
    triangles = np.concatenate(bases, axis=1)
    apex = np.broadcast_to(corners.min(axis=1)[:, None, None], (*triangles.shape[:2], 1))
    return np.concatenate([apex, triangles], axis=2)
