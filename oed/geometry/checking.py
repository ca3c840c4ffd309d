"""Faults of a mesh that would otherwise become wrong numbers."""

import itertools
from dataclasses import dataclass

import numpy as np

from oed.arrays import EPSILON, Array, chunks
from oed.errors import InputError
from oed.geometry import reference
from oed.geometry.cells import Cells
from oed.geometry.topology import corner_count, facet_numbers, local_facets

_TOUCHING = 1e-3  # of the thickness of the cell behind a facet


def place(point: Array) -> str:
    """A point for a message."""
    return "(" + ", ".join(f"{value:.10g}" for value in point) + ")"


def _is_affine(cells: Cells) -> bool:
    return reference.is_simplex(cells.shape) and cells.basis.degree == 1


def check_shapes(cells: Cells) -> None:
    """Refuse a cell that has no size, or whose map from the reference cell folds over."""
    top = reference.DIMENSIONS[cells.shape]
    lattice = np.array(
        list(itertools.product(np.linspace(0, 1, 2 * cells.basis.degree), repeat=top))
    )
    lattice = lattice[reference.margins(cells.shape, lattice).min(axis=1) > -1e-9]
    middle = cells.basis.gradients(reference.centre(cells.shape)[None])[0]
    for part in chunks(len(cells), 3 * cells.connectivity.shape[1]):
        nodes = cells.points[cells.connectivity[part]]
        nodes = (nodes - nodes[:, :1]).mT
        edges = np.linalg.norm(nodes @ middle, axis=1, keepdims=True)
        edges[edges == 0] = 1.0
        unit = nodes @ middle / edges
        square = unit.shape[1] == top
        with np.errstate(divide="ignore"):
            sizes = np.linalg.det(unit if square else unit.mT @ unit)
        twisted = np.zeros(len(sizes), dtype=bool)
        for slopes in () if _is_affine(cells) else cells.basis.gradients(lattice):
            there = nodes @ slopes / edges
            signed = np.linalg.det(there) * sizes if square else np.linalg.det(unit.mT @ there)
            twisted |= signed < -1e-6 * (sizes**2 if square else sizes)
        if (flat := np.abs(sizes) < 1e-14).any():
            raise InputError(
                f"the cell at {place(cells.centres[part][flat.argmax()])} has no size"
                f"{', or is twisted' * (not _is_affine(cells))}; repair the mesh, or set "
                "mesh.join = true if a layer pinches out there"
            )
        if twisted.any():
            raise InputError(
                f"the cell at {place(cells.centres[part][twisted.argmax()])} is twisted or not "
                "convex; check the order of its nodes, and repair the mesh"
            )


def _facet_centres(cells: Cells) -> Array:
    """(facets of a cell, reference dimension)"""
    return cells.reference_nodes[local_facets(cells)].mean(axis=1)


def check_folds(cells: Cells, numbers: Array) -> None:
    """Refuse cells that lie on the same side of the facet between them, and so overlap.

    Args:
        cells: a mesh whose cells have passed `check_shapes`.
        numbers: its `facet_numbers`.
    """
    top = reference.DIMENSIONS[cells.shape]
    if top < cells.points.shape[1]:
        return
    slopes = reference.margins(cells.shape, np.eye(top)) - reference.margins(
        cells.shape, np.zeros(top)
    )
    balance = np.zeros((numbers.max(initial=0) + 1, top))
    gradients = cells.basis.gradients(_facet_centres(cells))
    for part in chunks(len(cells), 3 * cells.connectivity.shape[1]):
        nodes = cells.points[cells.connectivity[part]]
        nodes = (nodes - nodes[:, :1]).mT
        for side, slope in enumerate(slopes.T):
            if not side or not _is_affine(cells):
                cofactors = _cofactors(nodes @ gradients[side])
            normals = cofactors @ slope
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            np.add.at(balance, numbers[part, side], normals / np.where(lengths > 0, lengths, 1))
    counts = np.bincount(numbers.ravel(), minlength=len(balance))
    wrong = (counts > 2) | ((counts == 2) & (np.linalg.norm(balance, axis=1) > 1.5))
    if wrong.any():
        where = cells.centres[np.nonzero(wrong[numbers])[0][0]]
        raise InputError(
            f"the cell at {place(where)} overlaps its neighbour, so the mesh is folded there; "
            "repair the mesh"
        )


def _cofactors(jacobians: Array) -> Array:
    """|det J| J^-T, which carries normals from the reference cell and needs no division."""
    if jacobians.shape[1] == 1:
        return np.sign(jacobians)
    if jacobians.shape[1] == 2:
        cofactors = jacobians[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactors = np.cross(jacobians[..., [1, 2, 0]], jacobians[..., [2, 0, 1]], axis=1)
    return cofactors * np.sign((cofactors[..., 0] * jacobians[..., 0]).sum(axis=1))[:, None, None]


@dataclass(frozen=True, eq=False)
class OuterFacets:
    """The facets that have one cell only.

    Attributes:
        vertices: (f, vertices of a facet), their numbers.
        centres: (f, dimension).
        reach: (f,), the distance within which another cell touches each.
    """

    vertices: Array
    centres: Array
    reach: Array

    @classmethod
    def of(cls, cells: Cells, cell: Array, side: Array) -> "OuterFacets":
        """The facets that are the `side` of each `cell`."""
        places = _facet_centres(cells)[side]
        nodes = cells.points[cells.connectivity[cell]]
        centres = np.einsum("fn,fni->fi", cells.basis.values(places), nodes - nodes[:, :1])
        thickness = np.linalg.svd(cells.jacobians(cell, places), compute_uv=False)[:, -1]
        reach = _TOUCHING * thickness / 3 + 8 * EPSILON * np.abs(cells.points).max(initial=0)
        vertices = cells.connectivity[cell[:, None], local_facets(cells)[side]]
        return cls(vertices, nodes[:, 0] + centres, reach)


@dataclass(frozen=True, eq=False)
class Contact:
    """Where the boundary of a mesh touches its own cells, so that nothing passes there.

    Attributes:
        facets: the indices of the outer facets that do.
        hanging: a place where the cause is a hanging node, if there is one.
    """

    facets: Array
    hanging: Array | None


def contacts(cells: Cells, outer: OuterFacets, numbers: Array | None = None) -> Contact:
    """The outer facets whose centres lie in or on a cell that they are no side of.

    Args:
        cells: the cells to test.
        outer: the facets.
        numbers: the number in `outer.vertices` of each node of `cells`, if not its own.
    """
    corners = cells.connectivity[:, : corner_count(cells.shape)]
    corners = corners if numbers is None else numbers[corners]
    facet, cell = cells.holding(outer.centres, outer.reach)
    shared = (outer.vertices[facet, :, None] == corners[cell, None]).any(axis=2)
    foreign = ~shared.all(axis=1)
    facet, cell, shared = facet[foreign], cell[foreign], shared[foreign]
    # Smaller facets that reach all the corners of a cell's side are joined to it but for the
    # nodes between. The two sides of a wall have nodes of their own, at the same places.
    near = cells.points[cells.connectivity[cell[:, None, None], local_facets(cells)]].mean(axis=2)
    gaps = np.linalg.norm(near - outer.centres[facet, None], axis=2).min(axis=1)
    shared &= (gaps > 10 * outer.reach[facet])[:, None]
    pairs = np.column_stack([cell[np.nonzero(shared)[0]], outer.vertices[facet][shared]])
    reached = np.bincount(np.unique(pairs, axis=0)[:, 0], minlength=1)
    if reached.max() < outer.vertices.shape[1]:
        return Contact(np.unique(facet), None)
    return Contact(np.unique(facet), outer.centres[facet[cell == reached.argmax()]].mean(axis=0))


def check_contacts(cells: Cells, walls: bool) -> str | None:
    """Check how the cells meet. Refuses folds and hanging nodes, and gives any warning.

    Args:
        cells: the mesh.
        walls: whether the user has said that cells which touch are meant not to be joined.
    """
    numbers = facet_numbers(cells)
    check_folds(cells, numbers)
    if walls:
        return None
    outer = OuterFacets.of(cells, *np.nonzero(np.bincount(numbers.ravel())[numbers] == 1))
    return verdict(contacts(cells, outer), outer)


def verdict(contact: Contact, outer: OuterFacets) -> str | None:
    """Refuse a hanging node, and word the warning about other contacts if there are any."""
    if contact.hanging is not None:
        raise InputError(
            f"there is a hanging node near {place(contact.hanging)}: the cells on its two sides "
            "do not match, so they are not joined; make the mesh conforming, or set "
            "mesh.walls = true if a wall is meant"
        )
    if not len(contact.facets):
        return None
    return (
        f"cells touch or overlap but are not joined, at {len(contact.facets):,} facets such as "
        f"that at {place(outer.centres[contact.facets[0]])}, so nothing passes between them; set "
        "mesh.join = true to merge nodes that coincide, or mesh.walls = true if a wall is meant"
    )
