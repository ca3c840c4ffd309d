"""The table `mesh`: its keys, its cells and its fingerprint."""

import math
from typing import Any

import numpy as np

from oed import limits
from oed.errors import InputError, at
from oed.geometry.formats import companions
from oed.geometry.reading import read_cells
from oed.geometry.scene import TaggedCells
from oed.study.read.checks import Check, choice, count, list_of, points, text
from oed.study.read.settings import Settings
from oed.study.read.tables import crs
from oed.tables.table import Table
from oed.tables.units import LENGTH_UNITS

KEYS: dict[str, Check] = {
    "file": text,
    "box": points,
    "cells": list_of(count()),
    "refine": count(0, 30),
    "crs": crs,
    "unit": choice(*LENGTH_UNITS),
}


def check(settings: Settings) -> None:
    """The rules that tie one key to another."""
    mesh = settings["mesh"]
    if settings.one_of("mesh", "file", "box") == "box":
        _check_box(mesh)
    elif "cells" in mesh:
        raise InputError("mesh.cells belongs to a box; drop it")


def _check_box(mesh: dict[str, Any]) -> None:
    box, cells = mesh["box"], mesh.get("cells", [])
    if len(box) != 2 or len(box[0]) != len(box[1]) or not 1 <= len(box[0]) <= 3:
        raise InputError("mesh.box must be two corners in 1D to 3D, such as [[0, 0], [1, 1]]")
    if not np.less(*box).all():
        raise InputError("mesh.box must be [low corner, high corner]; put the low one first")
    if len(cells) != len(box[0]):
        raise InputError(f"mesh.cells must be a list of {len(box[0])}, one number for each axis")


def read(settings: Settings) -> TaggedCells | None:
    """The mesh file's content, or None for a box. Refuses a mesh that is too large."""
    mesh, cells = settings["mesh"], None
    with at(settings.path), at("mesh"):
        if "file" in mesh:
            cells = read_cells(settings.file(mesh["file"]))
        limits.at_most("cells", size(settings, cells)[0], limits.CELLS, "lower cells or refine")
    return cells


def size(settings: Settings, cells: TaggedCells | None) -> tuple[int, int, int]:
    """The cells after refinement, about how many unknowns the state has, and the dimension."""
    mesh, degree = settings["mesh"], settings["model"].get("degree", 1)
    if cells is None:
        dimension, vertices = len(mesh["cells"]), math.prod(n + 1 for n in mesh["cells"])
        count = math.prod(mesh["cells"]) * math.factorial(dimension)
    else:
        count, dimension = len(cells.cells), cells.cells.reference_nodes.shape[1]
        vertices = len(cells.cells.points) // cells.cells.basis.degree**dimension
    growth = 2 ** (dimension * mesh.get("refine", 0))
    return count * growth, vertices * growth * degree**dimension, dimension


def mesh_inputs(settings: Settings) -> Any:
    """What the mesh depends on, for a fingerprint."""
    mesh = {"refine": 0, **settings["mesh"]}
    if "file" in mesh:
        with at("mesh.file"), at(path := settings.file(settings["mesh"]["file"])):
            mesh["file"] = companions(path)
    return mesh


def with_heights(found: Table, settings: Settings | None) -> Table:
    """A table whose column of elevations serves as z, if the mesh has a z."""
    if settings is None or "elevation" not in found or "z" in found.options.columns:
        return found
    mesh = settings["mesh"]
    dimension = len(mesh.get("cells", "xy"))
    if "file" in mesh:
        dimension = read_cells(settings.file(mesh["file"])).cells.points.shape[1]
    return found.adopting("z", found.columns["elevation"]) if dimension == 3 else found
