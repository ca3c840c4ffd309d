"""Abaqus input files, flat or with parts and instances, with their sets and surfaces."""

import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.geometry.cell_types import SIDES, kind_of
from oed.geometry.formats.contents import Block, Contents, Numbering
from oed.text import numbers_in, read_text

_SOLID = re.compile(r"(?:[A-Z]{0,2}C3D|COH3D|Q3D|SC)(\d+)")
_PLANE = re.compile(r"(?:CP[ES]G?|[A-Z]{0,2}CG?AX|[A-Z]{0,2}C2D|COH2D|[MR]3D|SFM3D|STRI|D?S)(\d)")
_LINE = re.compile(r"(?:T|RB)[23]D\d|R2D\d|B[23]\d|[A-Z]{0,2}C1D|PIPE|FRAME|SAX")
_NO_CELL = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
_ORDER = {"tetrahedron": [3, 0, 1, 2], "pyramid": [4, 0, 1, 2, 3], "prism": [3, 4, 0, 1, 2]}
_ORDER |= {"hexahedron": [4, 5, 0, 1, 2, 3]}
_SIDES = SIDES | {shape: [SIDES[shape][k] for k in order] for shape, order in _ORDER.items()}
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
_INCLUDES = 100
_Set = list[tuple[str, Array]]  # parts of a set: the name of an instance, and numbers in it


@dataclass(frozen=True)
class _Keyword:
    name: str
    options: dict[str, str]
    data: str
    place: str

    @property
    def rows(self) -> list[list[str]]:
        lines = (line.replace('"', "").split(",") for line in self.data.splitlines())
        return [cells for line in lines if (cells := [c.strip() for c in line if c.strip()])]


@dataclass
class _Part:
    """Nodes, elements and sets in one numbering. The model itself is the part without a name."""

    nodes: list[Array] = field(default_factory=list)
    elements: list[tuple[str, Array]] = field(default_factory=list)
    sets: dict[tuple[str, str], _Set] = field(default_factory=dict)
    surfaces: list[tuple[str, str, _Set]] = field(default_factory=list)


def _text(path: Path, read: list[Path]) -> str:
    """The file's text without comments, with that of the files that it includes."""

    def included(found: re.Match[str]) -> str:
        name = found[2].strip().strip('"').replace("\\", "/")
        with at(name):
            text = _text(read[0].parent / name, read)
        return text if found[1].lower().startswith("*include") else f"{found[1]}{found[3]}\n{text}"

    if path in read or len(read) > _INCLUDES:
        raise InputError("it is included twice, or among too many files; write one flat file")
    read.append(path)
    text = re.sub(r"(?m)^\*\*.*\n?", "", read_text(path, limits.MESH_BYTES))
    pattern = r"(?im)^(\*(?:include|node|element)\b[^\n]{0,200}?),\s*input\s*=([^,\n]+)(.*)$"
    return re.sub(pattern, included, text)


def parts(path: Path) -> list[Path]:
    """The files that it includes."""
    _text(path, read := list[Path]())
    return read[1:]


def _keywords(text: str) -> Iterator[_Keyword]:
    for section in re.split(r"(?m)^\*", text)[1:]:
        line, _, data = section.partition("\n")
        while line.rstrip().endswith(",") and "=" in data.partition("\n")[0]:
            more, _, data = data.partition("\n")
            line += more
        name, *options = line.split(",")
        pairs = (option.partition("=") for option in options)
        keys = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        yield _Keyword(" ".join(name.lower().split()), keys, data, brief(f"*{line.strip()}"))


def read(path: Path) -> Contents:
    """The assembled mesh, with a tag for each element set, node set and surface."""
    model = part = _Part()
    library, instances, spellings = dict[str, _Part](), {"": model}, dict[str, str]()
    for keyword in _keywords(_text(path, [])):
        options = keyword.options
        for value in options.values():
            spellings.setdefault(value.lower(), value)
        with at(keyword.place):
            if keyword.name == "part":
                part = library[options["name"].lower()] = _Part()
            elif keyword.name == "instance":
                limits.at_most("instances", len(instances), limits.TAGS, "merge them")
                part = deepcopy(library[options["part"].lower()])
                instances[options["name"].lower()], placement = part, keyword.rows
            elif keyword.name == "end instance":
                part.nodes = [_placed(nodes, placement) for nodes in part.nodes]
            else:
                _add(part, keyword, instances)
            part = model if keyword.name in ("end part", "end instance") else part
    return _Assembly(
        instances if len(instances) > 1 or model.nodes else library, spellings
    ).contents


def _add(part: _Part, keyword: _Keyword, instances: dict[str, _Part]) -> None:
    name, options = keyword.name, keyword.options
    moved = (name == "system" and keyword.rows) or options.get("system", "R").upper() != "R"
    if name in _GENERATORS or (moved and name in ("system", "node")):
        raise InputError("this keyword is not supported; write out the nodes and elements")
    if name == "surface":
        _add_surface(part, keyword, instances)
    kind = "nset" if name in ("node", "nset") else "elset"
    if name in ("nset", "elset"):
        members = _members(part, name, keyword, instances)
    elif name == "node" and keyword.data.strip():
        part.nodes.append(_nodes(keyword))
        members = [("", part.nodes[-1][:, 0].astype(np.int64))]
    elif name == "element" and keyword.data.strip():
        part.elements.append(_elements(options["type"].upper(), keyword))
        members = [("", part.elements[-1][1][:, 0])]
    else:
        return
    if kind in options:
        own = part.sets.setdefault((kind, options[kind].lower()), [])
        own += members
        limits.at_most("parts of a set", len(own), limits.CANDIDATES, "list its members")


def _nodes(keyword: _Keyword) -> Array:
    """Rows of a number and three coordinates. Those left out are zero."""
    lines = keyword.data.lower().replace("d", "e").splitlines()
    rows = ([*line.split(","), "", "", ""][:4] for line in lines if line.strip())
    return np.array([[float(cell.strip() or 0) for cell in row] for row in rows])


def _add_surface(part: _Part, keyword: _Keyword, instances: dict[str, _Part]) -> None:
    kind = {"node": "nset", "element": "elset"}.get(keyword.options.get("type", "element").lower())
    if kind is None:  # an analytical surface is no part of the mesh
        return
    for row in keyword.rows:
        if kind == "elset" and len(row) < 2:
            raise InputError("a surface that names no faces is not supported; list them")
        side = "nset" if kind == "nset" else row[1].upper()
        members = _named(part, kind, row[0], "", instances)
        part.surfaces.append((keyword.options["name"].lower(), side, members))


def _elements(written: str, keyword: _Keyword) -> tuple[str, Array]:
    """The type of cell, or "" for one that is no part of a mesh, and rows of number and nodes."""
    numbers = numbers_in(keyword.data.replace(",", " "), np.int64)
    if found := _SOLID.match(written):
        count = int(found[1])
        kind = kind_of(_SOLIDS.get(count, "hexahedron"), count)
        if count == 27:
            raise InputError("elements with 27 nodes are not supported in this format; use C3D20")
    elif _LINE.match(written) or _NO_CELL.match(written):
        count = len(keyword.data.strip().partition("\n")[0].replace(",", " ").split()) - 1
        kind = kind_of("interval", count) if _LINE.match(written) else ""
    elif found := _PLANE.match(written):
        count = int(found[1])
        kind = kind_of("triangle" if count in (3, 6) else "quadrilateral", count)
    else:
        raise InputError("this type of element is not supported; use solids, shells or trusses")
    return kind, numbers.reshape(-1, 1 + count)


def _members(part: _Part, kind: str, keyword: _Keyword, instances: dict[str, _Part]) -> _Set:
    instance = keyword.options.get("instance", "").lower()
    if kind == "nset" and "elset" in keyword.options:
        raise InputError("a node set made from an element set is not supported; list its nodes")
    if "generate" in keyword.options:
        ranges = [range(int(r[0]), int(r[1]) + 1, int(r[2]) if r[2:] else 1) for r in keyword.rows]
        held = [*(len(n) for p in (part, *instances.values()) for n in p.nodes)]
        held += [len(cells) for p in (part, *instances.values()) for _, cells in p.elements]
        limits.at_most("members", sum(map(len, ranges)), 10 * sum(held), "list those that exist")
        return [(instance, np.arange(r.start, r.stop, r.step)) for r in ranges]
    words = [word for row in keyword.rows for word in row]
    members: _Set = [(instance, np.array([int(word) for word in words if word.isdigit()], int))]
    for word in words:
        members += [] if word.isdigit() else _named(part, kind, word, instance, instances)
    return members


def _named(part: _Part, kind: str, word: str, instance: str, instances: dict[str, _Part]) -> _Set:
    """The members that a number, a set's name, or either after an instance's name stands for."""
    word = word.lower()
    if not instance and (kind, word) in part.sets:
        return list(part.sets[kind, word])
    if not instance and "." in word:
        instance, _, word = word.rpartition(".")
    if word.isdigit():
        return [(instance, np.array([int(word)]))]
    if (found := instances.get(instance, part).sets.get((kind, word))) is None:
        raise InputError(f"there is no set {brief(word)}; define it before it is used")
    return [(own or instance, labels) for own, labels in found]


def _placed(nodes: Array, placement: list[list[str]]) -> Array:
    """An instance is moved by its first line, and then turned about the axis in its second."""
    from scipy.spatial.transform import Rotation

    points = nodes[:, 1:]
    for row in (np.array(row, dtype=float) for row in placement):
        if len(row) < 7:
            points = points + np.pad(row, (0, 3 - len(row)))
        elif row[6]:
            axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
            points = Rotation.from_rotvec(row[6] * axis, degrees=True).apply(points - row[:3])
            points = points + row[:3]
    return np.column_stack([nodes[:, 0], points])


class _Assembly:
    """The instances in one mesh, with a tag for each name of a set or a surface."""

    def __init__(self, instances: dict[str, _Part], spellings: dict[str, str]) -> None:
        self.contents = Contents(np.zeros((0, 3)), [], node_sets=True)
        # For the nodes and the elements of each instance: their numbers, and where they start.
        self._labels: dict[tuple[str, str], tuple[Array, int]] = {}
        for name, part in instances.items():
            self._add_cells(name, part)
        tags: dict[str, int] = {}
        for owner, part in instances.items():
            sets = [(name, kind, members) for (kind, name), members in part.sets.items()]
            for name, what, members in (*sets, *part.surfaces):
                if not name.startswith("_"):  # Abaqus/CAE's own sets
                    number = tags.setdefault(name, len(tags) + 1)
                    limits.at_most("sets", number, limits.TAGS, "remove those that are not needed")
                    self._add_tag(number, spellings[name], what, owner, members)

    def _add_cells(self, name: str, part: _Part) -> None:
        contents, nodes = self.contents, np.vstack([np.zeros((0, 4)), *part.nodes])
        labels, start = nodes[:, 0].astype(np.int64), len(contents.points)
        elements = [(kind, cells) for kind, cells in part.elements if kind]
        numbers = np.concatenate([np.zeros(0, int), *(cells[:, 0] for _, cells in elements)])
        self._labels["nset", name] = labels, start
        self._labels["elset", name] = numbers, sum(map(len, contents.blocks))
        numbering = Numbering(labels, "node").distinct()
        contents.points = np.vstack([contents.points, nodes[:, 1:]])
        for kind, cells in elements:
            rows = numbering(cells[:, 1:]) + start
            rows = _ends_first(rows, contents.points) if kind == "line3" else rows
            contents.blocks.append(Block(kind, rows))

    def _add_tag(self, number: int, name: str, what: str, owner: str, members: _Set) -> None:
        """`what` is "nset", "elset" or a face such as "S2". A set may name what does not exist."""
        found = [np.zeros(0, int)]
        for instance in dict(members):
            known, start = self._labels["nset" if what == "nset" else "elset", instance or owner]
            wanted = np.concatenate([labels for own, labels in members if own == instance])
            found.append(start + np.flatnonzero(np.isin(known, wanted)))
        places = np.concatenate(found)
        if what == "nset":
            self.contents.tag_nodes(number, name, places)
        elif side := re.fullmatch(r"[SE](\d)", what):
            self.contents.tag_sides(number, name, places, int(side[1]) - 1, _SIDES)
        else:
            self.contents.tag_cells(number, name, places)


def _ends_first(nodes: Array, points: Array) -> Array:
    """Abaqus puts a line's middle node second, and meshio puts it last."""
    first, second, third = points[nodes.T]
    middle_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(middle_second[:, None], nodes[:, [0, 2, 1]], nodes)
