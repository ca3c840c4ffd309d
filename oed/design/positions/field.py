"""Readings at any point, as finite element functions of the readings at the nodes."""

from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import Array
from oed.design.blocks import Blocks
from oed.design.criteria import Criterion
from oed.design.reduced import ReducedModel
from oed.design.terms import Root, flatten
from oed.errors import InputError
from oed.geometry.cells import Located, Nodes


def nodes_of(reduced: ReducedModel) -> Nodes:
    candidates = reduced.candidates
    new = np.flatnonzero(~candidates.existing)
    if reduced.nodes is None or np.ptp(candidates.noise_std[new]) > 0:
        raise InputError(
            "free positions need every node as a candidate, all with one noise; use NodeSensors"
        )
    if np.ptp(candidates.instrument[new]):
        raise InputError("free positions take one instrument; choose a subset instead")
    return reduced.nodes


def _interpolate(stencils: tuple[Array, Array], nodal: Array) -> Array:
    return np.einsum("pk,pk...->p...", stencils[1], nodal[stencils[0]])


def sensors_at(reduced: ReducedModel, points: Array) -> ReducedModel:
    """The model with candidates at `points`, or the nearest places, and then the existing ones."""
    nodes, existing, schedule = nodes_of(reduced), reduced.candidates.existing, reduced.schedule
    found = nodes.cells.locate(points)
    around, shares = nodes.stencils(found)
    around = np.flatnonzero(~existing)[around]
    rows = schedule.rows_of(around.ravel()).reshape(*around.shape, -1)
    moved = reduced.take(np.append(around[:, 0], np.flatnonzero(existing)))
    count = rows[:, 0].size

    def fill(target: Array, nodal: Array) -> None:
        target[:count] = np.einsum("pk,pkt...->pt...", shares, nodal[rows]).reshape(
            target[:count].shape
        )

    fill(moved.rows, reduced.rows)
    fill(moved.predicted.reshape(-1), reduced.predicted.reshape(-1))
    if moved.truncation is not None and reduced.truncation is not None:
        fill(moved.truncation.readings, flatten(reduced.truncation.readings))
    assert moved.candidates.positions is not None
    moved.candidates.positions[: len(points)] = found.position
    if moved.schedule.positions is not None:
        moved.schedule.positions[:count] = found.position.repeat(rows.shape[2], axis=0)
    names = (*map(str, range(1, len(points) + 1)), *moved.candidates.names[len(points) :])
    return replace(moved, candidates=replace(moved.candidates, names=names))


@dataclass(frozen=True, eq=False)
class Landscape:
    """A criterion as a function of where its sensors are."""

    criterion: Criterion
    nodes: Nodes

    def at(self, found: Located) -> Criterion:
        """The criterion whose candidates are at these places."""
        stencils, terms = self.nodes.stencils(found), self.criterion.terms
        moved = tuple(
            replace(term, rows=Blocks.even(_interpolate(stencils, term.rows.array)))
            for term in terms
        )
        return replace(self.criterion, terms=moved)

    def worth(self, found: Located) -> float:
        """What more weight on all these sensors would gain: the scale for other gains."""
        return -float(self.at(found).value_and_gradient(np.ones(len(found.cell)))[1].sum())

    def __call__(self, found: Located, weight: float = 1.0) -> tuple[float, Array]:
        """The value with a sensor of this `weight` at each place, and its spatial gradient."""
        indices, shares = self.nodes.stencils(found)
        value, slopes = self.criterion.constant, np.zeros(shares.shape)
        for term in self.criterion.terms:
            around = np.sqrt(weight) * term.rows.array[indices]
            rows = np.einsum("pk,pktr->ptr", shares, around)
            root = Root(flatten(rows))
            value += term.value(root)
            slopes += np.einsum("ptr,pktr->pk", term.row_gradient(root, rows), around)
        return value, np.einsum("pk,pki->pi", slopes, self.nodes.stencil_gradients(found))
