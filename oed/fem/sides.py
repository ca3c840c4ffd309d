"""Which side of an inner facet is `+`.

DOLFINx takes the cell that a rank happens to list first, so a flux would change with the number
of ranks. Here the normal n('+') points towards greater x; or greater y if the facet lies along x,
and then z. A tagged line or surface keeps one `+` side all along: the rule then applies to its
mean normal, and the inside of a closed one is `+`.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from oed.arrays import Array
from oed.errors import InputError
from oed.fem import compat
from oed.fem.entities import entity_nodes
from oed.geometry.scene import Tag, row_numbers
from oed.parallel import gather_rows

_NEGLIGIBLE = 1e-6
# The ridges of a facet with so many vertices, in the order of DOLFINx.
_RIDGES = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}


class InnerFacets(list[tuple[int, Array]]):
    """The `subdomain_data` of `dS`: for each id, the two cells of its facets with `+` first.

    DOLFINx wants a list. The entries are made when it reads them, since few forms have a `dS`.
    """

    def __init__(self, mesh: Any, groups: Mapping[Tag, Array]) -> None:
        self._mesh, self._groups = mesh, groups
        self._ids: dict[tuple[Tag, ...], int] = {}
        self._made: dict[tuple[Tag, ...], Array] = {}

    def ufl_id(self) -> int:
        """The identity by which UFL tells one `subdomain_data` from another."""
        return id(self)

    def id_of(self, tags: Sequence[Tag]) -> int:
        """The subdomain id of the facets with any of `tags`, or of all if there are none."""
        return self._ids.setdefault(tuple(sorted(set(tags))), len(self._ids) + 1)

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        for tags, number in self._ids.items():
            if tags not in self._made:
                self._made[tags] = self._oriented(tags)
            yield number, self._made[tags]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """This rank's inner facets, and the two cells of each."""
        topology, top = self._mesh.topology, self._mesh.topology.dim
        topology.create_connectivity(top - 1, top)
        topology.create_connectivity(top, top - 1)
        links = topology.connectivity(top - 1, top)
        counts = np.diff(links.offsets)[: topology.index_map(top - 1).size_local]
        if self._mesh.comm.allreduce(int((counts > 2).any())):
            raise InputError(
                "dS needs two cells at each inner facet, but this mesh branches; use a "
                "continuous state, without dS"
            )
        facets = np.flatnonzero(counts == 2)
        return facets, links.array[links.offsets[facets, None] + np.arange(2)]

    def _oriented(self, tags: tuple[Tag, ...]) -> Array:
        mesh, (facets, cells) = self._mesh, self._pairs
        top, dofmap = mesh.topology.dim, compat.geometry_dofmap(mesh)
        if tags:
            chosen = np.isin(facets, np.concatenate([self._groups[tag] for tag in tags]))
            facets, cells = facets[chosen], cells[chosen]
        points, nodes = mesh.geometry.x[:, : mesh.geometry.dim], entity_nodes(mesh, top - 1)[facets]
        corners = points[nodes]
        out, back = (_normals(corners, points[dofmap[side]].mean(axis=1)) for side in cells.T)
        normals = (out - back) / 2  # on a folded surface, the two cells have their own
        if tags and top > 1:
            numbers = np.asarray(mesh.geometry.input_global_indices)[nodes]
            whole = [gather_rows(mesh.comm, part, True) for part in (numbers, corners, normals)]
            start = sum(mesh.comm.allgather(len(facets))[: mesh.comm.rank])
            signs = _signs_along_sheets(*whole)[start : start + len(facets)]
        else:
            signs = _leading_signs(normals, np.linalg.norm(normals, axis=1))
        cells = np.where(signs[:, None] < 0, cells[:, ::-1], cells)
        of_cells = mesh.topology.connectivity(top, top - 1)
        sides = of_cells.array.reshape(len(dofmap), -1)[cells] if len(cells) else cells[..., None]
        places = (sides == facets[:, None, None]).argmax(axis=2)
        return np.stack([cells, places], axis=2).astype(np.int32).ravel()


def _normals(corners: Array, inside: Array) -> Array:
    """For each facet, the normal that points away from `inside`, as long as the facet is large."""
    away, size = corners.mean(axis=1) - inside, np.ones(len(corners))
    if corners.shape[1] > 1:
        along, triangle = np.linalg.qr((corners[:, 1:3] - corners[:, :1]).mT)
        away = away - (along @ (along.mT @ away[..., None]))[..., 0]
        size = np.abs(np.linalg.det(triangle))
    return away * (size / np.linalg.norm(away, axis=1))[:, None]


def _leading_signs(vectors: Array, sizes: Array) -> Array:
    """The sign of the first entry in each row that is not negligible, or else 0."""
    signs = np.sign(vectors) * (np.abs(vectors) > _NEGLIGIBLE * sizes[:, None])
    return signs[np.arange(len(signs)), np.abs(signs).argmax(axis=1)]


def _signs_along_sheets(numbers: Array, corners: Array, normals: Array) -> Array:
    """Signs that turn the `normals` of each connected sheet of facets to its `-` side."""
    from scipy.sparse.csgraph import connected_components

    count = len(numbers)
    if not count:
        return np.zeros(0)
    first, second, agree = _neighbours(numbers, corners, normals)
    # Node k of the graph is facet k as it is, and node count + k is that facet turned over.
    starts = np.concatenate([first, first + count])
    ends = np.concatenate([second + count * ~agree, second + count * agree])
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (2 * count, 2 * count))
    side = connected_components(graph, directed=False)[1]
    if (side[:count] == side[count:]).any():
        raise InputError("a tagged inner surface has one side only; tag it in two parts")
    both, centres = np.vstack([normals, -normals]), np.tile(corners.mean(axis=1), (2, 1))
    total = np.column_stack([np.bincount(side, column) for column in both.T])
    signs = _leading_signs(total, np.bincount(side, np.linalg.norm(both, axis=1)))
    enclosed = np.bincount(side, (both * (centres - centres.mean(axis=0))).sum(axis=1))
    return np.where(signs != 0, signs, np.sign(enclosed))[side[:count]]


def _neighbours(numbers: Array, corners: Array, normals: Array) -> tuple[Array, Array, Array]:
    """Pairs of facets that have a ridge to themselves, and whether their normals agree."""
    ridges = np.array(_RIDGES[numbers.shape[1]])
    facet = np.arange(len(numbers)).repeat(len(ridges))
    ridge = row_numbers(numbers[:, ridges].reshape(len(facet), -1))[0]
    shared = np.flatnonzero(np.bincount(ridge)[ridge] == 2)
    pairs = shared[np.argsort(ridge[shared], kind="stable")].reshape(-1, 2)
    ends = corners[:, ridges].reshape(len(facet), -1, corners.shape[2])
    inward = _normals(ends, corners.mean(axis=1)[facet])[pairs]
    across = normals[facet[pairs]]
    # Two facets agree if (normal, direction from the ridge) turns one way in each of them.
    frames = np.stack([across, inward], axis=2)
    agree = np.linalg.det(frames[:, 0] @ frames[:, 1].mT) < 0
    return facet[pairs[:, 0]], facet[pairs[:, 1]], agree
