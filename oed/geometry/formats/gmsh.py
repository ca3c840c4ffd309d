"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary.

meshio drops the numbers of nodes and cells, by which data refer to them, and all but one of an
entity's groups. So these files are read here.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError
from oed.geometry.cell_types import NODES
from oed.geometry.formats.contents import (
    Block,
    Contents,
    Numbering,
    Snapshot,
    as_whole,
    runs,
    unsupported,
)
from oed.text import numbers_in

_KINDS = """line triangle quad tetra hexahedron wedge pyramid line3 triangle6 quad9 tetra10
hexahedron27 wedge18 pyramid14 vertex quad8 hexahedron20 wedge15 pyramid13"""
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_VTK = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON[:20],
    "hexahedron27": _HEXAHEDRON,
}
# Cells as they are listed: their type, their numbers, their nodes' numbers, and their groups.
_Listed = tuple[str, Array, Array, dict[int, Array]]


class _Stream:
    """The numbers of a section. A type is "i" for an integer, "s" for a size or "d" for a real."""

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self._types, self._at = types, 0
        self._source = body if types else numbers_in(body)

    def table(self, count: int, *columns: tuple[str, int]) -> list[Array]:
        """`count` rows, each of so many numbers of one type, then so many of the next."""
        types = [self._types[kind] if self._types else "f8" for kind, _ in columns]
        row = np.dtype([(f"c{k}", types[k], (n,)) for k, (_, n) in enumerate(columns)])
        if not 0 <= int(count) * row.itemsize <= memoryview(self._source).nbytes - self._at:
            raise ValueError(f"it claims {count:,} nodes or cells, and holds fewer")
        rows = np.frombuffer(self._source, row, count, self._at)
        self._at += rows.nbytes
        parts = (rows[f"c{k}"] for k in range(len(columns)))
        return [
            p if kind == "d" else as_whole(p) for p, (kind, _) in zip(parts, columns, strict=True)
        ]

    def many(self, kind: str, count: int) -> Array:
        return self.table(count, (kind, 1))[0].ravel()

    def read(self, kinds: str) -> list[int]:
        return [int(self.many(kind, 1)[0]) for kind in kinds]

    def counted(self) -> Array:
        """A size, and then so many integers."""
        return self.many("i", *self.read("s"))

    def end(self) -> None:
        if bytes(memoryview(self._source).cast("B")[self._at :]).strip():
            raise ValueError("it holds more nodes or cells than it claims")


def read(path: Path) -> Contents:
    """The mesh with its physical groups, and its data on nodes and on cells."""
    sections: dict[str, list[bytes]] = {}
    for name, body in _sections(path.read_bytes()):
        sections.setdefault(name, []).append(body)
    if "ParametricNodes" in sections or len(sections.get("Nodes", ())) > 1:
        raise InputError(
            "$ParametricNodes and several $Nodes are not supported; save it in Gmsh's format 4.1"
        )
    for name in ("MeshFormat", "Nodes", "Elements"):
        if len(sections.get(name, ())) != 1:
            raise ValueError(f"it needs one section ${name}")
    version, types = _format(sections["MeshFormat"][0])
    labels, points, listed = (_version_2 if version < 4 else _version_4)(sections, version, types)
    nodes = Numbering(labels, "node").distinct()
    contents = Contents(points, [], once_misread="PartitionedEntities" in sections)
    for kind, _, rows, groups in listed:
        contents.blocks.append(Block(kind, nodes(rows[:, _TO_VTK.get(kind, slice(None))]), groups))
    names = b"".join(sections.get("PhysicalNames", []))
    for dimension, tag, title in re.findall(rb'(\d) +(\d{1,18}) +"(.*)"', names):
        contents.names[int(dimension), int(tag)] = title.decode(errors="replace")
    cells = np.concatenate([np.zeros(0, int), *(numbers for _, numbers, _, _ in listed)])
    _add_fields(contents, sections, types, labels, cells)
    return contents


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    if content.lstrip()[:1] == b"(" or content.startswith(b"$NOD"):
        raise InputError(
            "meshes of Ansys and of Gmsh's format 1 are not supported; save it in Gmsh's format 4.1"
        )
    start, opening = 0, re.compile(rb"\$(\w{1,40})[ \t]*\r?\n")
    while found := opening.search(content, start):
        end = content.find(b"$End" + found[1], found.end())
        if end < 0:
            raise ValueError(f"it lacks $End{found[1].decode()}")
        yield found[1].decode(), content[found.end() : end]
        start = end + 4


def _format(body: bytes) -> tuple[float, dict[str, str] | None]:
    """The version, and the types of a binary file's numbers."""
    line, _, rest = body.partition(b"\n")
    version, binary, size = map(float, line.split())
    if not 2 <= version < 3 and version not in (4, 4.1):
        raise InputError(f"Gmsh's format {version:g} is not supported; save it in format 4.1")
    order = "<" if rest.startswith(b"\x01") else ">"
    types = {"i": f"{order}i4", "s": f"{order}i{size:.0f}", "d": f"{order}f8"}
    return version, types if binary else None


def _kind(code: int) -> str:
    if not 1 <= code <= 19:
        raise InputError(
            f"Gmsh's cells of the type {code} are not supported; mesh with first or second order"
        )
    return _KINDS.split()[code - 1]


def _version_2(
    sections: dict[str, list[bytes]], version: float, types: dict[str, str] | None
) -> tuple[Array, Array, list[_Listed]]:
    count, _, body = sections["Nodes"][0].partition(b"\n")
    labels, points = (stream := _Stream(body, types)).table(int(count), ("i", 1), ("d", 3))
    stream.end()
    count, _, body = sections["Elements"][0].partition(b"\n")
    tables: dict[str, list[Array]] = {}
    for kind, tags, rows in _binary_cells(body, types["i"]) if types else _text_cells(body):
        physical = np.abs(rows[:, 1]) if tags else np.zeros(len(rows), int)
        rows = np.column_stack([rows[:, 0], physical, rows[:, 1 + tags :]])
        tables.setdefault(kind, []).append(rows)
    listed = []
    for kind, parts in tables.items():
        rows = as_whole(np.vstack(parts))
        groups = {int(tag): np.flatnonzero(rows[:, 1] == tag) for tag in _tags(rows[:, 1])}
        listed.append((kind, rows[:, 0], rows[:, 2:], groups))
    if sum(len(numbers) for _, numbers, _, _ in listed) != int(count):
        raise ValueError(f"it claims {int(count):,} cells, and holds another number")
    return labels.ravel(), points, listed


def _tags(physical: Array) -> Array:
    distinct = np.unique(physical[physical != 0])
    limits.at_most("physical groups", len(distinct), limits.TAGS, "merge some of them")
    return distinct


def _text_cells(body: bytes) -> Iterator[tuple[str, int, Array]]:
    """For each run of like cells: the type, the number of tags, and rows of number, tags, nodes."""

    def describe(rest: Array) -> tuple[int, list[int]]:
        return (3 + int(rest[2]) + NODES[_kind(rest[1])]) * int(rest[2] >= 0), [1, 2]

    for rows in runs(numbers_in(body, np.int64), describe):
        yield _kind(rows[0, 1]), int(rows[0, 2]), np.delete(rows, [1, 2], axis=1)


def _binary_cells(body: bytes, integer: str) -> Iterator[tuple[str, int, Array]]:
    def describe(rest: Array) -> tuple[int, list[int]]:
        width = 1 + int(rest[2]) + NODES[_kind(rest[0])]
        return (3 + int(rest[1]) * width) * int(rest[1:3].min() >= 0), [0, 1, 2]

    for rows in runs(np.frombuffer(body, integer, len(body) // 4), describe):
        kind, tags = _kind(rows[0, 0]), int(rows[0, 2])
        yield kind, tags, rows[:, 3:].reshape(-1, 1 + tags + NODES[kind])


def _version_4(
    sections: dict[str, list[bytes]], version: float, types: dict[str, str] | None
) -> tuple[Array, Array, list[_Listed]]:
    old = version == 4
    physical: dict[tuple[int, int], Array] = {}
    partitions: dict[tuple[int, int], Array] = {}
    for body in sections.get("Entities", []):
        _read_entities(_Stream(body, types), old, physical, None)
    wanted = 0
    for body in sections.get("PartitionedEntities", []):
        wanted, ghosts = (stream := _Stream(body, types)).read("ss")
        stream.many("i", 2 * ghosts)
        _read_entities(stream, old, physical, partitions)
    labels, points = _nodes(_Stream(sections["Nodes"][0], types), old)
    stream, listed, held = _Stream(sections["Elements"][0], types), [], set()
    for _ in range(stream.read("ss" if old else "ssss")[0]):
        *entity, code, count = stream.read("iiis")
        key, kind = (entity[old], entity[not old]), _kind(code)
        (rows,) = stream.table(count, ("i" if old else "s", 1 + NODES[kind]))
        groups = {abs(int(tag)): np.arange(count) for tag in physical.get(key, ())}
        listed.append((kind, rows[:, 0], rows[:, 1:], groups))
        held |= set(own.tolist()) if len(own := partitions.get(key, rows[:0])) == 1 else set()
    stream.end()
    if len(held) == 1 < wanted:
        raise InputError(
            f"it holds one of {wanted} partitions, which is not supported; save them in one file"
        )
    return labels, points, listed


def _read_entities(
    stream: _Stream,
    old: bool,
    physical: dict[tuple[int, int], Array],
    partitions: dict[tuple[int, int], Array] | None,
) -> None:
    for dimension, count in enumerate(stream.read("ssss")):
        for _ in range(count):
            key, parent = (dimension, *stream.read("i")), dimension
            if partitions is not None:
                parent = stream.read("ii")[0]
                partitions[key[0], key[1]] = stream.counted()
            stream.many("d", 6 if dimension or old else 3)
            tags = stream.counted()
            # The border between two partitions is no member of the groups that it cuts.
            physical[key[0], key[1]] = tags if parent == dimension else tags[:0]
            if dimension:
                stream.counted()


def _nodes(stream: _Stream, old: bool) -> tuple[Array, Array]:
    labels, points = [np.zeros(0, int)], [np.zeros((0, 3))]
    blocks, claimed, *_ = stream.read("ss" if old else "ssss")
    for _ in range(blocks):
        *entity, parametric, count = stream.read("iiis")
        width = 3 + entity[old] * bool(parametric)
        if old:
            numbers, places = stream.table(count, ("i", 1), ("d", width))
        else:
            numbers, (places,) = stream.many("s", count), stream.table(count, ("d", width))
        labels.append(numbers.ravel())
        points.append(places[:, :3])
    stream.end()
    if claimed != sum(map(len, labels)):
        raise ValueError(f"it claims {claimed:,} nodes, and holds another number")
    return np.concatenate(labels), np.vstack(points)


def _add_fields(
    contents: Contents,
    sections: dict[str, list[bytes]],
    types: dict[str, str] | None,
    nodes: Array,
    cells: Array,
) -> None:
    for section, labels in (("NodeData", nodes), ("ElementData", cells), ("ElementNodeData", None)):
        steps: dict[tuple[str, int, float], list[tuple[int, int, bytes]]] = {}
        for body in sections.get(section, []):
            name, time, (step, width, count), data = _data_header(body)
            steps.setdefault((name, step, time), []).append((width, count, data))
        for (name, _, time), parts in steps.items():
            if labels is None:
                cure = "save it on the nodes or on the cells"
                contents.add_field(name, unsupported("a field in $ElementNodeData", cure))
                continue
            load = partial(_data, parts, types, labels)
            misread = partial(_out_of_order, parts, types, labels)
            contents.add_field(name, Snapshot(labels is cells, load, time, misread))


def _data_header(body: bytes) -> tuple[str, float, list[int], bytes]:
    lists, start = [], 0

    def line() -> bytes:
        nonlocal start
        return body[start : (start := body.index(b"\n", start) + 1)]

    for _ in range(3):
        lists.append([line().strip() for _ in range(int(line()))])
    name = lists[0][0].strip(b'"').decode(errors="replace") if lists[0] else ""
    return name, float(lists[1][0]) if lists[1] else 0.0, list(map(int, lists[2][:3])), body[start:]


def _rows(part: tuple[int, int, bytes], types: dict[str, str] | None) -> list[Array]:
    width, count, data = part
    wide = types is not None and len(data) >= count * (8 + 8 * width)
    return _Stream(data, types).table(count, ("s" if wide else "i", 1), ("d", width))


def _data(
    parts: list[tuple[int, int, bytes]], types: dict[str, str] | None, labels: Array
) -> Array:
    numbers, given = (np.vstack(c) for c in zip(*(_rows(p, types) for p in parts), strict=True))
    values = np.full((len(labels), given.shape[1]), np.nan)
    values[Numbering(labels, "the node or cell")(numbers.ravel())] = given
    return values


def _out_of_order(
    parts: list[tuple[int, int, bytes]], types: dict[str, str] | None, labels: Array
) -> bool:
    return len(parts) > 1 or not np.array_equal(_rows(parts[0], types)[0].ravel(), labels)
