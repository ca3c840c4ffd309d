"""Fields and points as VTU files. Arrays go a slice at a time, so they may come from a file."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array, chunks
from oed.geometry.cells import Nodes
from oed.geometry.scene import positions_of, vtk_cells

_CODES = {
    "vertex": 1, "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12,
    "line3": 21, "triangle6": 22, "tetra10": 24, "quad9": 28, "hexahedron27": 29,
}  # fmt: skip
_ROWS = 2**16
_START = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<UnstructuredGrid><Piece NumberOfPoints="{}" NumberOfCells="{}">
"""


def _array(
    name: str, kind: str, shape: tuple[int, ...], slices: Iterable[Array]
) -> Iterator[bytes]:
    dtype = np.dtype(kind.lower()).newbyteorder("<")
    width = f' NumberOfComponents="{shape[1]}"' if len(shape) > 1 else ""
    yield f'<DataArray Name="{escape(name)}" type="{kind}"{width} format="binary">'.encode()
    waiting = (dtype.itemsize * int(np.prod(shape))).to_bytes(8, "little")
    for rows in slices:
        waiting += np.asarray(rows, dtype).tobytes()
        cut = len(waiting) // 3 * 3
        yield b64encode(waiting[:cut])
        waiting = waiting[cut:]
    yield b64encode(waiting) + b"</DataArray>\n"


def _text(
    points: Any, kind: str, cells: Any, fields: Mapping[str, Array], entries: Any
) -> Iterator[bytes]:
    """With `entries`, one for each cell, the `fields` are on the cells and not on the points."""
    (count, width), spare = cells.shape, ((0, 0), (0, 3 - points.shape[1]))
    of_points, of_cells = (list(chunks(len(rows), 1, _ROWS)) for rows in (points, cells))
    yield _START.format(len(points), count).encode() + b"<Points>"
    yield from _array(
        "Points", "Float64", (len(points), 3), (np.pad(points[p], spare) for p in of_points)
    )
    yield b"</Points><Cells>"
    yield from _array("connectivity", "Int64", (count * width,), (cells[p] for p in of_cells))
    ends = (width * np.arange(p.start + 1, p.stop + 1) for p in of_cells)
    yield from _array("offsets", "Int64", (count,), ends)
    codes = (np.full(p.stop - p.start, _CODES[kind]) for p in of_cells)
    yield from _array("types", "UInt8", (count,), codes)
    section = "PointData" if entries is None else "CellData"
    yield f"</Cells><{section}>".encode()
    for name, values in fields.items():
        rows = of_points if entries is None else (entries[p] for p in of_cells)
        yield from _array(name, "Float64", values.shape, map(values.__getitem__, rows))
    yield f"</{section}></Piece></UnstructuredGrid></VTKFile>\n".encode()


def _write(
    path: Path, points: Any, kind: str, cells: Any, fields: Mapping[str, Array], entries: Any = None
) -> None:
    with storage.replacing(path) as temporary, open(temporary, "wb") as file:
        file.writelines(_text(points, kind, cells, fields, entries))


def write_fields(path: Path, nodes: Nodes, fields: Mapping[str, Array]) -> None:
    """Every nodal value is in the file: on points, or on cells for degree 0."""
    if nodes.basis.degree:
        _write(path, positions_of(nodes), *vtk_cells(nodes), fields)
    else:
        corners = Nodes(cells := nodes.cells, cells.connectivity, cells.reference_nodes)
        _write(path, cells.points, *vtk_cells(corners), fields, nodes.dofmap[:, 0])


def write_stored_fields(path: Path, group: Any, fields: Mapping[str, Array]) -> None:
    """The same, on a `group` of a mesh file."""
    kind = group.attrs["kind"].decode()
    _write(path, group["points"], kind, group["cells"], fields, group.get("entries"))


def write_points(path: Path, points: Array, values: Mapping[str, Array]) -> None:
    _write(path, points, "vertex", np.arange(len(points))[:, None], values)
