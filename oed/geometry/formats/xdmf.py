"""XDMF as DOLFINx, DOLFIN, meshio, OpenGeoSys and ParaView write it, with its data in HDF5."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, brief
from oed.geometry.cell_types import NODES, kind_of
from oed.geometry.formats.contents import (
    Block,
    Contents,
    Snapshot,
    as_whole,
    dataset,
    groups_in,
    joined,
    may_be_tags,
    runs,
    unsupported,
    values_of,
)
from oed.text import numbers_in

# Each type's code in a mixed topology, and its names.
_TYPES = {
    "vertex": (1, "polyvertex"),
    "line": (2, "polyline"),
    "polygon": (3, "polygon"),
    "triangle": (4, "triangle"),
    "quad": (5, "quadrilateral"),
    "tetra": (6, "tetrahedron"),
    "pyramid": (7, "pyramid"),
    "wedge": (8, "wedge"),
    "hexahedron": (9, "hexahedron"),
    "line3": (34, "edge_3"),
    "quad9": (35, "quadrilateral_9 quad_9"),
    "triangle6": (36, "triangle_6 tri_6"),
    "quad8": (37, "quadrilateral_8 quad_8"),
    "tetra10": (38, "tetrahedron_10 tet_10"),
    "pyramid13": (39, "pyramid_13"),
    "wedge15": (40, "wedge_15"),
    "wedge18": (41, "wedge_18"),
    "hexahedron20": (48, "hexahedron_20 hex_20"),
    "hexahedron27": (50, "hexahedron_27 hex_27"),
}
_BY_CODE = {code: kind for kind, (code, _) in _TYPES.items()}
_BY_NAME = {name: kind for kind, (_, names) in _TYPES.items() for name in names.split()}


@dataclass(frozen=True)
class Item:
    """A DataItem: numbers in the XML itself, or in a file of HDF5 beside it."""

    folder: Path
    element: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The dimensions that the XML states."""
        return tuple(int(size) for size in self.element.get("Dimensions").split())

    @property
    def is_whole(self) -> bool:
        """Whether the XML says that it holds integers."""
        return "Int" in self.element.get("DataType", self.element.get("NumberType", ""))

    @property
    def source(self) -> tuple[Path, str, str] | None:
        """Its HDF5 file, the name in it, and any selection that OpenGeoSys has appended."""
        if not self.element.get("Format", "XML").upper().startswith(("HDF", "H5")):
            return None
        address, _, selection = (self.element.text or "").strip().partition("|")
        name, _, inside = address.rpartition(":/" if ":/" in address else ":")
        return self.folder / name, inside, selection

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Its HDF5 dataset."""
        import h5py

        assert self.source is not None
        path, inside, _ = self.source
        if not path.is_file():
            raise InputError(f"its data file {brief(path.name)} is missing; keep the two together")
        with h5py.File(path, "r", locking=False) as file:
            yield dataset(file, inside)

    def read(self) -> Array:
        """All its numbers."""
        kind, form = self.element.get("ItemType", "Uniform"), self.element.get("Format", "XML")
        if kind != "Uniform" or (self.source is None and form != "XML"):
            what = f"the type {brief(kind)}" if kind != "Uniform" else f"the format {brief(form)}"
            raise InputError(f"a DataItem of {what} is not supported; write plain arrays to HDF5")
        if self.source is None:
            values = numbers_in(self.element.text or "")
            return (as_whole(values) if self.is_whole else values).reshape(self.shape)
        limits.must_fit("the mesh", 24.0 * np.prod(self.shape, dtype=float), "use a smaller one")
        with self.opened() as data:
            if not (selection := self.source[2]):
                return values_of(data).reshape(self.shape)
            lists = ([int(n) for n in part.split()] for part in selection.split(":")[:3])
            cuts = [slice(a, a + step * n, step) for a, step, n in zip(*lists, strict=True)]
            if np.prod([(cut.stop - cut.start) / cut.step for cut in cuts]) != np.prod(self.shape):
                raise ValueError("a selection does not fit its dimensions")
            return np.reshape(data[tuple(cuts)], self.shape)


class Document:
    """The XML of an XDMF file."""

    def __init__(self, path: Path) -> None:
        self.folder, self.root = path.parent, ElementTree.parse(path).getroot()

    def items(self, holder: Any) -> list[Item]:
        """The arrays in a Geometry, a Topology or an Attribute."""
        return [Item(self.folder, self._resolved(item)) for item in holder.findall("DataItem")]

    def _resolved(self, element: Any) -> Any:
        if (target := element.get("Reference")) is None:
            return element
        target = (element.text if target == "XML" else target).strip()
        if (found := self.root.find(re.sub("^/Xdmf", ".", target))) is None:
            raise ValueError(f"it refers to {target}, which is not there")
        return found

    def points(self, geometry: Any) -> Array:
        """The coordinates in a Geometry."""
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [item.read() for item in self.items(geometry)]
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([array.ravel() for array in arrays])
        if kind not in ("X", "XY", "XYZ"):
            raise InputError(f"the geometry {brief(kind)} is not supported; list the nodes as XYZ")
        return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))


def parts(path: Path) -> list[Path]:
    """The HDF5 files that hold its arrays."""
    items = [Item(path.parent, item) for item in Document(path).root.iter("DataItem")]
    return sorted({item.source[0] for item in items if item.source}, key=str)


def own_geometry(grid: Any) -> Any:
    """The Geometry of a grid, unless it only refers to that of another."""
    geometry = grid.find("Geometry")
    return None if geometry is None or geometry.get("Reference") else geometry


def own_topology(grid: Any) -> Any:
    """The Topology of a grid, unless it only refers to that of another."""
    topology = grid.find("Topology")
    return None if topology is None or topology.get("Reference") else topology


def kind_in(topology: Any) -> str:
    """The type of a topology's cells, or "mixed"."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name != "mixed" and name not in _BY_NAME:
        raise InputError(
            f"the topology {brief(name)} is not supported; write an unstructured mesh of first or "
            "second order"
        )
    return _BY_NAME.get(name, name)


def read(path: Path) -> Contents:
    """The mesh, with the tags and fields that other grids of the file put on it."""
    document = Document(path)
    for include in document.root.iterfind(".//{*}include[@href]"):
        if include.get("href"):
            raise InputError("XML included from another file is not supported; write one file")
    for grid in document.root.iter("Grid"):
        if grid.get("CollectionType") == "Spatial" or grid.get("GridType") == "Tree":
            pieces = [piece for piece in grid.findall("Grid") if own_geometry(piece) is not None]
            if len(pieces) > 1:
                return _partitioned(document, pieces)
    return _Mesh(document, list(grids_in(document.root))).contents


def _partitioned(document: Document, pieces: list[Any]) -> Contents:
    contents = joined([_Mesh(document, [(piece, None, False)]).contents for piece in pieces])
    if any(later for _, _, later in grids_in(document.root)):
        what = "a field on several pieces at several times"
        contents.fields = {name: [unsupported(what, "save one time")] for name in contents.fields}
    return contents


def grids_in(parent: Any, later: bool = False) -> Iterator[tuple[Any, float | None, bool]]:
    """Each grid, its time, and whether it comes after the first of a series in time."""
    series = parent.get("CollectionType") == "Temporal"
    for place, grid in enumerate(child for child in parent if child.tag in ("Domain", "Grid")):
        after, time = later or (series and place > 0), grid.find("Time[@Value]")
        yield (
            grid,
            float(time.get("Value")) if time is not None else place if series else None,
            after,
        )
        yield from grids_in(grid, after)


class _Mesh:
    """Gathers the contents of grids that share one geometry."""

    def __init__(self, document: Document, grids: list[tuple[Any, float | None, bool]]) -> None:
        self._document = document
        self._geometry = next(g for grid, _, _ in grids if (g := own_geometry(grid)) is not None)
        self.contents = Contents(document.points(self._geometry), [])
        firsts = [grid for grid, _, later in grids if not later]
        if not all(map(self._is_on_the_mesh, firsts)):
            raise InputError("it holds several meshes, which is not supported; save one of them")
        with_cells = [grid for grid in firsts if own_topology(grid) is not None]
        self._orders = {id(grid): self._add_cells(grid) for grid in with_cells}
        self._main = next(grid for grid in with_cells if own_geometry(grid) is not None)
        for grid, time, _ in grids:
            for attribute in grid.findall("Attribute"):
                self._add_field(grid, attribute, time)

    def _is_on_the_mesh(self, grid: Any) -> bool:
        own = own_geometry(grid)
        if own is None or own is self._geometry:
            return True
        return np.array_equal(self._document.points(own), self.contents.points)

    def _add_cells(self, grid: Any) -> tuple[int, Array]:
        """Gives the number of cells before this grid's, and the place in the grid of each."""
        topology, start = grid.find("Topology"), sum(map(len, self.contents.blocks))
        if topology.get("Order"):
            raise InputError("a Topology with an Order is not supported; use the usual order")
        shift = int(topology.get("BaseOffset", topology.get("Offset", 0)))
        kinds = list(_by_kind(topology, as_whole(self._document.items(topology)[0].read())))
        count, tags = sum(len(rows) for _, _, rows in kinds), {}
        for attribute in grid.iterfind("Attribute[@Center='Cell']"):
            name, item = attribute.attrib["Name"], self._document.items(attribute)[0]
            if may_be_tags(name, item.is_whole or item.source is not None):
                tags[name] = item.read().reshape(count, -1)
        for kind, nodes, rows in kinds:
            groups = groups_in({name: values[rows] for name, values in tags.items()}, len(rows))
            self.contents.blocks.append(Block(kind, nodes - shift, groups))
        return start, np.concatenate([np.zeros(0, int), *(rows for _, _, rows in kinds)])

    def _add_field(self, grid: Any, attribute: Any, time: float | None) -> None:
        name, centre = attribute.attrib["Name"], attribute.get("Center", "Node")
        if attribute.get("ItemType") == "FiniteElementFunction":
            degree, family = attribute.get("ElementDegree"), attribute.get("ElementFamily")
            if (family, degree) not in (("DG", "0"), ("CG", "1")):
                what = f"a checkpoint of {brief(family)} elements of degree {brief(degree)}"
                snapshot = unsupported(what, "write it with XDMFFile.write, or in CG 1 or DG 0")
            else:
                load = partial(self._checkpoint, grid, attribute, degree == "0")
                snapshot = Snapshot(degree == "0", load, time, partial(bool, True))
        elif centre in ("Node", "Cell"):
            load = partial(self._values, grid, attribute, centre == "Cell")
            snapshot = Snapshot(centre == "Cell", load, time)
        else:
            snapshot = unsupported(f"a field on {brief(centre)}", "put it on nodes or cells")
        self.contents.add_field(name, snapshot)

    def _cells_of(self, grid: Any) -> tuple[int, Array]:
        """Where the cells are that a grid's fields refer to."""
        if id(grid) in self._orders:
            return self._orders[id(grid)]
        own, main = (
            [item.read() for item in self._document.items(each.find("Topology"))]
            if own_topology(grid) is not None
            else []
            for each in (grid, self._main)
        )
        if not self._is_on_the_mesh(grid) or not all(map(np.array_equal, own, main)):
            raise InputError("a mesh that changes in time is not supported; save one time")
        return self._orders[id(self._main)]

    def _values(self, grid: Any, attribute: Any, on_cells: bool) -> Array:
        values, (start, order) = self._document.items(attribute)[0].read(), self._cells_of(grid)
        if not on_cells:
            return values.reshape(len(self.contents.points), -1)
        return _after(start, values.reshape(len(order), -1)[order])

    def _checkpoint(self, grid: Any, attribute: Any, on_cells: bool) -> Array:
        """DOLFIN lists the numbers of each cell's degrees of freedom, and then their values."""
        dofs, vector = (item.read().ravel() for item in self._document.items(attribute)[:2])
        start, order = self._cells_of(grid)
        values: Array = vector[as_whole(dofs)].reshape(len(order), -1)
        if on_cells:
            return _after(start, values[order])
        topology = (grid if id(grid) in self._orders else self._main).find("Topology")
        nodes = as_whole(self._document.items(topology)[0].read()).reshape(len(order), -1)
        values = values.reshape(len(order), -1, nodes.shape[1]).mT
        at_nodes = np.full((len(self.contents.points), values.shape[2]), np.nan)
        at_nodes[nodes] = values
        if not np.array_equal(at_nodes[nodes], values, equal_nan=True):
            raise InputError("this order of a checkpoint is not supported; use XDMFFile.write")
        return at_nodes


def _after(count: int, values: Array) -> Array:
    return np.vstack([np.full((count, values.shape[1]), np.nan), values])


def _by_kind(topology: Any, nodes: Array) -> Iterator[tuple[str, Array, Array]]:
    """For each type of cell: its name, its nodes, and the places of those cells in the list."""
    if (kind := kind_in(topology)) != "mixed":
        width = int(topology.get("NodesPerElement") or NODES.get(kind) or nodes.shape[1])
        width = nodes.shape[1] if nodes.ndim == 2 and nodes.shape[1] > 1 else width
        yield _checked(kind, width), nodes.reshape(-1, width), np.arange(nodes.size // width)
        return

    def describe(rest: Array) -> tuple[int, list[int]]:
        if rest[0] not in _BY_CODE:
            raise InputError(f"cells of XDMF's type {rest[0]} are not supported; use simpler ones")
        if rest[0] > 3:
            return 1 + NODES[_BY_CODE[rest[0]]], [0]
        return (2 + int(rest[1])) * int(rest[1] > 0), [0, 1]

    found: dict[tuple[str, int], list[tuple[Array, Array]]] = {}
    count = 0
    for rows in runs(nodes.ravel(), describe):
        cells = rows[:, 1 if rows[0, 0] > 3 else 2 :]
        key = _checked(_BY_CODE[rows[0, 0]], cells.shape[1]), cells.shape[1]
        found.setdefault(key, []).append((cells, np.arange(count, count := count + len(rows))))
    for (kind, _), each in found.items():
        yield kind, np.vstack([cells for cells, _ in each]), np.concatenate([at for _, at in each])


def _checked(kind: str, width: int) -> str:
    if kind == "polygon":
        return kind_of(kind, width)
    if width != NODES[kind]:
        raise InputError(f"a {kind} with {width} nodes is not supported; split it")
    return kind
