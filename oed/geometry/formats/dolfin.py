"""DOLFIN's XML, with the files of regions that dolfin-convert writes beside it."""

import gzip
from array import array
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at
from oed.geometry.cell_types import TYPES
from oed.geometry.formats.contents import Block, Contents, Numbering, groups_by
from oed.geometry.scene import row_numbers
from oed.progress import log

# The vertices of each cell, in VTK's order.
_ORDERS = {
    "interval": "01",
    "triangle": "012",
    "tetrahedron": "0123",
    "quadrilateral": "0132",
    "hexahedron": "01324576",
}
_UNSET = 2**31 - 1  # DOLFIN marks unset values with the largest integer


@dataclass
class _Marks:
    """Whole numbers on entities: rows of (entity, -1, value), or of (cell, its entity, value)."""

    dimension: int
    rows: "array[int]" = field(default_factory=lambda: array("q"))


class _Parser:
    def __init__(self, path: Path) -> None:
        self.shape, self.axes, self.marks = "", "xyz", list[_Marks]()
        self.labels, self.points, self.cells = array("q"), array("d"), array("q")
        parser, size = expat.ParserCreate(), 0
        parser.StartElementHandler = self._start
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            while part := file.read(2**22):
                size += len(part)
                limit = min(limits.MESH_BYTES, 200 * path.stat().st_size)
                limits.at_most("bytes in the unpacked file", size, limit, "unpack it yourself")
                parser.Parse(part)
        parser.Parse(b"", True)

    def _start(self, tag: str, keys: dict[str, str]) -> None:
        if tag == "vertex":
            self.labels.append(int(keys["index"]))
            self.points.extend(float(keys[axis]) for axis in self.axes)
        elif tag in _ORDERS:
            self.shape = tag
            self.cells.extend(int(keys[key]) for key in ("index", *(f"v{k}" for k in _ORDERS[tag])))
        elif tag == "mesh":
            self.axes = "xyz"[: int(keys["dim"])]
        elif tag in ("mesh_function", "meshfunction", "mesh_value_collection") and "dim" in keys:
            self.marks.append(_Marks(int(keys["dim"])))
        elif tag in ("entity", "value") and abs(value := float(keys["value"])) < _UNSET:
            entity = keys["index"] if tag == "entity" else keys["cell_index"]
            self.marks[-1].rows.extend((int(entity), int(keys.get("local_entity", -1)), int(value)))


def parts(path: Path) -> list[Path]:
    """The files of regions that may stand beside a mesh."""
    stem = path.name.split(".xml")[0]
    names = [f"{stem}_{part}_region.xml" for part in ("physical", "facet")]
    return [path.with_name(name + ending) for name in names for ending in ("", ".gz")]


def read(path: Path) -> Contents:
    """The mesh, with the marks on its cells and facets as tags."""
    file = _Parser(path)
    if not file.shape:
        raise ValueError("it has no cells")
    rows = np.reshape(file.cells, (-1, 1 + len(_ORDERS[file.shape])))
    labels, rows = np.array(file.labels), rows[np.argsort(rows[:, 0])]
    order = np.argsort(labels)
    cells = Block(TYPES[file.shape][0], Numbering(labels[order], "node").distinct()(rows[:, 1:]))
    contents = Contents(np.reshape(file.points, (-1, len(file.axes)))[order], [cells])
    numbering = Numbering(rows[:, 0], "cell").distinct()
    for marks in file.marks:
        _add_marks(contents, marks, numbering, path)
    for part in filter(Path.is_file, parts(path)):
        with at(part.name):
            for marks in _Parser(part).marks:
                _add_marks(contents, marks, numbering, part)
    return contents


def _add_marks(contents: Contents, marks: _Marks, numbering: Numbering, path: Path) -> None:
    cells = contents.blocks[0]
    entities, sides, values = np.array(marks.rows, dtype=int).reshape(-1, 3).T
    if marks.dimension == cells.dimension:
        rows, tags = numbering(entities), np.full(len(cells), np.nan)
        tags[rows] = values
        cells.groups = {tag: rows[own] for tag, own in groups_by(values).items()}
        contents.fields.pop("physical_region", None)
        contents.add_values("physical_region", tags, on_cells=True)
    elif marks.dimension == cells.dimension - 1 == cells.nodes.shape[1] - 2 and len(values):
        ordered = np.sort(cells.nodes, axis=1)
        facets = np.stack([np.delete(ordered, k, 1) for k in range(ordered.shape[1])], axis=1)
        if sides.min() >= 0:
            marked = facets[numbering(entities), sides]
        else:
            marked = _numbered(facets, entities, values, path)
        kind = ("vertex", "line", "triangle")[marks.dimension]
        contents.blocks.append(Block(kind, marked, groups_by(values)))


def _numbered(facets: Array, entities: Array, values: Array, path: Path) -> Array:
    """The vertices of the facets with these numbers, which the file does not explain.

    Later versions of DOLFIN number facets in the order of their vertices, and earlier ones as
    they meet them, cell by cell. The numbering that puts more marks on the boundary is taken.
    """
    facets = facets.reshape(-1, facets.shape[2])
    numbers, first = row_numbers(facets)
    if not 0 <= entities.min() <= entities.max() < len(first):
        raise InputError("it marks more facets than the mesh has; convert the mesh again")
    marked = values != 0
    if marked.all():  # then the usual value stands for no mark
        distinct, counts = np.unique(values, return_counts=True)
        marked = values != distinct[counts.argmax()] if len(values) == len(first) else marked
    options = [first[np.lexsort(facets[first].T[::-1])][entities], np.sort(first)[entities]]
    outer = [int((np.bincount(numbers)[numbers[o[marked]]] == 1).sum()) for o in options]
    differ = not np.array_equal(*(numbers[option[marked]] for option in options))
    if differ and facets.shape[1] > 1 and (outer[0] == outer[1] or 2 * max(outer) < marked.sum()):
        log.warning(
            f"{path}: versions of DOLFIN number facets differently, and these marks do not show "
            "which wrote them; check the tagged facets, or use the original mesh file"
        )
    return facets[options[outer[1] > outer[0] and facets.shape[1] > 1]]
