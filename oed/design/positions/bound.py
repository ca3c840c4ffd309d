"""A bound for sensors anywhere in the mesh, from the tangent plane of the convex criterion.

No design beats the tangent plane at the place where weight gains most (Mäkinen, Duncan and Helin,
Proposition 4.6). That gain is convex in a sensor's row, and in a cell every row is a convex
combination of Bernstein control rows. Their gains bound it, more tightly as cells are cut.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oed.arrays import Array, chunks
from oed.design.blocks import Blocks
from oed.design.criteria import Criterion
from oed.design.positions.field import Landscape
from oed.geometry import reference
from oed.geometry.cells import Located, Nodes

CUTS = 60
MOST_ENTRIES = 2**22  # in the Gram matrices of the pieces that are still being cut

# A sensor gains the sum, over such triples, of the factor times the squared response to its rows.
Gain = list[tuple[float, Blocks, Callable[[Array], Array]]]


@dataclass(frozen=True, eq=False)
class Choices:
    """The designs that a bound must hold for.

    Attributes:
        sites: the candidates that are allowed, among all kinds on all nodes.
        quotas: the most sensors of each kind. Together there are at most `budget`.
        between: whether the gain must be searched between the nodes too.
    """

    nodes: Nodes
    sites: Array
    budget: int
    quotas: Array
    between: bool

    @cached_property
    def size(self) -> int:
        return int(self.nodes.dofmap.max()) + 1

    def counts(self, worth: Array) -> Array:
        """How many sensors of each kind are worth most together, if each is `worth` so much."""
        order, counts = np.argsort(-worth), np.zeros(len(worth), dtype=int)
        counts[order] = np.diff(np.minimum(np.cumsum(self.quotas[order]), self.budget), prepend=0)
        return counts

    def peaks(self, gains: Array) -> Array:
        """The largest of the sites' `gains` for each kind."""
        peaks = np.zeros(len(self.quotas))
        np.maximum.at(peaks, self.sites // self.size, gains)
        return peaks

    def at_sites(self, gain: Gain) -> Array:
        gains = np.zeros(len(self.sites))
        for factor, rows, respond in gain:
            for part in chunks(len(gains), rows.layout.tallest * rows.width, 2**18):
                some = rows.take(self.sites[part])
                gains[part] += factor * some.layout.sums(np.square(respond(some.flat)).sum(axis=1))
        return gains

    def most(self, gain: Gain) -> float:
        """An upper limit on what all sensors gain, each by itself."""
        if self.between:
            kinds = range(len(self.quotas))
            peaks = np.array([_peak(self.nodes, self._by_cell(gain, kind)) for kind in kinds])
        else:
            peaks = self.peaks(self.at_sites(gain))
        return float(peaks @ self.counts(peaks))

    def _by_cell(self, gain: Gain, kind: int) -> Array:
        """(cells, k, k): the gain in each cell, as a quadratic form in the values of its bases."""
        dofmap = self.nodes.dofmap + kind * self.size
        grams = np.zeros((*dofmap.shape, dofmap.shape[1]))
        for factor, rows, respond in gain:
            for part in chunks(len(dofmap), dofmap.shape[1] * rows.layout.tallest * rows.width):
                used, places = np.unique(dofmap[part], return_inverse=True)
                responses = respond(rows.take(used).flat)
                responses = responses.reshape(len(used), responses.size // len(used))
                responses = responses[places.reshape(dofmap[part].shape)]
                grams[part] += factor * responses @ responses.mT
        return grams

    def tangent(self, criterion: Criterion, few: Criterion, weights: Array) -> float:
        """The bound from the tangent plane at `weights` on the sensors of `few`.

        `criterion` is the same mean over scenarios as `few`, on all the nodes.
        """
        roots = few.roots(np.arange(len(weights)), weights)
        gain: Gain = [
            (share * term.sign, term.rows, term.response(root))
            for term, root in zip(criterion.terms, roots, strict=True)
            if (share := criterion.probabilities[term.scenario])
        ]
        # The two terms of D may nearly cancel, so leave room for their rounding.
        gradient, rounding = few.gradient_and_rounding(roots)
        slack = rounding @ weights + self.budget * rounding.max(initial=0)
        return float(few.value_at(roots) - gradient @ weights - self.most(gain) - slack)


def tangent_bound(landscape: Landscape, found: Located, weights: Array, choices: Choices) -> float:
    """No allowed design has a lower value. It is tight where these weights are optimal."""
    few = landscape.at(found)
    shares = few.shares(few.roots(np.arange(len(weights)), weights))
    return choices.tangent(landscape.criterion.mixed(shares), few.mixed(shares), weights)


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
