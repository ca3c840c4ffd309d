"""From a mesh file to one checked mesh, or to one field on it, as plain arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, at, brief, suggest
from oed.geometry.cells import Cells
from oed.geometry.checking import check_contacts, check_shapes, place
from oed.geometry.cleaning import CleanMesh
from oed.geometry.formats import read_contents
from oed.geometry.formats.contents import Contents, Snapshot
from oed.geometry.large import LargeMesh, large_mesh
from oed.geometry.scene import TaggedCells
from oed.progress import log
from oed.text import damage_reported


def open_mesh(path: Path, join: bool = False, walls: bool = False) -> TaggedCells | LargeMesh:
    """The same as `read_cells`, but a large XDMF file is only described, to be read in slices."""
    return (None if join else large_mesh(path, walls)) or read_cells(path, join, walls)


def read_cells(path: Path, join: bool = False, walls: bool = False) -> TaggedCells:
    """Read a mesh with its tags, and check it.

    Args:
        path: a mesh in any of the formats of docs/file-formats.md.
        join: merge nodes that coincide.
        walls: cells that touch without being joined are meant to, and get no warning.
    """
    with at(path):
        mesh = CleanMesh(read_contents(path), join)
        if mesh.split:
            kinds = " and ".join(mesh.split)
            log.info(f"{path}: its {kinds} cells are split into {len(mesh.cells):,} simplices")
        if mesh.lost_curvature:
            log.warning(
                f"{path}: its curved cells became straight when they were split; to keep the "
                "curves, mesh with one type of cell that is no prism or pyramid"
            )
        check_shapes(mesh.cells)
        if warning := check_contacts(mesh.cells, walls):
            log.warning(f"{path}: {warning}")
        return TaggedCells(mesh.cells, *mesh.groups(), mesh.plane)


def read_field(
    path: Path, name: str | None, time: float | None = None
) -> tuple[Cells, Array, bool]:
    """Read a field on the nodes or the cells of a mesh file.

    Args:
        path: the file.
        name: the field. It may be None if there is only one.
        time: which of its snapshots to take. By default the first is taken, with a warning if
            there are others.

    Returns:
        The file's mesh, the values with a row for each node or cell, and whether it is cells.
    """
    with at(path):
        mesh = CleanMesh(contents := read_contents(path))
        check_shapes(mesh.cells)
        name = _field_name(contents, name)
        snapshot = _at_time(path, name, contents.fields[name], time)
        with damage_reported(path):
            given = np.asarray(snapshot.load(), dtype=float)
            given = given.reshape(len(given) if snapshot.on_cells else len(contents.points), -1)
        with np.errstate(invalid="ignore", over="ignore"):
            values = mesh.on_cells(given) if snapshot.on_cells else mesh.on_nodes(given)
        known = ((np.abs(values) < 1e30) & (values != -9999)).all(axis=1)
        if not known.all() or not values.size:
            where = (mesh.cells.centres if snapshot.on_cells else mesh.cells.points)[known.argmin()]
            raise InputError(
                f"the field {brief(name)} has no value, or NaN or a code such as -9999, at "
                f"{place(where)}; fill its gaps"
            )
    return mesh.cells, values, snapshot.on_cells


def _field_name(contents: Contents, name: str | None) -> str:
    if name is None and len(contents.fields) == 1:
        return next(iter(contents.fields))
    if name not in contents.fields:
        problem = f"there is no field named {brief(name)}" if name else "name its field"
        raise InputError(f"{problem}; {suggest(name or '', contents.fields)}")
    assert name is not None
    return name


def _at_time(path: Path, name: str, snapshots: Sequence[Snapshot], time: float | None) -> Snapshot:
    times = np.array([np.nan if each.time is None else each.time for each in snapshots])
    shown = ", ".join(f"{each:.10g}" for each in (times if len(times) < 6 else times[[0, 1, -1]]))
    if time is None:
        if len(np.unique(times)) > 1:
            log.warning(
                f"{path}: the field {brief(name)} has {len(times)} times, such as {shown}, and "
                f"the first is taken; choose one with the key time, as in time = {times[0]:.10g}"
            )
        return snapshots[0]
    gaps = np.abs(np.nan_to_num(times, nan=np.inf, posinf=np.inf) - time)
    if not gaps.min() <= 1e-6 * abs(time):
        cure = "drop the key time" if np.isnan(times).all() else f"it has times such as {shown}"
        raise InputError(f"the field {brief(name)} is not given at the time {time:g}; {cure}")
    return snapshots[int(gaps.argmin())]
