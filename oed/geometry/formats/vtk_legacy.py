"""VTK's legacy format. meshio reads its structured grids, but fails on much that VTK writes."""

from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, brief
from oed.geometry.formats.contents import (
    Block,
    Contents,
    Snapshot,
    as_whole,
    groups_in,
    through_meshio,
)
from oed.geometry.formats.vtk import add_cells
from oed.text import numbers_in

_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"vtkidtype": "i4", "float": "f4", "double": "f8"}
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1}
_POLYDATA = {"vertices": 2, "lines": 4, "polygons": 7, "triangle_strips": 6}  # their cell types


class _Stream:
    """Lines of keywords, with arrays between them in text or in binary."""

    def __init__(self, content: bytes) -> None:
        first, _, form, _ = content[:2000].split(b"\n", 3)
        if not first.lower().startswith(b"# vtk") or form.strip().upper() not in (
            b"ASCII",
            b"BINARY",
        ):
            raise ValueError("it lacks VTK's header")
        self._content, self._binary = content, form.strip().upper() == b"BINARY"
        self._at = 0
        for _ in range(3):
            self._line()

    def _line(self) -> bytes:
        start, end = self._at, self._content.find(b"\n", self._at)
        self._at = end + 1 if end >= 0 else len(self._content)
        return self._content[start : self._at]

    def words(self) -> list[str]:
        """Those of the next line that is no metadata; none at the end of the file."""
        while self._at < len(self._content):
            if (words := self._line().decode().split()) == ["METADATA"]:
                while self._line().strip():
                    pass
            elif words:
                return words
        return []

    def starts_with(self, keyword: bytes) -> bool:
        return self._content[self._at : self._at + 50].lstrip().upper().startswith(keyword)

    def array(self, count: int, written: str) -> Array:
        name = written.lower().removeprefix("vtktype")
        if name not in _TYPES and not name[-1].isdigit():
            raise InputError(f"arrays of the type {brief(written)} are not supported; save as VTU")
        dtype, start = np.dtype(_TYPES.get(name, name)), self._at
        if not 0 <= count <= len(self._content) - start:
            raise ValueError(f"it claims {count:,} numbers, and holds fewer")
        if self._binary:
            self._at += count * dtype.itemsize
            return np.frombuffer(self._content, dtype.newbyteorder(">"), count, start)
        rest = self._content[start:].split(None, count)[count:]
        self._at = len(self._content) - sum(map(len, rest))
        return numbers_in(self._content[start : self._at]).astype(dtype).reshape(count)

    def cells(self, count: int, size: int) -> tuple[Array, Array]:
        """The nodes of all cells, and the number that each has."""
        if self.starts_with(b"OFFSETS"):
            offsets = as_whole(self.array(count, self.words()[1]))
            return as_whole(self.array(size, self.words()[1])), np.diff(offsets)
        numbers, starts = as_whole(self.array(size, "int")), [0]
        listed = numbers.tolist()
        while starts[-1] < size:
            starts.append(starts[-1] + 1 + max(listed[starts[-1]], 0))
        return np.delete(numbers, starts[:-1]), np.diff(starts).reshape(count) - 1

    def fields(self, keyword: str, words: list[str], rows: int) -> dict[str, Array]:
        """The arrays of one entry under POINT_DATA or CELL_DATA."""
        if keyword == "field":
            found = {}
            for _ in range(int(words[1])):
                name, components, tuples, written = self.words()
                found[unquote(name)] = self.array(int(components) * int(tuples), written)
            return found
        if keyword in ("color_scalars", "lookup_table"):
            count = int(words[1]) * (rows if keyword == "color_scalars" else 4)
            self.array(count, "unsigned_char" if self._binary else "float")
            return {}
        if keyword == "scalars":
            width, written = int(words[2]) if words[2:] else 1, words[1]
            if self.starts_with(b"LOOKUP_TABLE"):
                self.words()
        elif keyword == "texture_coordinates":
            width, written = int(words[1]), words[2]
        elif keyword in _WIDTHS:
            width, written = _WIDTHS[keyword], words[1]
        else:
            raise ValueError(f"it has the unknown keyword {brief(keyword)}")
        return {unquote(words[0]): self.array(rows * width, written)}


def read(path: Path) -> Contents:
    """An unstructured grid, polygonal data or a structured grid."""
    stream = _Stream(path.read_bytes())
    if stream.words()[1].upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        return _structured(path)
    points, nodes, sizes, codes = np.zeros((0, 3)), [], [], []
    data: dict[str, dict[str, Array]] = {"point_data": {}, "cell_data": {}, "": {}}
    section, rows = "", 0
    while words := stream.words():
        keyword, words = words[0].lower(), words[1:]
        if keyword == "points":
            points = stream.array(3 * int(words[0]), words[1]).reshape(-1, 3)
        elif keyword == "cells" or keyword in _POLYDATA:
            own, counts = stream.cells(int(words[0]), int(words[1]))
            nodes.append(own)
            sizes.append(counts)
            codes += [np.full(len(counts), _POLYDATA[keyword])] if keyword in _POLYDATA else []
        elif keyword == "cell_types":
            codes.append(as_whole(stream.array(int(words[0]), "int")))
        elif keyword in data:
            section, rows = keyword, int(words[0])
        else:
            data[section] |= stream.fields(keyword, words, rows)
    contents, count = Contents(points, []), sum(map(len, sizes))
    on_cells = {name: values.reshape(count, -1) for name, values in data["cell_data"].items()}
    if count:
        listed = np.concatenate(nodes), np.concatenate(sizes), np.concatenate(codes)
        origins = add_cells(contents, *listed, tags=on_cells)
        for name, values in on_cells.items():
            contents.add_values(name, values[origins], on_cells=True)
    return _with_node_data(contents, data["point_data"])


def _with_node_data(contents: Contents, data: dict[str, Array]) -> Contents:
    for name, values in data.items():
        contents.fields[name] = [Snapshot(False, partial(np.asarray, values))]
    return contents


def _structured(path: Path) -> Contents:
    import meshio

    mesh = through_meshio(meshio.vtk.read, path)
    (cells,) = mesh.cells
    data = {name: np.asarray(parts[0]) for name, parts in mesh.cell_data.items()}
    block = Block(cells.type, as_whole(cells.data), groups_in(data, len(cells)))
    contents = Contents(mesh.points, [block])
    for name, values in data.items():
        contents.add_values(name, values, on_cells=True)
    return _with_node_data(contents, mesh.point_data)
