"""A distributed mesh with its tagged parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from oed.arrays import Array
from oed.errors import InputError, brief, suggest
from oed.fem.entities import (
    boundary_facets,
    entity_cells,
    own_cells,
    vertex_nodes,
)
from oed.fem.sides import InnerFacets
from oed.geometry.cells import Cells
from oed.geometry.scene import Tag
from oed.parallel import gather_rows
from oed.progress import log

Label = str | int
WHOLE_BOUNDARY = "whole boundary"


@dataclass(frozen=True, eq=False)
class Domain:
    """A distributed mesh, and its tagged groups of cells, facets, edges and points.

    A group is known by its name or its number. All ranks must call the methods together.

    Attributes:
        mesh: the DOLFINx mesh.
        groups: by (dimension, number), this rank's entities in each group, ghosts included.
        names: the names of the groups that have one.
        plane: the last coordinates of the file, which were dropped as all nodes share them.
        coarse: for a refined mesh on one rank, the unrefined mesh and its cell around each cell.
        incomplete: the groups of which the file has members that belong to no cell.
    """

    mesh: Any
    groups: dict[Tag, Array] = field(default_factory=dict)
    names: dict[Tag, str] = field(default_factory=dict)
    plane: tuple[float, ...] = ()
    coarse: tuple[Any, Array] | None = None
    incomplete: frozenset[Tag] = frozenset()

    def dx(self, *tags: Label) -> ufl.Measure:
        """The measure of the cells that have any of `tags`, or of all cells."""
        return self._measure("dx", self.mesh.topology.dim, tags)

    def ds(self, *tags: Label) -> ufl.Measure:
        """The measure of the boundary facets that have any of `tags`, or of the whole boundary."""
        if any(self._is_whole_boundary(tag, warn=False) for tag in tags):
            tags = ()
        for tag in tags:
            if not self._anywhere(np.isin(self.facets(tag), boundary_facets(self.mesh))):
                raise InputError(f"the tag {brief(tag)} is not on the boundary; use dS for it")
        return self._measure("ds", self.mesh.topology.dim - 1, tags)

    def dS(self, *tags: Label) -> ufl.Measure:
        """The measure of the inner facets that have any of `tags`, or of all inner facets.

        Unlike with `ufl.dS`, the side `+` does not depend on the ranks: n('+') points towards
        greater x, or failing that y, then z. Along a tagged line or surface `+` stays on one
        side, and the rule applies to the mean normal. The inside of a closed one is `+`.
        """
        topology, top = self.mesh.topology, self.mesh.topology.dim
        for tag in tags:
            topology.create_connectivity(top - 1, top)
            cells = np.diff(topology.connectivity(top - 1, top).offsets)[self.facets(tag)]
            if not self._anywhere(cells > 1):
                raise InputError(f"the tag {brief(tag)} marks no inner facet; use ds for it")
        number = self._inner.id_of([self.find(tag, top - 1) for tag in tags])
        return ufl.Measure("dS", self.mesh, number, subdomain_data=self._inner)

    def facets(self, tag: Label) -> Array:
        """The indices of this rank's facets that have `tag`, as `Dirichlet` takes them."""
        return self.groups[self.find(tag, self.mesh.topology.dim - 1)]

    def entities(self, tag: Label) -> dict[int, Array]:
        """All that a tag marks on this rank, on the boundary or inside, ghosts included.

        Args:
            tag: a name, which may mark facets, edges and points at once; or a number, which
                means the first of facets, points and edges to have it. Either means cells only
                if it marks nothing else. "boundary" is the whole boundary, unless the mesh has a
                group of that name; "whole boundary" always is.

        Returns:
            The indices of the entities by their dimension. All ranks have the same keys.
        """
        top = self.mesh.topology.dim
        if self._is_whole_boundary(tag):
            return {top - 1: boundary_facets(self.mesh)}
        named = [self._in_use(k) for k, name in self.names.items() if name == tag and k[0] < top]
        found = named or [self.find(tag, top - 1, *range(top - 1), top)]
        members: dict[int, Array] = {}
        for known in sorted(found):
            self.mesh.topology.create_connectivity(known[0], top)
            earlier = members.get(known[0], self.groups[known])
            members[known[0]] = np.union1d(earlier, self.groups[known])
        if not self._anywhere(np.array([len(own) for own in members.values()])):
            raise InputError(
                f"the tag {brief(tag)} marks nothing that belongs to the mesh's cells; embed its "
                "points or lines in the surface or volume, and mesh again"
            )
        return members

    def find(self, label: Label, *dimensions: int) -> Tag:
        """The group with this name or number, in the first of `dimensions` that has one."""
        offered = [tag for dimension in dimensions for tag in self.groups if tag[0] == dimension]
        found = [tag for tag in offered if label == self.names.get(tag)]
        if found := found or [tag for tag in offered if str(label) == str(tag[1])]:
            return self._in_use(found[0])
        top = self.mesh.topology.dim
        what = "parts" if len(dimensions) > 1 else "cells" if dimensions[0] == top else "facets"
        if not offered:
            raise InputError(
                f"the mesh has no tagged {what}, so {brief(label)} names none; use a condition "
                "on the coordinates, such as x < 1e-9"
            )
        hint = suggest(str(label), [self.names.get(tag, str(tag[1])) for tag in offered])
        raise InputError(f"no {what} of the mesh have the tag {brief(label)}; {hint}")

    def boundary(self, label: Label) -> Any:
        """A tag on the boundary, or "boundary", as the `where` of a Dirichlet condition."""
        if self._is_whole_boundary(label):
            return "boundary"
        tag = self.find(label, self.mesh.topology.dim - 1, 0)
        if tag[0] == self.mesh.topology.dim - 1:
            return self.groups[tag]
        return self._at_vertices(self.groups[tag])

    def region(self, label: Label) -> Cells | Callable[[Array], Array]:
        """A tagged part or the boundary, whole on every rank.

        Returns:
            Its cells, facets or edges; or, if it is made of points, a condition on coordinates x
            of the shape (dimension, points).
        """
        top = self.mesh.topology.dim
        if self._is_whole_boundary(label):
            dimension, members = top - 1, boundary_facets(self.mesh)
        else:
            tag = self.find(label, top - 1, top, *range(top - 2, -1, -1))
            dimension, members = tag[0], self.groups[tag]
        if dimension == 0:
            return self._at_vertices(members)
        shape, places, nodes = entity_cells(self.mesh, dimension, members)
        corners = gather_rows(self.mesh.comm, own_cells(self.mesh).points[nodes], True)
        numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
        return Cells(shape, corners.reshape(-1, corners.shape[2]), numbers, places)

    def _in_use(self, tag: Tag) -> Tag:
        if tag in self.incomplete and tag not in self._warned:
            self._warned.add(tag)
            log.warning(
                f"some points or lines with the tag {brief(self.names.get(tag, tag[1]))} belong "
                "to no cell, and are left out; embed them in the surface or volume, and mesh again"
            )
        return tag

    @cached_property
    def _warned(self) -> set[Tag]:
        return set()

    def _anywhere(self, found: Array) -> bool:
        return bool(self.mesh.comm.allreduce(int(found.any())))

    def _is_whole_boundary(self, label: Label, warn: bool = True) -> bool:
        """A group of the mesh with the name "boundary" wins over the word's usual meaning."""
        if label not in ("boundary", WHOLE_BOUNDARY):
            return False
        top = self.mesh.topology.dim
        named = [tag for tag, name in self.names.items() if name == label and tag[0] == top - 1]
        if not named:
            return True
        left_out = ~np.isin(boundary_facets(self.mesh), self.groups[named[0]])
        if warn and self._anywhere(left_out):
            log.warning(
                f'"{label}" means two things: the mesh has a group of that name, which is not its '
                f"whole boundary. The group is used; write {named[0][1]} to mean the group, or "
                f'"{WHOLE_BOUNDARY}" to mean all of the boundary'
            )
        return False

    def _at_vertices(self, vertices: Array) -> Callable[[Array], Array]:
        from scipy.spatial import KDTree

        own = own_cells(self.mesh).points[vertex_nodes(self.mesh)[vertices]]
        points = gather_rows(self.mesh.comm, own, True)
        size = self.mesh.comm.allreduce(np.abs(self.mesh.geometry.x).max(initial=0), MPI.MAX)
        return lambda x: KDTree(points).query(x.T[:, : points.shape[1]])[0] <= 1e-12 * size

    @cached_property
    def _inner(self) -> InnerFacets:
        return InnerFacets(self.mesh, self.groups)

    @cached_property
    def _pieces(self) -> dict[int, tuple[Any, dict[Tag, set[int]]]]:
        """DOLFINx gives an entity one number, so each overlap of groups gets its own."""
        comm, top, found = self.mesh.comm, self.mesh.topology.dim, {}

        def anywhere(values: Array) -> Array:
            return np.unique(gather_rows(comm, np.unique(values), True))

        for dimension in (top - 1, top):
            if groups := {tag: own for tag, own in self.groups.items() if tag[0] == dimension}:
                tagged = np.unique(np.concatenate(list(groups.values()))).astype(np.int32)
                numbers = np.zeros(len(tagged), dtype=np.int32)
                for members in groups.values():
                    split = 2 * numbers + np.isin(tagged, members)
                    numbers = 1 + np.searchsorted(anywhere(split), split).astype(np.int32)
                found[dimension] = (
                    meshes.meshtags(self.mesh, dimension, tagged, numbers),
                    {
                        tag: set(anywhere(numbers[np.searchsorted(tagged, members)]).tolist())
                        for tag, members in groups.items()
                    },
                )
        return found

    def _measure(self, name: str, dimension: int, labels: Sequence[Label]) -> ufl.Measure:
        data, pieces = self._pieces.get(dimension, (None, {}))
        measure = ufl.Measure(name, domain=self.mesh, subdomain_data=data)
        wanted: set[int] = set()
        for label in labels:
            if not (own := pieces.get(self.find(label, dimension))):
                raise InputError(f"the tag {brief(label)} marks nothing on the mesh; use another")
            wanted |= own
        return measure(tuple(sorted(wanted))) if labels else measure


def box(comm: MPI.Comm, corners: Sequence[Sequence[float]], cells: Sequence[int]) -> Domain:
    """A mesh of simplices between two `corners`, with so many `cells` along each axis."""
    ends, ghosts = np.array(corners, dtype=float), meshes.GhostMode.shared_facet
    if len(cells) == 1:
        return Domain(meshes.create_interval(comm, cells[0], ends[:, 0], ghost_mode=ghosts))
    create = meshes.create_rectangle if len(cells) == 2 else meshes.create_box
    return Domain(create(comm, list(ends), list(cells), ghost_mode=ghosts))
