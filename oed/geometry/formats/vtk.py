"""VTK's unstructured grids in XML. meshio loses pieces and cells of them, so they are read here."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.geometry.cell_types import kind_of
from oed.geometry.formats.contents import (
    Block,
    Contents,
    Snapshot,
    as_whole,
    groups_in,
    joined,
    may_be_tags,
)
from oed.text import numbers_in, readable

_SHAPES = {
    code: shape
    for shape, codes in {
        "vertex": (1,),
        "interval": (3, 21, 68),
        "triangle": (5, 22, 34, 69),
        "polygon": (7,),
        "quadrilateral": (8, 9, 23, 28, 70),
        "tetrahedron": (10, 24, 71),
        "hexahedron": (11, 12, 25, 29, 72),
        "prism": (13, 26, 32, 73),
        "pyramid": (14, 27),
    }.items()
    for code in codes
}
_PIXEL, _VOXEL, _LAGRANGE_HEXAHEDRON = 8, 11, 72
_CHAINS = {2: ("vertex", 1), 4: ("line", 2), 6: ("triangle", 3)}  # of points, lines, triangles
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class _Arrays:
    """The arrays of a VTU file, which are text, base64 or raw bytes, perhaps compressed."""

    def __init__(self, content: bytes) -> None:
        self._appended, self._raw = b"", False
        if found := re.search(rb"<AppendedData([^>]{0,200})>\s*_", content):
            self._appended, self._raw = content[found.end() :], b"raw" in found[1]
            content = content[: found.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(content)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")

    def _dtype(self, name: str) -> np.dtype[Any]:
        if not re.fullmatch(r"(U?Int|Float)\d\d?", name):
            raise InputError(f"arrays of the type {brief(name)} are not supported; use numbers")
        return np.dtype(self._order + np.dtype(name.lower()).str[1:])

    def read(self, item: Any, rows: int | None = None) -> Array:
        dtype, form = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        if form == "ascii":
            whole = dtype.kind != "f"
            values = numbers_in(item.text or "", np.int64 if whole else float)
            values = values if whole else values.astype(dtype)
        elif form == "binary":
            values = self._unpack(_reader("".join(item.text.split()).encode(), 0, False), dtype)
        else:
            values = self._unpack(
                _reader(self._appended, int(item.get("offset")), self._raw), dtype
            )
        width = int(item.get("NumberOfComponents") or 1)
        return values if rows is None else values.reshape(rows, width)

    def _unpack(self, take: Callable[[int], bytes], dtype: np.dtype[Any]) -> Array:
        def sizes(count: int) -> list[int]:
            return np.frombuffer(take(count * self._size.itemsize), self._size).tolist()

        if not self._compressor:
            return np.frombuffer(take(*sizes(1)), dtype)
        if self._compressor not in _DECOMPRESSORS:
            raise InputError(f"{brief(self._compressor)} is not supported; save it with zlib")
        count, size, last = sizes(3)
        total = max(count - 1, 0) * size + (last or size) * bool(count)
        limits.must_fit("the mesh", 4.0 * total, "use a smaller one")
        unpack = _DECOMPRESSORS[self._compressor]
        data = b"".join(unpack().decompress(take(n), max(size, last, 1)) for n in sizes(count))
        if len(data) != total:
            raise ValueError("an array is not as long as it claims")
        return np.frombuffer(data, dtype)


def _reader(source: bytes, start: int, raw: bool) -> Callable[[int], bytes]:
    """A function that gives the next so many bytes."""
    ahead = b""

    def take(count: int) -> bytes:
        nonlocal ahead, start
        length = count if raw else -((len(ahead) - count) // 3) * 4
        part = source[start : (start := start + max(length, 0))]
        ahead += part if raw else base64.b64decode(part)
        if len(ahead) < count:
            raise ValueError("an array ends too soon")
        taken, ahead = ahead[:count], ahead[count:]
        return taken

    return take


def read_xml(path: Path) -> Contents:
    """All pieces of a VTU file."""
    arrays = _Arrays(path.read_bytes())
    if (kind := arrays.root.attrib["type"]) != "UnstructuredGrid":
        raise InputError(f"VTK's {brief(kind)} is not supported; save it as an unstructured grid")
    pieces = [piece for piece in arrays.root.iter("Piece") if int(piece.attrib["NumberOfCells"])]
    contents = [_piece(arrays, piece) for piece in pieces]
    return joined(contents) if contents else Contents(np.zeros((0, 3)), [])


def parts(path: Path) -> list[Path]:
    """The files that a PVTU file lists."""
    return [path.parent / p.attrib["Source"] for p in ElementTree.parse(path).iter("Piece")]


def read_pieces(path: Path) -> Contents:
    """The VTU files that a PVTU file lists, as one mesh."""
    pieces = []
    for part in dict.fromkeys(parts(path)):
        with at(part.name):
            pieces.append(read_xml(readable(part, limits.MESH_BYTES)))
    return joined([piece for piece in pieces if piece.blocks] or pieces[:1])


def _piece(arrays: _Arrays, piece: Any) -> Contents:
    nodes, cells = int(piece.get("NumberOfPoints")), int(piece.get("NumberOfCells"))
    named = {item.get("Name"): item for item in piece.iterfind("Cells/DataArray")}
    connectivity = as_whole(arrays.read(named["connectivity"]))
    ends, codes = (as_whole(arrays.read(named[key])).reshape(cells) for key in ("offsets", "types"))
    contents = Contents(arrays.read(piece.find("Points/DataArray"), nodes), [])
    items = {item.get("Name", ""): item for item in piece.iterfind("CellData/DataArray")}
    tags = {
        name: arrays.read(item, cells)
        for name, item in items.items()
        if may_be_tags(name, "Int" in item.get("type"))
    }
    origins = add_cells(contents, connectivity, np.diff(ends, prepend=0), codes, tags=tags)

    def on_cells(item: Any) -> Array:
        return arrays.read(item, cells)[origins]

    for name, item in items.items():
        contents.add_field(name, Snapshot(True, partial(on_cells, item)))
    for item in piece.iterfind("PointData/DataArray"):
        contents.fields[item.get("Name", "")] = [Snapshot(False, partial(arrays.read, item, nodes))]
    return contents


def add_cells(
    contents: Contents, nodes: Array, sizes: Array, codes: Array, tags: dict[str, Array]
) -> Array:
    """Add cells as VTK lists them, and give the place in that list of each cell added.

    Args:
        contents: where they go.
        nodes: those of all cells in turn.
        sizes: the number of nodes of each cell.
        codes: the type of each.
        tags: arrays on the cells that may hold tags.
    """
    ends, origins = np.cumsum(sizes), [np.zeros(0, int)]
    if sizes.min() < 0 or ends[-1] != len(nodes):
        raise ValueError("the offsets do not fit the connectivity")
    for code, size in np.unique(np.column_stack([codes, sizes]), axis=0).tolist():
        rows = np.flatnonzero((codes == code) & (sizes == size))
        if code or size:  # the others are empty cells
            kind, members = _cells(code, nodes[ends[rows, None] + np.arange(-size, 0)])
            origins.append(rows := rows.repeat(len(members) // len(rows)))
            groups = groups_in({name: values[rows] for name, values in tags.items()}, len(rows))
            contents.blocks.append(Block(kind, members, groups))
    contents.once_misread = bool(np.isin(codes, [_VOXEL, 4, 6]).any())
    return np.concatenate(origins)


def _cells(code: int, nodes: Array) -> tuple[str, Array]:
    """The type and the nodes of cells with one of VTK's codes. A chain gives several cells."""
    if code in _CHAINS:
        kind, width = _CHAINS[code]
        return kind, np.lib.stride_tricks.sliding_window_view(nodes, width, 1).reshape(-1, width)
    if code not in _SHAPES or (code == _LAGRANGE_HEXAHEDRON and nodes.shape[1] > 8):
        what = "polyhedra" if code == 42 else f"cells of VTK's type {code}"
        raise InputError(f"{what} are not supported; use ParaView's filter Tetrahedralize")
    if code in (_PIXEL, _VOXEL):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: 4 if code == _PIXEL else 8]]
    return kind_of(_SHAPES[code], nodes.shape[1]), nodes
