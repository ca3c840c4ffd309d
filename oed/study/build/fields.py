"""A coefficient that is a field in a file, as a function on the problem's mesh."""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import la

from oed.arrays import Array
from oed.errors import InputError, at
from oed.fem.collective import on_each
from oed.fem.domain import Domain
from oed.fem.entities import own_cells
from oed.fem.interpolation import field_space, function_of, lagrange
from oed.fem.points import bounding_box
from oed.geometry.cells import Cells
from oed.geometry.checking import place
from oed.geometry.reading import read_field
from oed.geometry.topology import has_coincident_nodes
from oed.parallel import from_first
from oed.study.read.fields import kind_of_field, raster_at, read_samples
from oed.study.read.settings import Settings


def field_from_file(settings: Settings, table: dict[str, Any], domain: Domain, world: Any) -> Any:
    """A field from another mesh, a raster or a table of points, as a DOLFINx function.

    Args:
        settings: the problem.
        table: the field's keys.
        domain: the problem's mesh.
        world: the ranks that make this call, of which those of `domain` are some or all.
    """
    mesh, how = domain.mesh, table.get("interpolate", "linear")
    with at(path := settings.file(table["file"])):
        kind = kind_of_field(path, table)
        if kind == "mesh":
            return _from_mesh(path, table, mesh, world)
        space = field_space(lagrange(mesh, int(how != "nearest")))
        points = space.coordinates
        if kind == "raster":
            return function_of(
                space, on_each(mesh.comm, lambda: raster_at(settings, table, points))
            )
        samples = from_first(world, lambda: read_samples(settings, table, mesh.geometry.dim))
        values = on_each(mesh.comm, lambda: samples.at(points, how))
        _check_near(samples.points, mesh)
        return function_of(space, values)


def _check_near(points: Array, mesh: Any) -> None:
    low, high = (end[: points.shape[1]] for end in bounding_box(mesh))
    gaps = np.linalg.norm(points - np.clip(points, low, high), axis=1)
    if gaps.min() > 3 * np.linalg.norm(high - low):
        raise InputError(
            f"its points are far from the mesh, the nearest being {place(points[gaps.argmin()])}; "
            "check their units and their coordinate system"
        )


def _from_mesh(path: Path, table: dict[str, Any], mesh: Any, world: Any) -> Any:
    """The file's own mesh need only cover this one."""
    name, time = table.get("name"), table.get("time")
    cells, values, on_cells = from_first(world, lambda: read_field(path, name, time))
    if cells.points.shape[1] != mesh.geometry.dim:
        raise InputError("its mesh is in other dimensions than the problem's; use one that fits")
    if values.shape[1] == 3:
        values = values[:, : mesh.geometry.dim]
    space = field_space(lagrange(mesh, 0 if on_cells else cells.basis.degree, values.shape[1]))
    points = space.coordinates[:: values.shape[1]]
    if not on_cells and has_coincident_nodes(cells):
        return function_of(space, _from_each_side(space.function_space, cells, values))
    own = on_each(mesh.comm, lambda: _values_at(cells, values, on_cells, points, points))
    return function_of(space, own.ravel())


def _values_at(cells: Cells, values: Array, on_cells: bool, points: Array, probes: Array) -> Array:
    """The field at each of `points`, in the cell that holds its probe."""
    if not len(points):
        return values[:0]
    found = cells.locate(probes)
    if (outside := found.distance > 0.25 * cells.radii[found.cell]).any():
        raise InputError(
            f"its mesh does not cover the problem's at {place(points[outside.argmax()])}; use one "
            "that does"
        )
    if on_cells:
        return values[found.cell]
    found = found if probes is points else cells.project(found.cell, points)
    weights = cells.basis.values(found.reference)
    return np.einsum("pk,pki->pi", weights, values[cells.connectivity[found.cell]])


def _from_each_side(function_space: Any, cells: Cells, values: Array) -> Array:
    """A field that may jump across a slit: each node takes it from within its own cells."""
    mesh, dofmap = function_space.mesh, function_space.dofmap
    own = own_cells(mesh)
    dofs = dofmap.list[: len(own)]
    points = function_space.tabulate_dof_coordinates()[dofs, : mesh.geometry.dim]
    probes = (points + 1e-3 * (own.centres[:, None] - points)).reshape(-1, mesh.geometry.dim)
    found = on_each(
        mesh.comm, lambda: _values_at(cells, values, False, points.reshape(probes.shape), probes)
    )
    total = la.vector(dofmap.index_map, values.shape[1] + 1)
    rows = total.array.reshape(-1, values.shape[1] + 1)
    np.add.at(rows, dofs.ravel(), np.column_stack([found, np.ones(len(found))]))
    total.scatter_reverse(la.InsertMode.add)
    rows = rows[: dofmap.index_map.size_local]
    return (rows[:, :-1] / rows[:, -1:]).ravel()
