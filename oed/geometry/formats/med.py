"""Salome's MED, with its groups and its fields on nodes and cells."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, brief
from oed.geometry.cell_types import NODES
from oed.geometry.formats.contents import (
    Block,
    Contents,
    Snapshot,
    as_whole,
    dataset,
    groups_by,
    values_of,
)

_NAMES = """PO1 vertex SE2 line SE3 line3 TR3 triangle TR6 triangle6 TR7 triangle7 QU4 quad
QU8 quad8 QU9 quad9 TE4 tetra T10 tetra10 PY5 pyramid P13 pyramid13 PE6 wedge P15 wedge15
HE8 hexahedron H20 hexahedron20"""
_KINDS = dict(zip(_NAMES.split()[::2], _NAMES.split()[1::2], strict=True))


def read(path: Path) -> Contents:
    """The file's one mesh, with a tag for each group."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        name, mesh = _only(file["ENS_MAA"], "meshes")
        dimension = int(mesh.attrs["ESP"])
        mesh = mesh if "NOE" in mesh else _only(mesh, "states of the mesh")[1]
        if "COO" not in mesh["NOE"]:
            raise InputError("structured grids are not supported; export an unstructured mesh")
        points = _read(mesh, "NOE/COO").reshape(dimension, -1).T
        contents = Contents(points, [], node_sets=True)
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        tags: dict[str, int] = {}
        for code, cells in mesh["MAI"].items():
            if code not in _KINDS:
                raise InputError(f"cells of the type {brief(code)} are not supported; split them")
            nodes = as_whole(_read(cells, "NOD")).reshape(NODES[_KINDS[code]], -1).T - 1
            _add(contents, Block(_KINDS[code], nodes), cells, families.get("ELEME", {}), tags)
        counts = dict(zip(mesh["MAI"], map(len, contents.blocks), strict=True))
        vertices = Block("vertex", np.arange(len(points))[:, None])
        _add(contents, vertices, mesh["NOE"], families.get("NOEUD", {}), tags)
        for title, steps in file.get("CHA", {}).items():
            for step in steps.values():
                load = partial(_values, path, step.name, counts, len(points))
                time = float(step.attrs.get("PDT", 0))
                contents.add_field(title, Snapshot("NOE" not in step, load, time))
    return contents


def _only(group: Any, what: str) -> tuple[str, Any]:
    if len(group) > 1:
        raise InputError(f"it holds {len(group)} {what}, which is not supported; export one")
    return next(iter(group.items()))


def _read(group: Any, name: str) -> Array:
    return values_of(dataset(group, name))


def _add(
    contents: Contents, block: Block, stored: Any, families: Any, tags: dict[str, int]
) -> None:
    """Each entity has a family, and each family lists the groups that its entities are in."""
    contents.blocks.append(block)
    if "FAM" not in stored:
        return
    numbers = as_whole(_read(stored, "FAM")).reshape(len(block))
    if not len(families):
        block.groups = groups_by(numbers, skip_zero=True)
    for family in families.values():
        rows = np.flatnonzero(numbers == family.attrs["NUM"])
        names = family["GRO/NOM"][()].tobytes() if "GRO" in family and len(rows) else b""
        for start in range(0, len(names), 80):
            name = names[start : start + 80].split(b"\0")[0].decode(errors="replace").strip()
            tag = tags.setdefault(name, len(tags) + 1)
            block.groups[tag] = np.append(block.groups.get(tag, rows[:0]), rows)
            contents.names[block.dimension, tag] = name


def _values(path: Path, name: str, counts: dict[str, int], nodes: int) -> Array:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        step, found = file[name], {}
        sizes = {"NOE": nodes} if "NOE" in step else {f"MAI.{c}": n for c, n in counts.items()}
        for key in sizes.keys() & step.keys():
            whole = step[key].get("MED_NO_PROFILE_INTERNAL")
            if whole is not None and whole.attrs.get("NGA", 1) == 1:
                found[key] = _read(whole, "CO").reshape(-1, sizes[key]).T
    if not found:
        raise InputError(
            "a field at Gauss points or on a part of the mesh is not supported; put it on all "
            "nodes or cells"
        )
    width = next(iter(found.values())).shape[1]
    return np.vstack([found.get(key, np.full((n, width), np.nan)) for key, n in sizes.items()])
