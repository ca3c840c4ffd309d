"""From a mesh as arrays on one rank, or in a large file, to a `Domain` on all ranks."""

from typing import Any

import basix.ufl
import numpy as np
from mpi4py import MPI

from oed.arrays import Array
from oed.errors import InputError, at
from oed.fem import compat
from oed.fem.collective import on_each
from oed.fem.domain import Domain
from oed.fem.entities import EntityFinder, boundary_facets, entity_nodes, own_cells
from oed.geometry import checking
from oed.geometry.cell_types import vtk_nodes
from oed.geometry.cells import Cells
from oed.geometry.large import LargeMesh
from oed.geometry.reading import read_cells
from oed.geometry.scene import Tag, TaggedCells, matching, row_numbers
from oed.geometry.topology import facet_numbers, local_facets, most_cells_at_a_facet
from oed.parallel import exchange_rows, scatter_rows
from oed.progress import log

_CHUNK = 2**20
Groups = dict[Tag, Array]


def distributed(comm: MPI.Comm, whole: TaggedCells | LargeMesh | None) -> Domain:
    """Spread over the ranks the mesh that the first one holds or describes. The rest pass None."""
    if isinstance(whole, LargeMesh) and comm.size == 1:
        whole = read_cells(whole.path, walls=whole.walls)
    if (large := comm.bcast(whole if isinstance(whole, LargeMesh) else None)) is not None:
        return Domain(*_from_slices(comm, large))
    assert not isinstance(whole, LargeMesh)
    mesh, groups = _from_arrays(comm, whole)
    names, plane = comm.bcast(whole and (whole.names, whole.plane))
    return Domain(mesh, groups, names, plane, incomplete=_incomplete(mesh, groups, whole))


def _create(comm: MPI.Comm, cells: Cells, links: int = 2) -> Any:
    """`cells` has this rank's share of the points and of the cells, in the whole mesh's numbers."""
    space = cells.points.shape[1]
    element = basix.ufl.element("Lagrange", cells.shape, cells.basis.degree, shape=(space,))
    nodes = cells.connectivity[:, matching(element.basix_element.points, cells.reference_nodes)]
    nodes, points = np.ascontiguousarray(nodes, np.int64), np.ascontiguousarray(cells.points)
    return compat.create_mesh(comm, nodes, element, points, links)


def _from_arrays(comm: MPI.Comm, whole: TaggedCells | None) -> tuple[Any, Groups]:
    """The DOLFINx mesh and this rank's members of each group. Only the first rank has `whole`."""
    header, cells = None, whole.cells if whole else None
    if whole is not None and cells is not None:
        counts = len(cells.points), len(cells), {t: len(m) for t, m in whole.groups.items()}
        header = cells.shape, cells.reference_nodes, most_cells_at_a_facet(cells), *counts
    shape, places, links, node_count, cell_count, sizes = comm.bcast(header)
    points = _dealt(comm, None if cells is None else cells.points, node_count)
    nodes = _dealt(comm, None if cells is None else cells.connectivity, cell_count)
    mesh = _create(comm, Cells(shape, points, nodes, places), links)
    finder, groups = EntityFinder(mesh), {}
    for tag, size in sizes.items():
        found = []
        for start in range(0, size + 1, _CHUNK):
            part = comm.bcast(whole.groups[tag][start : start + _CHUNK] if whole else None)
            found.append(finder.find(tag[0], part))
        groups[tag] = np.unique(np.concatenate(found)).astype(np.int32)
    return mesh, groups


def _incomplete(mesh: Any, groups: Groups, whole: TaggedCells | None) -> frozenset[Tag]:
    """The groups of which `whole`, on the first rank, has members that the mesh lacks."""
    parts = [tag for tag in groups if tag[0] < mesh.topology.dim]
    owned = [(groups[tag] < mesh.topology.index_map(tag[0]).size_local).sum() for tag in parts]
    found, lacking = mesh.comm.allreduce(np.array(owned, dtype=int)), []
    for tag, count in zip(parts, found, strict=True) if whole is not None else ():
        assert whole is not None
        if count < len(np.unique(np.sort(whole.groups[tag], axis=1), axis=0)):
            lacking.append(tag)
    return frozenset(mesh.comm.bcast(lacking))


def _dealt(comm: MPI.Comm, rows: Array | None, total: int) -> Array:
    start, end = (total * k // comm.size for k in (comm.rank, comm.rank + 1))
    return scatter_rows(comm, rows, end - start)


def _from_slices(comm: MPI.Comm, large: LargeMesh) -> tuple[Any, Groups]:
    """The mesh and the groups of a large file, of which each rank reads and checks a share."""

    def share() -> Cells:
        points, nodes = large.share(comm.rank, comm.size)
        if not (np.abs(points) < 1e40).all():
            raise InputError("a node's coordinates are NaN or infinite; export the mesh again")
        if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= large.node_count:
            raise InputError("a cell refers to a node that is not there; export the mesh again")
        if not np.diff(np.sort(nodes, axis=1)).all():
            raise InputError("collapsed cells are not supported in so large a mesh; split them")
        places = vtk_nodes(large.shape, large.degree)
        return Cells(large.shape, points[:, : large.dimension], nodes, places)

    def tags() -> Groups:
        finder, found = EntityFinder(mesh), dict[Tag, list[Array]]()
        for tag, vertices in large.tagged():
            found.setdefault(tag, []).append(finder.find(tag[0], vertices))
        return {
            tag: np.unique(np.concatenate(found[tag])).astype(np.int32) for tag in sorted(found)
        }

    with at(large.path):
        cells = on_each(comm, share)
        _refuse_repeats(comm, cells, large.node_count)
        mesh = _create(comm, cells)
        if warning := _checked(mesh, large.walls):
            log.warning(f"{large.path}: {warning}")
        return mesh, on_each(comm, tags)


def _refuse_repeats(comm: MPI.Comm, cells: Cells, node_count: int) -> None:
    """DOLFINx cannot partition a mesh in which over two cells share a facet."""
    local = local_facets(cells)
    facets = np.sort(cells.connectivity[:, local].reshape(-1, local.shape[1]), axis=1)
    facets = facets.astype(np.int32 if node_count < 2**31 else np.int64)
    homes = facets[:, 0] % comm.size
    met = np.concatenate(exchange_rows(comm, [facets[homes == k] for k in range(comm.size)]))
    if comm.allreduce(int(np.bincount(row_numbers(met)[0], minlength=1).max() > 2)):
        raise InputError(
            "some cells overlap or are listed twice; repair the mesh, or set mesh.join = true, "
            "so that the first rank reads it whole and drops the repeats"
        )


def _checked(mesh: Any, walls: bool) -> str | None:
    """The checks that a mesh gets when it is read whole, with any warning."""
    comm, own, top = mesh.comm, own_cells(mesh), mesh.topology.dim
    cells = Cells(own.shape, own.points, compat.geometry_dofmap(mesh), own.reference_nodes)
    on_each(comm, lambda: checking.check_shapes(own))
    on_each(comm, lambda: checking.check_folds(cells, facet_numbers(cells)))
    if walls:
        return None
    mesh.topology.create_entities(top - 1)
    facets = boundary_facets(mesh)
    links = mesh.topology.connectivity(top - 1, top)
    cell, vertices = links.array[links.offsets[facets]], entity_nodes(mesh, top - 1)[facets]
    sides = np.sort(cells.connectivity[cell[:, None, None], local_facets(cells)], axis=2)
    side = (sides == np.sort(vertices, axis=1)[:, None]).all(axis=2).argmax(axis=1)
    numbers = np.asarray(mesh.geometry.input_global_indices)
    outer = _nearby(comm, checking.OuterFacets.of(cells, cell, side), numbers, own)
    contact = checking.contacts(own, outer, numbers)
    warnings = comm.allgather(on_each(comm, lambda: checking.verdict(contact, outer)))
    return next(filter(None, warnings), None)


def _nearby(
    comm: MPI.Comm, outer: checking.OuterFacets, numbers: Array, own: Cells
) -> checking.OuterFacets:
    """The outer facets of all ranks that lie in the box around this rank's cells."""
    box = own.points.min(axis=0, initial=np.inf), own.points.max(axis=0, initial=-np.inf)
    centres, reach = outer.centres, outer.reach[:, None]
    within = [
        ((centres >= low - reach) & (centres <= high + reach)).all(axis=1)
        for low, high in comm.allgather(box)
    ]
    parts = (numbers[outer.vertices], outer.centres, outer.reach)
    return checking.OuterFacets(
        *(np.concatenate(exchange_rows(comm, [part[mask] for mask in within])) for part in parts)
    )
