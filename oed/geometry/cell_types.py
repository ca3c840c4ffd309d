"""The cell types of meshio, whose nodes are in VTK's order."""

import numpy as np

from oed.arrays import Array

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# The corners, and then the corners between which each second-order node lies.
_SHAPES: dict[str, tuple[list[tuple[int, ...]], str]] = {
    "interval": ([(0,), (1,)], "01"),
    "triangle": ([(0, 0), (1, 0), (0, 1)], "01 12 20"),
    "quadrilateral": (list(_SQUARE), "01 12 23 30 0123"),
    "tetrahedron": ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], "01 12 20 03 13 23"),
    "hexahedron": (
        [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
        "01 12 23 30 45 56 67 74 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
    ),
}
# For each shape: the linear type, the complete quadratic one, and one without its face nodes.
TYPES = {
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9", "quad8"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27", "hexahedron20"),
}
SHAPE_OF = {name: shape for shape, names in TYPES.items() for name in names}


def vtk_nodes(shape: str, degree: int) -> Array:
    """Where on the reference cell each node lies."""
    corners = np.array(_SHAPES[shape][0], dtype=float)
    between = _SHAPES[shape][1].split() if degree == 2 else []
    return np.vstack([corners, *(corners[list(map(int, among))].mean(axis=0) for among in between)])
