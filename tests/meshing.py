"""Small meshes as meshio has them, and the sizes of what is read back."""

import itertools

import meshio
import numpy as np

from oed.geometry.cell_types import TYPES, vtk_nodes


def grid(shape, kind, bend=0.0, count=2):
    """The unit box in cells of one type of meshio, each a copy of the reference cell."""
    places = vtk_nodes(shape, 1 if kind == TYPES[shape][0] else 2)
    places = places[: {"quad8": 8, "hexahedron20": 20}.get(kind)]
    top, pieces = places.shape[1], [places]
    if shape in ("triangle", "tetrahedron"):
        paths = (np.eye(top)[list(order)] for order in itertools.permutations(range(top)))
        pieces = [places @ np.cumsum(path, axis=0) for path in paths]
    nodes = [(piece + at) / count for at in np.ndindex(*[count] * top) for piece in pieces]
    points, cells = np.unique(np.vstack(nodes), axis=0, return_inverse=True)
    points = np.pad(points, ((0, 0), (0, 3 - top)))
    points[:, top - 1] += bend * points[:, 0] ** 2 * points[:, top - 1] ** (top > 1)
    return meshio.Mesh(points, [(kind, cells.reshape(len(nodes), -1))])


def layers(kinds=("wedge", "wedge"), count=2):
    """The unit cube in layers of prisms or hexahedra, with its nodes in a shuffled order."""
    plan = {"wedge": grid("triangle", "triangle", count=count)}
    plan["hexahedron"] = grid("quadrilateral", "quad", count=count)
    flat, height = plan["wedge"].points, np.array([0, 0, 1 / len(kinds)])
    points = np.vstack([flat + k * height for k in range(len(kinds) + 1)])
    number = np.random.default_rng(0).permutation(len(points))
    cells = []
    for k, kind in enumerate(kinds):
        below = plan[kind].cells[0].data + k * len(flat)
        cells.append((kind, number[np.hstack([below, below + len(flat)])]))
    return meshio.Mesh(points[np.argsort(number)], cells)


def measure(mesh, label=None, dimension=None):
    """The count, length, area or volume of a tag of straight cells, or of the whole mesh."""
    cells = mesh.cells
    top = cells.reference_nodes.shape[1]
    dimension = top if dimension is None else dimension
    rows = cells.connectivity
    if label is not None:
        (tag,) = [
            t for t in mesh.groups if t[0] == dimension and label in (t[1], mesh.names.get(t))
        ]
        rows = rows[np.unique(mesh.groups[tag])] if dimension == top else mesh.groups[tag]
    if dimension == 0:
        return len(np.unique(rows))
    boxes = rows.shape[1] == 2**dimension > 2
    edges = (
        cells.points[rows[:, ([1, 3, 4] if boxes else [1, 2, 3])[:dimension]]]
        - cells.points[rows[:, :1]]
    )
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / (
        1 if boxes else (1, 2, 6)[dimension - 1]
    )


def damaged(content, random):
    """The bytes of a file with one random cut, gap, repeat or change."""
    start = random.integers(len(content))
    end = start + random.choice([0, 1, 1, 2, 9, 50])
    patches = [b"", b"-1", b"0", b"9" * 12, b"nan", b"1e300", b" ", b"\n", b"\xff\xff\xff\x7f"]
    patches += [
        content[start:end] * 2,
        random.bytes(end - start),
        str(random.integers(30)).encode(),
    ]
    rest = content[end:] if random.random() < 0.9 else b""
    return content[:start] + patches[random.integers(len(patches))] + rest
