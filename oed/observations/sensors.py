"""Candidate sensors: where they could go, and what they would read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy import sparse

from oed.arrays import Array, as_points
from oed.candidates import Candidates, NoiseCorrelation
from oed.candidates.places import Places, followed_by, grouped
from oed.errors import InputError, at, brief
from oed.fem.diagnostics import warn_of_empty_sets
from oed.fem.forms import Form
from oed.fem.interpolation import field_space, lagrange
from oed.fem.points import Component, own_entries, ray_rows, scalar_part, state_space, whole_nodes
from oed.fem.pointwise import Points
from oed.geometry.cells import Nodes
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.models.matrix_model import as_matrix, own_rows
from oed.models.sweeps import Model
from oed.observations.probes import Probes, Reads, Rows, at_points


@dataclass(frozen=True, eq=False)
class Placed:
    """Sensors on a model. Without `places`, each candidate has one place among the `probes`."""

    probes: Probes
    candidates: Candidates
    nodes: Nodes | None = None
    places: Places | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensors(ABC):
    """What all sensors have.

    Attributes:
        noise_std: the standard deviation of a reading's noise; one number, or (n,).
        times: (T,), when every sensor reads. None for a steady model.
        names: n names. By default the sensors are numbered from 1.
        costs: one number, or (n,).
        noise_correlation: by default the noise is independent.
        component: for a vector or mixed state, the subspace that points and rays read.
        existing: the names of those that are in place already, or True for all. They count as
            read, take no budget and never fail.
        budget: the most sensors of this kind that a design may hold.
    """

    noise_std: ArrayLike
    times: Sequence[float] | Array | None = None
    names: Sequence[str] | None = None
    costs: ArrayLike = 1.0
    noise_correlation: NoiseCorrelation | None = None
    component: Component = None
    existing: Sequence[str] | bool = False
    budget: int | None = None

    @abstractmethod
    def place(self, model: Model) -> Placed:
        """Find what each sensor reads. `Problem` calls this.

        Args:
            model: the one whose state is read.
        """

    def _describe(self, count: int, positions: ArrayLike | None, names: Any = None) -> Candidates:
        names = names if self.names is None else self.names
        return Candidates.describe(
            count,
            self.noise_std,
            positions,
            names,
            self.costs,
            self.noise_correlation,
            self.existing,
        )


@dataclass(frozen=True, eq=False)
class PointSensors(Sensors):
    """Sensors at given points. Names, noise and costs are given for each point.

    Attributes:
        points: (p, dimension).
        reads: a function of the state u that gives a UFL expression, such as `u[1].dx(0)`.
            Parameters named `m`, `t` and `experiment` get the unknown, the time and the
            experiment's name. Each entry of a vector is a reading. By default, the state itself.
        groups: a name for each point, or "". Points with the same one are a single candidate of
            that name and with one cost, such as a borehole or a route, placed at its first point.
        point_times: (p,). A point that has a number here, not NaN, is read at that time alone.
    """

    points: ArrayLike
    reads: Callable[..., Any] | None = field(default=None, kw_only=True)
    groups: Sequence[str] | None = field(default=None, kw_only=True)
    point_times: ArrayLike | None = field(default=None, kw_only=True)

    def place(self, model: Model) -> Placed:
        candidates, places = self.described()
        points = candidates.positions if places is None else places.positions
        assert points is not None
        labels = candidates.names if places is None else places.names
        probes = at_points(model, points, labels, self.reads, self.component)
        return Placed(probes, candidates, None, places)

    def described(self) -> tuple[Candidates, Places | None]:
        """The candidates, and their places if those are not simply their positions."""
        keys = "noise_std names costs noise_correlation existing groups point_times"
        described = {key: getattr(self, key) for key in keys.split()}
        return grouped(as_points("points", self.points), **described)


@dataclass(frozen=True, eq=False)
class NodeSensors(Sensors):
    """A sensor at every node, numbered in the order of their coordinates.

    Free positions need all the nodes, and take the readings between them from those at them.

    Attributes:
        where: keeps the nodes at which it holds; it is given coordinates, (dimension, nodes).
        reads: as for `PointSensors`.
        space: with `reads`, the scalar Lagrange space whose nodes are meant. By default it is
            continuous and of the state's degree. A discontinuous one holds gradients exactly.
        beside: existing sensors of the same kind, which need not be at nodes.
    """

    where: Callable[[Array], Array] | None = None
    reads: Callable[..., Any] | None = field(default=None, kw_only=True)
    space: Any = field(default=None, kw_only=True)
    beside: PointSensors | None = field(default=None, kw_only=True)

    def place(self, model: Model) -> Placed:
        if self.reads is None:
            part, numbers = scalar_part(model.state, self.component)
        else:
            V = state_space(model.state).function_space
            part = field_space(self.space or lagrange(V.mesh, V.ufl_element().embedded_superdegree))
        points, kept = part.gather(part.coordinates), np.arange(part.size)
        if self.where is not None:
            kept = np.flatnonzero(np.broadcast_to(self.where(points.T), part.size))
            if not len(kept):
                raise InputError("where holds at no node; widen it, or refine the mesh")
        if self.reads is None:
            ones, shape = np.ones(part.local), (part.size, model.state.size)
            rows = sparse.csr_array((ones, (part.ids, numbers[: part.local])), shape)
            probes: Probes = Rows(model, rows[kept], self.component)
        else:
            probes = Reads.of(model, self.reads, Points.at_nodes(part.function_space).only(kept))
        candidates = self._describe(len(kept), points[kept], kept + 1)
        nodes = whole_nodes(part, True) if self.where is None else None
        if self.beside is None:
            return Placed(probes, candidates, nodes)
        candidates, places = followed_by(
            candidates, *replace(self.beside, existing=True).described()
        )
        extra = slice(len(kept), None)
        probes = probes.and_at(places.positions[extra], places.names[extra])
        return Placed(probes, candidates, nodes, places)


@dataclass(frozen=True, eq=False)
class RaySensors(Sensors):
    """The state's integral along straight rays. Parts outside the mesh count for nothing.

    Attributes:
        starts: (n, dimension).
        ends: (n, dimension). A ray's position is its midpoint.
    """

    starts: ArrayLike
    ends: ArrayLike

    def place(self, model: Model) -> Placed:
        starts, ends = as_points("starts", self.starts), as_points("ends", self.ends)
        if starts.shape != ends.shape or (starts == ends).all(axis=1).any():
            raise InputError("each ray needs one start and one end, at different points")
        candidates = self._describe(len(starts), (starts + ends) / 2)
        rows = ray_rows(model.state, starts, ends, self.component)
        missed = np.flatnonzero(summed(model.state.comm, abs(rows).sum(axis=1)) == 0)
        if len(missed):
            raise InputError(
                f"the ray {brief(candidates.names[missed[0]])} misses the mesh; move or remove it"
            )
        return Placed(Rows(model, rows, self.component), candidates)


@dataclass(frozen=True, eq=False)
class FunctionalSensors(Sensors):
    """Sensors that read any linear functionals, such as the mean over a patch.

    Attributes:
        functionals: n functions from the state u to a form that is linear in it, such as u*dx(3).
        positions: (n, dimension), if the sensors have places.
    """

    functionals: Sequence[Callable[[Any], ufl.Form]]
    positions: ArrayLike | None = None

    def place(self, model: Model) -> Placed:
        candidates, space = self._describe(len(self.functionals), self.positions), model.state
        test, rows = ufl.TestFunction(V := state_space(space).function_space), []
        for name, functional in zip(candidates.names, self.functionals, strict=True):
            with at(f"functional {name}"):
                form = functional(test)
                if not isinstance(form, ufl.Form) or form.arguments() != (test,):
                    raise InputError("it must be an integral that is linear in u, such as u*dx")
                rows.append(own_entries(space, vector := Form(form).vector()[None]))
                if not space.comm.allreduce(int(vector.any())):
                    warn_of_empty_sets(f"the functional {name}", form, V.mesh)
        return Placed(Rows(model, sparse.vstack(rows, format="csr"), self.component), candidates)


@dataclass(frozen=True, eq=False)
class MatrixSensors(Sensors):
    """Sensors that read the rows of a matrix.

    Attributes:
        matrix: (n, N), a NumPy or SciPy matrix whose columns are in the order of the state.
        positions: (n, dimension), if the sensors have places.
    """

    matrix: Any
    positions: ArrayLike | None = None

    def place(self, model: Model) -> Placed:
        matrix, space = as_matrix("matrix", self.matrix), model.state
        candidates = self._describe(matrix.shape[0], self.positions)
        rows = own_rows("matrix", matrix, Space(space.comm, len(candidates)), space)
        return Placed(Rows(model, rows, self.component), candidates)
