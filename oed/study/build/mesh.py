"""The table `mesh` as a distributed mesh, and the candidates that follow from a mesh."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI  # must load before DOLFINx

from oed import limits
from oed.arrays import EPSILON, Array
from oed.errors import InputError, at, whole
from oed.fem.distributing import distributed
from oed.fem.domain import Domain, box
from oed.fem.points import bounding_box, locate
from oed.fem.refining import refined
from oed.geometry.cells import Cells
from oed.geometry.reading import open_mesh
from oed.parallel import on_first
from oed.study.read.settings import Settings


def read_mesh(
    path: str | Path, comm: MPI.Comm, refine: int = 0, *, join: bool = False, walls: bool = False
) -> Domain:
    """Read a mesh file with its tags, check it, and spread it over the ranks.

    Args:
        path: a mesh in any of the formats of docs/file-formats.md.
        comm: the ranks, which all make this call.
        refine: rounds of uniform refinement, for straight-sided simplices.
        join: merge nodes that coincide, so that parts which only touch become one.
        walls: parts that touch without being joined are meant to, and get no warning.

    Returns:
        A `Domain`, whose `mesh` is the DOLFINx mesh and whose `dx`, `ds`, `dS` and `facets` take
        the names or numbers of tags.
    """
    cells = on_first(comm, lambda: open_mesh(Path(path), join, walls))
    make = partial(distributed, whole=cells)
    return refined(make, whole("refine", refine, 0), comm)


def build_domain(settings: Settings, cells: Any, comm: MPI.Comm) -> Domain:
    """The problem's mesh. `cells` is what `read.mesh.read` gave, on the first rank of `comm`."""
    table = settings["mesh"]
    make: Callable[..., Domain] = partial(distributed, whole=cells)
    if "box" in table:
        make = partial(box, corners=table["box"], cells=table["cells"])
    with at("mesh"):
        return refined(make, table.get("refine", 0), comm)


def holds(region: Cells | Callable[[Array], Array], points: Array) -> Array:
    """Which of `points`, (p, dimension), lie in a part of the mesh or meet a condition."""
    if not isinstance(region, Cells):
        return np.broadcast_to(region(points.T) != 0, len(points))
    if not len(region):
        return np.zeros(len(points), dtype=bool)
    found = region.locate(points)
    return found.distance <= 1e-6 * region.radii[found.cell] + 8 * np.spacing(np.abs(points).max())


def grid_points(mesh: Any, counts: Sequence[int], place: str = "sensors") -> Array:
    """The centres of a grid's cells that lie in the mesh, ordered by x, then y, then z.

    The grid spans the box around the mesh. On a flat surface or a straight line in space it lies
    in that plane or line, unless there is a count for each axis of the space.

    Args:
        mesh: a DOLFINx mesh.
        counts: the cells along each axis, or one number for all axes.
        place: the table of the problem file that has the key `grid`.
    """
    origin, edges = _frame(mesh, own_axes=len(counts) < mesh.geometry.dim)
    counts = list(counts) * len(edges) if len(counts) == 1 else list(counts)
    if len(counts) != len(edges):
        raise InputError(f"{place}.grid must be a list of {len(edges)}, one number for each axis")
    lengths = np.linalg.norm(edges, axis=1)
    counts = [
        n if long else 1 for n, long in zip(counts, lengths > _flat(origin, edges), strict=True)
    ]
    limits.at_most(f"{place}.grid", math.prod(counts), limits.CANDIDATES, "use fewer")
    fractions = (np.indices(counts).reshape(len(counts), -1).T + 0.5) / counts
    points = origin + fractions @ edges
    points = points[locate(mesh, points)[2] == 0]
    if not len(points):
        raise InputError(f"no point of {place}.grid is in the mesh; refine it, or use nodes = true")
    return points


def _flat(origin: Array, edges: Array) -> float:
    """The thickness that is only rounding."""
    return float(1e-10 * np.abs(edges).max() + 8 * EPSILON * np.abs(origin).max())


def _frame(mesh: Any, own_axes: bool) -> tuple[Array, Array]:
    """A corner and the edges of the box around the mesh: in its own plane if it may have one."""
    low, high = bounding_box(mesh)
    if mesh.topology.dim == len(low) or not own_axes:
        return low, np.diag(high - low)
    offsets = mesh.geometry.x[:, : len(low)] - low
    count, total = mesh.comm.allreduce(len(offsets)), mesh.comm.allreduce(offsets.sum(axis=0))
    centred = offsets - total / count
    spreads, directions = np.linalg.eigh(mesh.comm.allreduce(centred.T @ centred))
    spanned = directions[:, spreads > 1e-10 * spreads[-1]]
    if spanned.shape[1] == len(low):
        return low, np.diag(high - low)
    axes = _level_axes(spanned)
    along = centred @ axes.T
    first = np.min(mesh.comm.allgather(along.min(axis=0, initial=np.inf)), axis=0)
    last = np.max(mesh.comm.allgather(along.max(axis=0, initial=-np.inf)), axis=0)
    return low + total / count + first @ axes, (last - first)[:, None] * axes


def _level_axes(spanned: Array) -> Array:
    """Unit axes of a line or a plane, as rows. Of an inclined plane, one is level."""
    axes = spanned.T
    if len(axes) == 2:
        normal = np.cross(*axes)
        level = np.cross([0.0, 0.0, 1.0], normal)
        level = level / np.linalg.norm(level) if np.linalg.norm(level) > 1e-9 else np.eye(3)[0]
        axes = np.array([level, np.cross(normal, level)])
    leading = (np.abs(axes) > 1e-9).argmax(axis=1)
    axes = axes * np.sign(axes[np.arange(len(axes)), leading])[:, None]
    return axes[np.argsort(leading, kind="stable")]
