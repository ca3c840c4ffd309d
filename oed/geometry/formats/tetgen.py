"""The files of Triangle and TetGen: nodes, elements, and marked edges or faces."""

import re
from pathlib import Path

import numpy as np

from oed import limits
from oed.arrays import Array, distances
from oed.errors import at
from oed.geometry.cell_types import CORNERS, FAMILY, kind_of, vtk_nodes
from oed.geometry.formats.contents import Block, Contents, Numbering, as_whole, groups_by
from oed.text import numbers_in, read_text


def parts(path: Path) -> list[Path]:
    """The files of the same name that belong to the mesh."""
    endings = (".node", ".ele", ".face", ".edge", ".poly")
    return [path.with_suffix(ending) for ending in endings if ending != path.suffix]


def _lines(path: Path) -> list[str]:
    with at(path.name):
        text = read_text(path, limits.MESH_BYTES)
    return [line for line in re.sub("#.*", "", text).replace(",", " ").splitlines() if line.strip()]


def _table(lines: list[str]) -> tuple[list[int], Array]:
    """A header, and as many rows as its first number says."""
    header = [*map(int, lines[0].split()), 0, 0, 0]
    if not 0 <= header[0] < len(lines):
        raise ValueError(f"it claims {header[0]:,} nodes or cells, and holds fewer")
    width = len(lines[1].split()) if header[0] else 5
    return header, numbers_in(" ".join(lines[1 : header[0] + 1])).reshape(header[0], width)


def read(path: Path) -> Contents:
    """The mesh of NAME.node and NAME.ele. Regional attributes and boundary markers are tags."""
    (_, dimension, attributes, markers, *_), nodes = _table(_lines(path.with_suffix(".node")))
    numbering = Numbering(as_whole(nodes[:, 0]), "node").distinct()
    (_, width, regions, *_), rows = _table(_lines(path.with_suffix(".ele")))
    kind = kind_of("triangle" if width in (3, 6) else "tetrahedron", width)
    cells = numbering(as_whole(rows[:, 1 : width + 1]))
    points = nodes[:, 1 : dimension + 1]
    contents = Contents(points, [Block(kind, _in_vtk_order(kind, cells, points))])
    for k in range(attributes):
        contents.add_values(f"attribute{k + 1}", nodes[:, dimension + 1 + k], on_cells=False)
    for k in range(regions):
        contents.add_values(f"region{k + 1}", rows[:, width + 1 + k], on_cells=True)
    if regions and (rows[:, width + 1] % 1 == 0).all():
        contents.blocks[0].groups = groups_by(rows[:, width + 1])
    contents.blocks += _marked(path, contents.blocks[0], numbering)
    contents.node_sets = len(contents.blocks) == 1
    if markers:
        groups = groups_by(nodes[:, dimension + 1 + attributes], skip_zero=True)
        contents.blocks.append(Block("vertex", np.arange(len(nodes))[:, None], groups))
    return contents


def _in_vtk_order(kind: str, cells: Array, points: Array) -> Array:
    """Versions differ in how they list nodes of second order, so the first cell's places tell."""
    corners = CORNERS[kind]
    if cells.shape[1] == corners or not len(cells):
        return cells
    edges = vtk_nodes(FAMILY[kind], 2)[corners:]
    middles = np.column_stack([1 - edges.sum(axis=1), edges]) @ points[cells[0, :corners]]
    order = distances(middles, points[cells[0, corners:]]).argmin(axis=1)
    return cells[:, [*range(corners), *(corners + order)]]


def _marked(path: Path, cells: Block, numbering: Numbering) -> list[Block]:
    """The faces and edges with markers. Triangle's output .poly has segments and no nodes."""
    blocks: list[Block] = []
    for ending, kind, width in (
        (".face", "triangle", 3),
        (".edge", "line", 2),
        (".poly", "line", 2),
    ):
        if not (part := path.with_suffix(ending)).is_file():
            continue
        lines = _lines(part)
        if ending == ".poly":
            if blocks or cells.dimension == 3 or int(lines[0].split()[0]):
                continue
            lines = lines[1:]
        header, rows = _table(lines)
        second_order = cells.kind == "tetra10"
        if header[1]:
            markers = rows[:, 1 + (width * (width + 1) // 2 if second_order else width)]
            nodes = numbering(as_whole(rows[:, 1 : width + 1]))
            blocks.append(Block(kind, nodes, groups_by(markers, skip_zero=True)))
    return blocks
