"""The table `mesh`: its keys, its cells and its fingerprint."""

import math
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import numpy as np

from oed import limits
from oed.errors import InputError, at
from oed.geometry.cleaning import CleanMesh
from oed.geometry.formats import companions, read_contents
from oed.geometry.large import LargeMesh, large_mesh
from oed.geometry.outline import mesh_outline
from oed.geometry.reading import open_mesh
from oed.geometry.released import mesh_was_misread
from oed.geometry.scene import TaggedCells
from oed.geometry.triangulation import mesher_version
from oed.progress import log
from oed.study.read import outline, tables
from oed.study.read.checks import Check, choice, count, flag, list_of, points, text
from oed.study.read.settings import Settings
from oed.tables.table import Table
from oed.tables.units import LENGTH_UNITS

KEYS: dict[str, Check] = {
    "file": text,
    "join": flag,
    "walls": flag,
    "box": points,
    "cells": list_of(count()),
    **outline.KEYS,
    "refine": count(0, 30),
    "crs": tables.crs,
    "unit": choice(*LENGTH_UNITS),
}
_OWN_KEYS = {"file": {"join", "walls"}, "box": {"cells"}, "outline": set(outline.KEYS)}
_NAMES = {"file": "a mesh file", "box": "a box", "outline": "an outline"}


def check(settings: Settings) -> None:
    """The rules that tie one key to another."""
    mesh, source = settings["mesh"], settings.one_of("mesh", *_OWN_KEYS)
    for other, keys in _OWN_KEYS.items():
        for key in sorted(keys & mesh.keys()) if other != source else ():
            raise InputError(f"mesh.{key} belongs to {_NAMES[other]}; drop it")
    if source == "box":
        _check_box(mesh)
    if source == "outline" and "size" not in mesh:
        raise InputError("mesh.size is missing; give the length of a cell's side")
    if mesh.get("join") and mesh.get("walls"):
        raise InputError("mesh.join would close the walls that mesh.walls means; keep one")
    frame = tables.frame_of(settings)
    if frame.unit and frame.metres and not math.isclose(frame.unit, frame.metres, rel_tol=1e-5):
        raise InputError("mesh.unit is not the unit of mesh.crs; drop it")


def _check_box(mesh: dict[str, Any]) -> None:
    box, cells = mesh["box"], mesh.get("cells", [])
    if len(box) != 2 or len(box[0]) != len(box[1]) or not 1 <= len(box[0]) <= 3:
        raise InputError("mesh.box must be two corners in 1D to 3D, such as [[0, 0], [1, 1]]")
    if not np.less(*box).all():
        raise InputError("mesh.box must be [low corner, high corner]; put the low one first")
    if len(cells) != len(box[0]):
        raise InputError(f"mesh.cells must be a list of {len(box[0])}, one number for each axis")


def read(settings: Settings) -> TaggedCells | LargeMesh | None:
    """The mesh before refinement, or None for a box. Refuses a mesh that is too large.

    A large XDMF file is only described, so that each rank can later read its own share.
    """
    mesh, cells = settings["mesh"], None
    with at(settings.path), at("mesh"):
        if "file" in mesh:
            cells = open_mesh(settings.file(mesh["file"]), **settings.pick("mesh", "join", "walls"))
        elif "outline" in mesh:
            drawing, finer = outline.read_outline(settings)
            with at("outline"):
                cells = mesh_outline(drawing, mesh["size"], finer)
            tags = ", ".join(list(cells.names.values())[:20])
            log.info(f"the outline has {len(cells.cells):,} triangles, and the tags {tags}")
        limits.at_most("cells", size(settings, cells)[0], limits.CELLS, "lower cells or refine")
    return cells


def size(settings: Settings, cells: TaggedCells | LargeMesh | None) -> tuple[int, int, int]:
    """The cells after refinement, about how many unknowns the state has, and the dimension."""
    mesh, degree = settings["mesh"], settings["model"].get("degree", 1)
    if cells is None:
        dimension, vertices = len(mesh["cells"]), math.prod(n + 1 for n in mesh["cells"])
        count = math.prod(mesh["cells"]) * math.factorial(dimension)
    elif isinstance(cells, LargeMesh):
        count, dimension = cells.cell_count, cells.dimension
        vertices = cells.node_count // cells.degree**dimension
    else:
        count, dimension = len(cells.cells), cells.cells.reference_nodes.shape[1]
        vertices = len(cells.cells.points) // cells.cells.basis.degree**dimension
    growth = 2 ** (dimension * mesh.get("refine", 0))
    return count * growth, vertices * growth * degree**dimension, dimension


def mesh_inputs(settings: Settings) -> Any:
    """What the mesh depends on, for a fingerprint.

    It is what the first release had, except for the files that that release misread.
    """
    given = settings["mesh"]
    mesh = {"refine": 0, **settings.pick("mesh", "box", "cells", "size", "refine")}
    if given.get("join"):
        mesh["join"] = True
    if "outline" in given:
        with at("mesh"):
            drawing, finer = outline.read_outline(settings)
        mesh["outline"] = [astuple(drawing), list(map(astuple, finer)), mesher_version()]
    if "file" in given:
        with at("mesh.file"), at(path := settings.file(given["file"])):
            mesh["file"] = companions(path)
            if _was_misread(settings):
                mesh["read whole"] = True
    return mesh


@lru_cache(maxsize=1)
def _was_misread(settings: Settings) -> bool:
    path, has_grid = settings.file(settings["mesh"]["file"]), "grid" in settings["sensors"]
    return not large_mesh(path) and mesh_was_misread(path, repr(settings.tables), has_grid)


def with_heights(found: Table, settings: Settings | None) -> Table:
    """A table whose column of elevations serves as z, if the mesh has a z."""
    if settings is None or "elevation" not in found or "z" in found.options.columns:
        return found
    dimension = len(settings["mesh"].get("cells", "xy"))
    if "file" in settings["mesh"]:
        with at(path := settings.file(settings["mesh"]["file"])):
            if large := large_mesh(path):
                dimension = large.dimension
            else:
                dimension = CleanMesh(read_contents(path)).cells.points.shape[1]
    return found.adopting("z", found.columns["elevation"]) if dimension == 3 else found
