"""The format of Medit, Mmg and FreeFEM, whose references are the tags."""

import re
from pathlib import Path

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError
from oed.geometry.cell_types import NODES
from oed.geometry.formats.contents import Block, Contents, as_whole, groups_by, through_meshio
from oed.text import numbers_in, read_text

_KINDS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "pyramids": "pyramid",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
    "edgesp2": "line3",
    "trianglesp2": "triangle6",
    "tetrahedrap2": "tetra10",
}


def read(path: Path) -> Contents:
    """A mesh in text (.mesh) or binary (.meshb)."""
    if path.suffix.lower() == ".meshb":
        return _binary(path)
    text = re.sub(r'#.*|"[^"\n]*"', "", read_text(path, limits.MESH_BYTES))
    if text.lstrip().startswith("MFEM"):
        raise InputError("MFEM's meshes are not supported; save it as VTU or in Gmsh's format")
    words = re.split(r"(?<!\S)([A-Za-z]\w+)", text)
    sections = [(name.lower(), body) for name, body in zip(words[1::2], words[2::2], strict=True)]
    named = dict(sections)
    vertices = _table(named["vertices"], int(named["dimension"]) + 1)
    contents = _with_points(vertices[:, :-1], vertices[:, -1])
    for name, body in sections:
        if name in _KINDS:
            rows = as_whole(_table(body, NODES[_KINDS[name]] + 1))
            contents.blocks.append(Block(_KINDS[name], rows[:, :-1] - 1, groups_by(rows[:, -1])))
        elif re.fullmatch(r"\w+[pq]\d|poly\w+", name):
            raise InputError(f"its {name} are not supported; export cells of first order")
    if "end" not in named and not text.endswith("\n"):
        raise ValueError("it has no end mark")
    return contents


def _table(body: str, width: int) -> Array:
    numbers = numbers_in(body)
    if len(numbers) != 1 + numbers[0] * width:
        raise ValueError(f"it claims {numbers[0]:,.0f} nodes or cells, and holds another number")
    return numbers[1:].reshape(-1, width)


def _with_points(points: Array, references: Array) -> Contents:
    vertices = np.arange(len(points))[:, None]
    return Contents(points, [Block("vertex", vertices, groups_by(references, skip_zero=True))])


def _binary(path: Path) -> Contents:
    from meshio.medit._medit import read_binary_buffer

    with path.open("rb") as file:
        mesh = through_meshio(lambda _: read_binary_buffer(file), path)
    contents = _with_points(mesh.points, mesh.point_data["medit:ref"])
    for cells, references in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        contents.blocks.append(Block(cells.type, as_whole(cells.data), groups_by(references)))
    return contents
