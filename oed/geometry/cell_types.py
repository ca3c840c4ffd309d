"""The cell types of meshio, whose nodes are in VTK's order."""

import numpy as np

from oed.arrays import Array
from oed.errors import InputError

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


# The corners of each shape, and the name of its type with so many nodes.
_FAMILIES = {
    "vertex": (1, {1: "vertex"}),
    "interval": (2, {2: "line", 3: "line3"}),
    "triangle": (3, {3: "triangle", 6: "triangle6", 7: "triangle7"}),
    "quadrilateral": (4, {4: "quad", 8: "quad8", 9: "quad9"}),
    "tetrahedron": (4, {4: "tetra", 10: "tetra10"}),
    "pyramid": (5, {5: "pyramid", 13: "pyramid13", 14: "pyramid14"}),
    "prism": (6, {6: "wedge", 15: "wedge15", 18: "wedge18"}),
    "hexahedron": (8, {8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"}),
}
FAMILY = {kind: shape for shape, (_, kinds) in _FAMILIES.items() for kind in kinds.values()}
NODES = {kind: count for _, kinds in _FAMILIES.values() for count, kind in kinds.items()}
CORNERS = {kind: _FAMILIES[shape][0] for kind, shape in FAMILY.items()}
_DIMENSIONS = {"vertex": 0, "interval": 1, "triangle": 2, "quadrilateral": 2}
# The corners of each side, in order around it. Exodus numbers its sides in this order.
SIDES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "prism": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [
        [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]
    ],
}  # fmt: skip


def dimension_of(kind: str) -> int:
    """The dimension of a type of cell. A polygon is the one type with any number of nodes."""
    return 2 if kind == "polygon" else _DIMENSIONS.get(FAMILY[kind], 3)


def kind_of(shape: str, nodes: int) -> str:
    """The type of a cell of this shape with so many nodes."""
    if shape == "polygon":
        return {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}.get(nodes, "polygon")
    if nodes not in _FAMILIES[shape][1]:
        raise InputError(
            f"cells of the shape {shape} with {nodes} nodes are not supported; export cells of "
            "first or second order"
        )
    return _FAMILIES[shape][1][nodes]
