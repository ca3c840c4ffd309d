"""Readings at any point, as finite element functions of the readings at the nodes.

Each instrument's new candidates are all the N nodes, in order. A sensor's kind is the index of its
instrument among those that have such candidates.
"""

from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import Array, flatten, ranges
from oed.candidates import Candidates
from oed.design.blocks import Blocks, Layout
from oed.design.criteria import Criterion
from oed.design.reduced import ReducedModel
from oed.design.result import Design
from oed.design.scenarios import Model, Scenarios
from oed.design.terms import Root
from oed.errors import InputError
from oed.geometry.cells import Cells, Located, Nodes


def nodes_of(model: Model) -> Nodes:
    """The nodes between which the model's readings can be interpolated."""
    parts = Scenarios.of(model).models
    for reduced in parts:
        candidates, new = reduced.candidates, ~reduced.candidates.existing
        count = 0 if reduced.nodes is None else reduced.nodes.dofmap.max() + 1
        noises = [
            candidates.noise_std[new & (candidates.instrument == k)] for k in free(candidates)
        ]
        if not noises or any(len(noise) != count or np.ptp(noise) > 0 for noise in noises):
            raise InputError(
                "free positions need every node as a candidate, all with one noise; use NodeSensors"
            )
    assert parts[0].nodes is not None
    return parts[0].nodes


def jumps(nodes: Nodes) -> bool:
    """Whether each cell has nodes of its own, so that readings may jump between cells."""
    return bool(nodes.dofmap.size == nodes.dofmap.max() + 1 and len(nodes.cells) > 1)


def inside(cells: Cells, own: Array, points: Array) -> Array:
    """The points moved a hair into their `own` cells, so that no neighbour can claim them."""
    return points + 1e-6 * (cells.centres[own] - points)


def free(candidates: Candidates) -> Array:
    """The instrument of each kind."""
    return np.unique(candidates.instrument[~candidates.existing])


def kinds_of(candidates: Candidates, design: Design) -> Array:
    """The kind of each sensor of a design of free positions, which its name shows."""
    instruments = [candidates.instruments[k].name for k in free(candidates)]
    return np.array([instruments.index(name.rpartition(":")[0]) for name in design.names], int)


def mixtures(reduced: ReducedModel, around: Array, shares: Array, points: Array) -> ReducedModel:
    """The model with new sensors at `points`, and then the existing ones.

    Sensor p reads what the candidates `around[p]` do, in the proportions `shares[p]`.
    """
    schedule, candidates = reduced.schedule, reduced.candidates
    moved = reduced.take(np.append(around[:, 0], np.flatnonzero(candidates.existing)))
    owners, rows = _rows_around(Layout(schedule.counts), around)
    pairs = [
        (moved.rows, reduced.rows),
        (moved.predicted.reshape(-1), reduced.predicted.reshape(-1)),
    ]
    if moved.truncation is not None and reduced.truncation is not None:
        pairs.append((moved.truncation.readings, flatten(reduced.truncation.readings)))
    for target, nodal in pairs:
        target[: len(rows)] = np.einsum("pk,pk...->p...", shares[owners], nodal[rows])
    assert moved.candidates.positions is not None
    moved.candidates.positions[: len(points)] = points
    if moved.schedule.positions is not None:
        moved.schedule.positions[: len(rows)] = points[owners]
    existing = moved.candidates.names[len(points) :]
    names = (*_numbered(candidates, around[:, 0], set(existing)), *existing)
    return replace(moved, candidates=replace(moved.candidates, names=names))


def _numbered(candidates: Candidates, like: Array, taken: set[str]) -> list[str]:
    """Names that count each instrument's sensors from 1."""
    names, counts = [], [0] * len(candidates.instruments)
    for instrument in candidates.instrument[like]:
        own, name = candidates.instruments[instrument].name, None
        while name is None or name in taken:
            counts[instrument] += 1
            name = f"{own}{':' * bool(own)}{counts[instrument]}"
        names.append(name)
    return names


def _rows_around(layout: Layout, around: Array) -> tuple[Array, Array]:
    """For each row of the new sensors: its sensor, and the rows that it is a mixture of."""
    heights = layout.heights[around[:, 0]]
    owners = np.repeat(np.arange(len(around)), heights)
    return owners, layout.starts[around][owners] + ranges(0 * heights, heights)[:, None]


def candidates_around(reduced: ReducedModel, points: Array, kinds: Array | int) -> Array:
    """(p, k): the candidates at the nodes of the cell that holds each point."""
    nodes, new = nodes_of(reduced), np.flatnonzero(~reduced.candidates.existing)
    dofs = nodes.dofmap[nodes.cells.locate(points).cell]
    return new[dofs + np.reshape(kinds, (-1, 1)) * (nodes.dofmap.max() + 1)]


def sensors_at(reduced: ReducedModel, points: Array, kinds: Array | int = 0) -> ReducedModel:
    """The model with candidates at `points`, or the nearest places, and then the existing ones."""
    nodes = nodes_of(reduced)
    found, around = nodes.cells.locate(points), candidates_around(reduced, points, kinds)
    return mixtures(reduced, around, nodes.stencils(found)[1], found.position)


def placed(model: Model, points: Array, kinds: Array | int = 0) -> Model:
    """`sensors_at` for a model, or for each of its scenarios."""
    if isinstance(model, Scenarios):
        return model.map(lambda reduced: sensors_at(reduced, points, kinds))
    return sensors_at(model, points, kinds)


@dataclass(frozen=True, eq=False)
class Landscape:
    """A criterion on the nodes, as a function of where sensors of these `kinds` are."""

    criterion: Criterion
    nodes: Nodes
    kinds: Array | int = 0
    size: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.size or int(self.nodes.dofmap.max()) + 1)

    def _stencils(self, found: Located) -> tuple[Array, Array]:
        dofs, shares = self.nodes.stencils(found)
        return dofs + np.reshape(self.kinds, (-1, 1)) * self.size, shares

    def at(self, found: Located) -> Criterion:
        """The criterion whose candidates are at these places."""
        (around, shares), terms = self._stencils(found), []
        for term in self.criterion.terms:
            owners, rows = _rows_around(term.rows.layout, around)
            flat = np.einsum("pk,pkr->pr", shares[owners], term.rows.flat[rows])
            terms.append(replace(term, rows=Blocks(flat, term.rows.layout.take(around[:, 0]))))
        return replace(self.criterion, terms=tuple(terms))

    def worth(self, found: Located) -> float:
        """What more weight on all these sensors would gain: the scale for other gains."""
        return -float(self.at(found).value_and_gradient(np.ones(len(found.cell)))[1].sum())

    def smoothed(self, width: float) -> "Landscape":
        """With the corners of a worst case rounded off over about this `width` in value."""
        if not self.criterion.sharpness:
            return self
        even = np.full(len(self.criterion.constants), 1 / len(self.criterion.constants))
        criterion = replace(self.criterion, probabilities=even, sharpness=1 / max(width, 1e-300))
        return replace(self, criterion=criterion)

    def __call__(self, found: Located, weight: float = 1.0) -> tuple[float, Array]:
        """The value with a sensor of this `weight` at each place, and its spatial gradient."""
        (around, shares), criterion = self._stencils(found), self.criterion
        roots, slopes = [], np.zeros((len(criterion.constants), *shares.shape))
        for term in criterion.terms:
            owners, rows = _rows_around(term.rows.layout, around)
            nodal = np.sqrt(weight) * term.rows.flat[rows]
            flat = np.einsum("pk,pkr->pr", shares[owners], nodal)
            roots.append(Root(flat))
            by_row = np.einsum("pr,pkr->pk", term.row_gradient(roots[-1], flat), nodal)
            slopes[term.scenario] += term.rows.layout.take(around[:, 0]).sums(by_row)
        by_node = np.tensordot(criterion.shares(roots), slopes, axes=1)
        gradient = np.einsum("pk,pki->pi", by_node, self.nodes.stencil_gradients(found))
        return criterion.value_at(roots), gradient
