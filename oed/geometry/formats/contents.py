"""What a mesh file holds, and helpers that its readers share."""

import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError
from oed.geometry.cell_types import CORNERS, FAMILY, SIDES, dimension_of, kind_of
from oed.geometry.scene import Tag

_TAG_ARRAYS = ("gmsh:physical", "MaterialIDs", "physical_region", "name_to_read", "medit:ref")
_NOT_TAGS = re.compile(r"gmsh:geometrical|^vtk|bulk_|^cell_tags$", re.IGNORECASE)


@dataclass(eq=False)
class Block:
    """Cells of one type, with a row of `nodes` for each. `groups` lists the rows of each tag."""

    kind: str
    nodes: Array
    groups: dict[int, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def dimension(self) -> int:
        """0 for points, up to 3 for solids."""
        return dimension_of(self.kind)

    @property
    def corners(self) -> Array:
        """The nodes at the vertices."""
        return self.nodes[:, : CORNERS.get(self.kind)]


@dataclass(frozen=True)
class Snapshot:
    """A field at one time, which is read only if it is wanted.

    Attributes:
        on_cells: whether it has a row for each cell of all blocks in turn, or for each node.
        load: gives those rows. They are NaN, or left off at the end, where the file has no value.
        time: None if the file gives none.
        once_misread: tells whether the first release gave other values for it.
    """

    on_cells: bool
    load: Callable[[], Array]
    time: float | None = None
    once_misread: Callable[[], bool] = bool


@dataclass(eq=False)
class Contents:
    """A mesh file as it stands.

    Attributes:
        points: (nodes, 1 to 3).
        blocks: cells of any dimension, whose nodes are rows of `points` in VTK's order.
        fields: the snapshots of each field, by its name.
        names: those of the tags that have one.
        pieces: for each node, the partition that it belongs to, if there are several. Partitions
            repeat the nodes between them.
        node_sets: whether groups of points also stand for the boundary facets between them.
        once_misread: whether the first release gave other cells or tags for it.
    """

    points: Array
    blocks: list[Block]
    fields: dict[str, list[Snapshot]] = field(default_factory=dict)
    names: dict[Tag, str] = field(default_factory=dict)
    pieces: Array | None = None
    node_sets: bool = False
    once_misread: bool = False

    def add_field(self, name: str, snapshot: Snapshot) -> None:
        """Add one more snapshot of a field."""
        self.fields.setdefault(name, []).append(snapshot)

    def add_values(self, name: str, values: Array, on_cells: bool) -> None:
        """Add a field that has been read already."""
        self.add_field(name, Snapshot(on_cells, partial(np.asarray, values)))

    def tag_cells(self, number: int, name: str, cells: Array) -> None:
        """Make a group of the `cells`, which are counted through all blocks in turn."""
        for block, rows in self._rows_of(cells):
            block.groups[number] = np.append(block.groups.get(number, rows[:0]), rows)
            self._name(block.dimension, number, name)

    def tag_nodes(self, number: int, name: str, nodes: Array) -> None:
        """Make a group of points."""
        self.add_group(number, name, "vertex", np.reshape(nodes, (-1, 1)))

    def tag_sides(
        self, number: int, name: str, cells: Array, side: int, sides: Mapping[str, Any] = SIDES
    ) -> None:
        """Make a group of one side of the `cells`, counted from 0 as `sides` lists them."""
        for block, rows in self._rows_of(cells):
            if side < 0:
                raise ValueError("a side of a cell has no such number")
            corners = sides[FAMILY[block.kind]][side]
            kind = kind_of("polygon", len(corners))
            self.add_group(number, name, kind, block.nodes[rows][:, corners])

    def add_group(self, number: int, name: str, kind: str, nodes: Array) -> None:
        """Add a block that is all one group."""
        self.blocks.append(Block(kind, nodes, {number: np.arange(len(nodes))}))
        self._name(dimension_of(kind), number, name)

    def _name(self, dimension: int, number: int, name: str) -> None:
        if name:
            self.names[dimension, number] = name

    def _rows_of(self, cells: Array) -> list[tuple[Block, Array]]:
        ends = np.cumsum([0, *map(len, self.blocks)])
        if len(cells) and not 0 <= cells.min() <= cells.max() < ends[-1]:
            raise ValueError("a set refers to a cell that is not there")
        within = np.searchsorted(ends, cells, side="right") - 1
        return [(self.blocks[k], cells[within == k] - ends[k]) for k in np.unique(within)]


def unsupported(what: str, cure: str) -> Snapshot:
    """A field that is refused if it is wanted, but does no harm otherwise."""

    def refuse() -> Array:
        raise InputError(f"{what} is not supported; {cure}")

    return Snapshot(False, refuse)


def as_whole(values: Any) -> Array:
    """Numbers of nodes, cells or tags as integers."""
    values = np.asarray(values)
    if values.dtype.kind == "f" and not (np.abs(values) < 2**53).all():
        raise ValueError("a number of a node or a cell is out of range")
    whole = values.astype(np.int64)
    if values.dtype.kind == "f" and (whole != values).any():
        raise ValueError("a number of a node or a cell is not whole")
    return whole


class Numbering:
    """From the numbers that a file gives its nodes or cells to their places in it."""

    def __init__(self, labels: Array, what: str) -> None:
        self._order, self._what = np.argsort(labels, kind="stable"), what
        self._sorted = labels[self._order]

    def distinct(self) -> "Numbering":
        """The same, once it is sure that no number is used twice."""
        if len(twice := self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]):
            raise InputError(f"two {self._what}s have the number {twice[0]}; renumber the mesh")
        return self

    def __call__(self, labels: Array) -> Array:
        places = np.searchsorted(self._sorted, labels).clip(max=len(self._sorted) - 1)
        absent = labels[self._sorted[places] != labels] if len(self._sorted) else labels.ravel()
        if len(absent):
            raise InputError(
                f"it refers to {self._what} {absent[0]}, which is not there; export the mesh again"
            )
        return self._order[places]


def groups_by(tags: Array, skip_zero: bool = False) -> dict[int, Array]:
    """The rows that have each tag. Too many distinct ones are numbers, not groups."""
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    if len(distinct) > limits.TAGS:
        return {}
    found = zip(as_whole(distinct).tolist(), np.split(order, starts[1:]), strict=False)
    return {tag: rows for tag, rows in found if tag or not skip_zero}


def tag_array(data: Mapping[str, Array], count: int) -> str | None:
    """Tags come from an array with a well-known name, or else from the first of whole numbers."""
    usual = [name for name in (*_TAG_ARRAYS, "cell_tags") if name in data]
    whole = [
        name
        for name, values in data.items()
        if values.size == count and values.dtype.kind in "iu" and not _NOT_TAGS.search(name)
    ]
    return next(iter(usual or whole), None)


def groups_in(data: Mapping[str, Array], count: int) -> dict[int, Array]:
    """The rows that have each tag, from the arrays on `count` cells."""
    if (name := tag_array(data, count)) is None:
        return {}
    if data[name].size != count:
        raise ValueError(f"{name} does not have one value for each cell")
    return groups_by(data[name].ravel(), skip_zero=name == "gmsh:physical")


def may_be_tags(name: str, is_whole: bool) -> bool:
    """Whether `groups_in` could take an array on cells, so that it must be read."""
    return is_whole or name in (*_TAG_ARRAYS, "cell_tags")


def runs(numbers: Array, describe: Callable[[Array], tuple[int, Sequence[int]]]) -> Iterator[Array]:
    """Cut a list of records of varying length into tables of like records.

    Args:
        numbers: all records, one after another.
        describe: from the numbers that remain, gives the first record's length and the places in
            it that say which kind of record it is.
    """
    start = 0
    while start < len(numbers):
        width, places = describe(rest := numbers[start:])
        if not 0 < width <= len(rest):
            raise ValueError("its list of cells ends too soon")
        table = rest[: len(rest) // width * width].reshape(-1, width)
        count, kind = 1, table[0, list(places)]
        while count < len(table):
            other = (table[count : 4 * count][:, list(places)] != kind).any(axis=1)
            count += int(other.argmax()) if other.any() else len(other)
            if other.any():
                break
        yield table[:count]
        start += count * width


def joined(pieces: Sequence[Contents]) -> Contents:
    """The partitions of one mesh together."""
    if len(pieces) == 1:
        return pieces[0]
    sizes = [len(piece.points) for piece in pieces]
    blocks = []
    for piece, start in zip(pieces, np.cumsum([0, *sizes]), strict=False):
        for block in filter(len, piece.blocks):
            if block.nodes.min() < 0 or block.nodes.max() >= len(piece.points):
                raise ValueError("a cell refers to a node that is not there")
            blocks.append(Block(block.kind, block.nodes + start, block.groups))
    whole = Contents(np.vstack([piece.points for piece in pieces]), blocks, once_misread=True)
    whole.pieces = np.arange(len(pieces)).repeat(sizes)

    def load(snapshots: Sequence[Snapshot]) -> Array:
        parts = []
        for snapshot, piece in zip(snapshots, pieces, strict=True):
            count = sum(map(len, piece.blocks)) if snapshot.on_cells else len(piece.points)
            parts.append(np.reshape(snapshot.load(), (count, -1)))
        return np.vstack(parts)

    for name in pieces[0].fields:
        for each in zip(*(piece.fields.get(name, []) for piece in pieces), strict=False):
            whole.add_field(name, Snapshot(each[0].on_cells, partial(load, each), each[0].time))
    return whole


def through_meshio(read: Callable[[Path], Any], path: Path) -> Any:
    """A meshio mesh. meshio only prints a warning where it drops cells, so that is watched for."""
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            mesh = read(path)
    except Exception as error:
        if not re.search("cannot handle|Only VTK", str(error)):
            raise
        said.write(str(error))
    text = " ".join(said.getvalue().split())
    if "End-of-file" in text:
        raise ValueError("it has no end mark")
    if found := re.search(r"cannot handle[^.]*|\(not \w+\)|know Gmf\w+[PQ][234]", text):
        raise InputError(
            f"its cells are not supported in this format (meshio: {found[0]}); save the mesh as "
            "VTU or in Gmsh's format"
        )
    return mesh


def dataset(file: Any, name: str) -> Any:
    """An HDF5 dataset whose numbers are in `file` itself, so that a fingerprint covers them."""
    found = file[name]
    if found.file != file.file or found.is_virtual or found.external:
        raise InputError(
            f"{name} is a link to another file, which is not supported; copy the data in"
        )
    if found.dtype.kind not in "fiuS":
        raise ValueError(f"{name} does not hold numbers")
    return found


def values_of(array: Any) -> Array:
    """All of an HDF5 dataset or a NetCDF variable, if it fits in memory."""
    limits.must_fit("the mesh", 24.0 * np.prod(array.shape, dtype=float), "use a smaller one")
    return np.array(array[...] if array.shape else array[()])
