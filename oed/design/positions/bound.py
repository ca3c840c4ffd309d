"""A bound for sensors anywhere in the mesh, from the tangent plane of the convex criterion.

No design beats the tangent plane at the place where weight gains most (Mäkinen, Duncan and Helin,
Proposition 4.6). That gain is convex in a sensor's row, and in a cell every row is a convex
combination of Bernstein control rows. Their gains bound it, more tightly as cells are cut.
"""

import numpy as np

from oed.arrays import Array, chunks
from oed.design.positions.field import Landscape
from oed.design.terms import Root, flatten
from oed.geometry import reference
from oed.geometry.cells import Located, Nodes

CUTS = 60
MOST_ENTRIES = 2**22  # in the Gram matrices of the pieces that are still being cut


def tangent_bound(landscape: Landscape, found: Located, weights: Array, budget: int) -> float:
    """No `budget` sensors have a lower value. It is tight where these weights are optimal."""
    few = landscape.at(found)
    roots = few.roots(np.arange(len(weights)), weights)
    peak = _peak(landscape.nodes, _gains_by_cell(landscape, roots))
    return float(few.value_at(roots) - few.gradient_at(roots) @ weights - budget * peak)


def _gains_by_cell(landscape: Landscape, roots: list[Root]) -> Array:
    """(cells, k, k): the gain in each cell, as a quadratic form in the values of its k bases."""
    dofmap = landscape.nodes.dofmap
    grams = np.zeros((*dofmap.shape, dofmap.shape[1]))
    for term, root in zip(landscape.criterion.terms, roots, strict=True):
        respond = term.response(root)
        for part in chunks(len(dofmap), dofmap.shape[1] * term.rows.array[0].size):
            used, places = np.unique(dofmap[part], return_inverse=True)
            responses = respond(flatten(term.rows.array[used]))
            responses = responses.reshape(len(used), responses.size // len(used))
            responses = responses[places.reshape(dofmap[part].shape)]
            grams[part] += term.sign * responses @ responses.mT
    return grams


def _peak(nodes: Nodes, grams: Array) -> float:
    """An upper limit on the forms `grams` over their cells, by branch and bound."""
    to_controls, dimension = nodes.basis.to_bernstein(), nodes.reference_nodes.shape[1]

    def largest(mixes: Array, grams: Array) -> Array:
        return ((mixes @ grams) * mixes).sum(axis=2).max(axis=1)

    reached, limits = np.linalg.diagonal(grams).max(), largest(to_controls, grams)
    pieces = np.broadcast_to(
        np.eye(dimension + 1, dimension, -1), (len(grams), dimension + 1, dimension)
    )
    for _ in range(CUTS):
        undecided = limits > reached * (1 + 1e-12)
        if not 0 < undecided.sum() * grams[0].size <= MOST_ENTRIES:
            break
        pieces = reference.halves(nodes.cells.shape, pieces[undecided])
        grams = np.tile(grams[undecided], (2, 1, 1))
        places = pieces[:, :1] + nodes.reference_nodes @ (pieces[:, 1:] - pieces[:, :1])
        mixes = nodes.basis.values(places.reshape(-1, dimension)).reshape(grams.shape)
        reached = max(reached, largest(mixes, grams).max())
        limits = largest(to_controls @ mixes, grams)
    return float(max(limits.max(), reached * (1 + 1e-12)))
