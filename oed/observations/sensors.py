"""Candidate sensors. Each is a linear functional of the state, read at the same `times`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy import sparse

from oed.arrays import Array, as_points
from oed.candidates import Candidates, NoiseCorrelation
from oed.errors import InputError, at, brief
from oed.fem.compiling import compile_form
from oed.fem.points import (
    Component,
    own_entries,
    point_rows,
    ray_rows,
    scalar_part,
    state_space,
    whole_nodes,
)
from oed.fem.unknowns import assemble_vector
from oed.geometry.cells import Nodes
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.models.matrix_model import as_matrix, own_rows


class Placed(NamedTuple):
    """Sensors on a state space: one of `rows` (see `points`) for each of the `candidates`."""

    rows: Any
    candidates: Candidates
    nodes: Nodes | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensors(ABC):
    """What all sensors have. `noise_std` and `costs` are one number, or one for each sensor.

    Attributes:
        component: for a vector or mixed state, the subspace that points and rays read.
    """

    noise_std: ArrayLike
    times: Sequence[float] | Array | None = None
    names: Sequence[str] | None = None
    costs: ArrayLike = 1.0
    noise_correlation: NoiseCorrelation | None = None
    component: Component = None

    @abstractmethod
    def place(self, space: Space) -> Placed: ...

    def _describe(self, count: int, positions: ArrayLike | None, names: Any = None) -> Candidates:
        names = names if self.names is None else self.names
        return Candidates.describe(
            count, self.noise_std, positions, names, self.costs, self.noise_correlation
        )


@dataclass(frozen=True, eq=False)
class PointSensors(Sensors):
    """The state at each of `points`, (n, dimension)."""

    points: ArrayLike

    def place(self, space: Space) -> Placed:
        points = as_points("points", self.points)
        candidates = self._describe(len(points), points)
        return Placed(point_rows(space, points, self.component, candidates.names), candidates)


@dataclass(frozen=True, eq=False)
class NodeSensors(Sensors):
    """The state at every node, or at those where a condition on the coordinates x holds.

    Nodes are numbered by their coordinates. Free positions need all of them.
    """

    where: Callable[[Array], Array] | None = None

    def place(self, space: Space) -> Placed:
        part, numbers = scalar_part(space, self.component)
        points = part.gather(part.coordinates)
        rows = sparse.csr_array(
            (np.ones(part.local), (part.ids, numbers[: part.local])), (part.size, space.size)
        )
        if self.where is None:
            return Placed(rows, self._describe(part.size, points), whole_nodes(part, True))
        kept = np.flatnonzero(np.broadcast_to(self.where(points.T), part.size))
        if not len(kept):
            raise InputError("where holds at no node; widen it, or refine the mesh")
        return Placed(rows[kept], self._describe(len(kept), points[kept], kept + 1))


@dataclass(frozen=True, eq=False)
class RaySensors(Sensors):
    """The state's integral along the straight ray from each of `starts` to its one of `ends`.

    A ray's position is its midpoint. Parts of it outside the mesh count for nothing.
    """

    starts: ArrayLike
    ends: ArrayLike

    def place(self, space: Space) -> Placed:
        starts, ends = as_points("starts", self.starts), as_points("ends", self.ends)
        if starts.shape != ends.shape or (starts == ends).all(axis=1).any():
            raise InputError("each ray needs one start and one end, at different points")
        candidates = self._describe(len(starts), (starts + ends) / 2)
        rows = ray_rows(space, starts, ends, self.component)
        missed = np.flatnonzero(summed(space.comm, abs(rows).sum(axis=1)) == 0)
        if len(missed):
            raise InputError(
                f"the ray {brief(candidates.names[missed[0]])} misses the mesh; move or remove it"
            )
        return Placed(rows, candidates)


@dataclass(frozen=True, eq=False)
class FunctionalSensors(Sensors):
    """Any linear functionals, each a function from the state u to a form, such as u*dx(3)."""

    functionals: Sequence[Callable[[Any], ufl.Form]]
    positions: ArrayLike | None = None

    def place(self, space: Space) -> Placed:
        candidates = self._describe(len(self.functionals), self.positions)
        test, rows = ufl.TestFunction(state_space(space).function_space), []
        for name, functional in zip(candidates.names, self.functionals, strict=True):
            with at(f"functional {name}"):
                form = functional(test)
                if not isinstance(form, ufl.Form) or form.arguments() != (test,):
                    raise InputError("it must be an integral that is linear in u, such as u*dx")
                rows.append(own_entries(space, assemble_vector(compile_form(form))[None]))
        return Placed(sparse.vstack(rows, format="csr"), candidates)


@dataclass(frozen=True, eq=False)
class MatrixSensors(Sensors):
    """The rows of a NumPy or SciPy `matrix`, whose columns are in the order of the state."""

    matrix: Any
    positions: ArrayLike | None = None

    def place(self, space: Space) -> Placed:
        matrix = as_matrix("matrix", self.matrix)
        candidates = self._describe(matrix.shape[0], self.positions)
        rows = own_rows("matrix", matrix, Space(space.comm, len(candidates)), space)
        return Placed(rows, candidates)
