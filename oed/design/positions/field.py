"""Readings at any point, as finite element functions of the readings at the nodes."""

from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import Array
from oed.candidates import Candidates
from oed.design.criteria import Criterion
from oed.design.reduced import ReducedModel
from oed.design.terms import Root, flatten
from oed.errors import InputError
from oed.geometry.cells import Located, Nodes


def nodes_of(reduced: ReducedModel) -> Nodes:
    if reduced.nodes is None or np.ptp(reduced.candidates.noise_std) > 0:
        raise InputError(
            "free positions need every node as a candidate, all with one noise; use NodeSensors"
        )
    return reduced.nodes


def _interpolate(stencils: tuple[Array, Array], nodal: Array) -> Array:
    return np.einsum("pk,pk...->p...", stencils[1], nodal[stencils[0]])


def sensors_at(reduced: ReducedModel, points: Array) -> ReducedModel:
    """The same model with candidates at `points`, or at the nearest places in the mesh."""
    nodes, old, left_out = nodes_of(reduced), reduced.candidates, reduced.truncation
    found = nodes.cells.locate(points)
    stencils = nodes.stencils(found)
    return replace(
        reduced,
        G=_interpolate(stencils, reduced.G),
        predicted=_interpolate(stencils, reduced.predicted),
        candidates=Candidates.describe(
            len(points), old.noise_std[0], found.position, noise_correlation=old.correlation
        ),
        nodes=None,
        truncation=left_out
        and replace(left_out, readings=_interpolate(stencils, left_out.readings)),
    )


@dataclass(frozen=True, eq=False)
class Landscape:
    """A criterion as a function of where its sensors are."""

    criterion: Criterion
    nodes: Nodes

    def at(self, found: Located) -> Criterion:
        """The criterion whose candidates are at these places."""
        stencils, terms = self.nodes.stencils(found), self.criterion.terms
        moved = tuple(replace(term, rows=_interpolate(stencils, term.rows)) for term in terms)
        return replace(self.criterion, terms=moved)

    def worth(self, found: Located) -> float:
        """What more weight on all these sensors would gain: the scale for other gains."""
        return -float(self.at(found).value_and_gradient(np.ones(len(found.cell)))[1].sum())

    def __call__(self, found: Located, weight: float = 1.0) -> tuple[float, Array]:
        """The value with a sensor of this `weight` at each place, and its spatial gradient."""
        indices, shares = self.nodes.stencils(found)
        value, slopes = self.criterion.constant, np.zeros(shares.shape)
        for term in self.criterion.terms:
            around = np.sqrt(weight) * term.rows[indices]
            rows = np.einsum("pk,pktr->ptr", shares, around)
            root = Root(flatten(rows))
            value += term.value(root)
            slopes += np.einsum("ptr,pktr->pk", term.row_gradient(root, rows), around)
        return value, np.einsum("pk,pki->pi", slopes, self.nodes.stencil_gradients(found))
