"""Smoothed total variation, a regulariser that keeps sharp edges."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from oed.arrays import Array
from oed.errors import InputError, positive
from oed.fem.compiling import compile_form, with_fixed_quadrature
from oed.fem.unknowns import assemble_vector, assign
from oed.inference.noisy import Stacked
from oed.inference.trajectory import EveryState, pieces
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Solver, conjugate_gradients
from oed.linalg.space import Space
from oed.priors.factors import Factor
from oed.problem import Problem


@dataclass(frozen=True)
class TotalVariation:
    """A regulariser for a field with sharp edges, to use in place of its prior.

    Its cost is `weight` times the integral of sqrt(|grad(m - prior mean)|² + smoothing²). For a
    discontinuous field, the jumps between cells count too.

    Attributes:
        weight: how much the cost counts against half the chi-square of the readings.
        smoothing: a smaller one gives sharper edges, and takes more steps.
    """

    weight: float
    smoothing: float = 1e-3


class _Edges:
    """The total variation of one field, with its derivatives at the last point of `expand`."""

    def __init__(self, space: Space, settings: TotalVariation) -> None:
        V = space.function_space
        if V is None:
            raise InputError("total variation needs a field as the unknown; use the prior")
        weight, smoothing = (
            fem.Constant(V.mesh, positive(name, getattr(settings, name)))
            for name in ("weight", "smoothing")
        )
        self._m, self._before = m, before = fem.Function(V), fem.Function(V)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        element, parts = V.element.basix_element, []
        if element.embedded_superdegree > 0:
            parts.append((ufl.grad, smoothing, ufl.dx(degree=2 * element.embedded_superdegree)))
        if element.discontinuous:
            jumps = ufl.dS(degree=2 * element.embedded_superdegree)
            parts.append((ufl.jump, smoothing * ufl.avg(ufl.CellDiameter(V.mesh)), jumps))
        cost = curvature = 0
        for change, least, measure in parts:
            size, was = (ufl.sqrt(ufl.inner(change(f), change(f)) + least**2) for f in (m, before))
            along = ufl.inner(change(m), change(u)) * ufl.inner(change(m), change(v)) / size**2
            cost += weight * size * measure
            # Newton overshoots where an edge is fading, so there this leans to lagged diffusivity.
            # Once the steps are small it is the true Hessian.
            newton = ufl.min_value(size / was, 1.0)
            curvature += (
                weight * (ufl.inner(change(u), change(v)) - newton * along) / size * measure
            )
        cost = with_fixed_quadrature(cost)
        self._forms = [compile_form(f) for f in (cost, ufl.derivative(cost, m), curvature)]
        self._space, self._last = space, np.zeros(space.local)
        self._solver: Solver | None = None

    def cost(self, x: Array) -> float:
        """This rank's share."""
        assign(self._m, x[:, 0])
        return float(fem.assemble_scalar(self._forms[0]))

    def expand(self, x: Array, stiffness: float, invert_exactly: bool) -> Array:
        """The gradient. `precondition` will count a further curvature of `stiffness` an entry."""
        assign(self._m, x[:, 0])
        assign(self._before, self._last)
        self._last = x[:, 0]
        self._matrix = Matrix.assemble(
            self._forms[2], self._solver.matrix if self._solver else None
        )
        # Constants cost nothing, and a shift keeps the matrix regular. A preconditioner needs a
        # larger one, or constants swamp the residual by which conjugate gradients stop.
        typical = self._matrix.mat.norm() / np.sqrt(self._space.size)
        self._lift = stiffness + (0.0 if invert_exactly else typical / self._space.size)
        self._matrix.mat.shift(1e-9 * typical + self._lift)
        if self._solver is None:
            self._solver = Solver(self._matrix, spd=True)
        else:
            self._solver.refresh(check=False)
        return assemble_vector(self._forms[1])[:, None]

    def curvature(self, direction: Array) -> Array:
        return self._matrix @ direction - self._lift * direction

    def precondition(self, residual: Array) -> Array:
        assert self._solver is not None
        return self._solver.solve(residual)


class _Increments:
    """Coordinates for total variation on the unknown: that, and the white noise of each step."""

    fields, stiffness = 1, 0.0

    def __init__(self, problem: Problem) -> None:
        self._noise = problem.factor.noise if isinstance(problem.factor, Stacked) else ()
        self._inputs = [problem.visible.unknown, *(step.unknown for step in self._noise)]
        self.spaces = [problem.visible.unknown, *(step.latent for step in self._noise)]

    def active(self, x: Array) -> Array:
        return x

    def push(self, x: Array) -> Array:
        field, *rest = pieces(x, self.spaces)
        return np.vstack([field, *(n.root(z) for n, z in zip(self._noise, rest, strict=True))])

    def pull(self, functionals: Array) -> Array:
        field, *rest = pieces(functionals, self._inputs)
        steps = zip(self._noise, rest, strict=True)
        return np.vstack([field, *(noise.root_transposed(load) for noise, load in steps)])

    def quadratic(self, x: Array) -> Array:
        """The Hessian of the noise's cost, times x."""
        split = self.spaces[0].local
        return np.vstack([np.zeros_like(x[:split]), x[split:]])

    def of(self, change: Array) -> Array:
        """Coordinates with the fields that this change of the model's inputs gives."""
        split = self.spaces[0].local
        return np.pad(change[:split], ((0, sum(s.local for s in self.spaces[1:])), (0, 0)))


class _States:
    """Coordinates for total variation on every state: the states themselves."""

    def __init__(self, factor: EveryState) -> None:
        self._path = path = factor.trajectory
        self.fields = len(path.noise) + 1
        self.spaces = [path.state] * self.fields
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (path.state.size, 1))[path.state.ids]
        weighed = path.weigh([signs] * len(path.noise))
        self.stiffness = sum(path.state.dot(signs, w) for w in weighed) / len(weighed)
        self.stiffness /= path.state.size

    def _free(self, x: Array) -> list[Array]:
        first, *rest = np.split(x, self.fields)
        return [first, *(self._path.free * state for state in rest)]

    def active(self, x: Array) -> Array:
        """`x` without the entries that Dirichlet values fix."""
        return np.vstack(self._free(x))

    def push(self, x: Array) -> Array:
        states = self._free(x)
        return np.vstack([states[0], *self._path.increments(states)])

    def pull(self, functionals: Array) -> Array:
        own, *loads = np.split(functionals, self.fields)
        first, *rest = self._path.transposed(loads)
        return np.vstack([first + own, *(self._path.free * state for state in rest)])

    def quadratic(self, x: Array) -> Array:
        field, *increments = np.split(self.push(x), self.fields)
        held = self.stiffness * (x - self.active(x))
        return self.pull(np.vstack([np.zeros_like(field), *self._path.weigh(increments)])) + held

    def of(self, change: Array) -> Array:
        field, *increments = np.split(change, self.fields)
        return np.vstack(self._path.states(field, increments))


class Variation:
    """Total variation as a regulariser for `minimise`. Noisy dynamics keep their own cost."""

    tolerance, accuracy, quadratic = 1e-9, 1e-2, False

    def __init__(self, problem: Problem, settings: TotalVariation) -> None:
        factor = problem.factor
        self.chart = _States(factor) if isinstance(factor, EveryState) else _Increments(problem)
        self.inputs, self.space = problem.model.unknown, Space.stack(self.chart.spaces)
        self._edges = [_Edges(problem.visible.unknown, settings) for _ in range(self.chart.fields)]

    def _fields(self, x: Array) -> list[tuple[_Edges, Array]]:
        parts = pieces(self.chart.active(x), self.chart.spaces)
        return list(zip(self._edges, parts, strict=False))

    def _plus_quadratic(self, parts: list[Array], x: Array) -> Array:
        result, fields = self.chart.quadratic(x), self.chart.active(np.vstack(parts))
        result[: len(fields)] += fields
        return result

    def cost(self, x: Array) -> float:
        own = sum(edges.cost(field) for edges, field in self._fields(x))
        return float(self.space.comm.allreduce(own + np.vdot(x, self.chart.quadratic(x)) / 2))

    def expand(self, x: Array, invert_exactly: bool = False) -> Array:
        stiffness = self.chart.stiffness
        parts = [edges.expand(field, stiffness, invert_exactly) for edges, field in self._fields(x)]
        return self._plus_quadratic(parts, x)

    def curvature(self, direction: Array) -> Array:
        parts = [edges.curvature(field) for edges, field in self._fields(direction)]
        return self._plus_quadratic(parts, direction)

    def precondition(self, residual: Array) -> Array:
        fields = np.vstack([edges.precondition(field) for edges, field in self._fields(residual)])
        result = self.chart.active(np.vstack([fields, residual[len(fields) :]]))
        return result + (residual - self.chart.active(residual)) / (self.chart.stiffness or 1.0)

    def push(self, x: Array) -> Array:
        return self.chart.push(x)

    def pull(self, functionals: Array) -> Array:
        return self.chart.pull(functionals)


class Laplace(Factor):
    """The Gaussian whose precision is the curvature of `variation` at a `change` from the mean."""

    euclidean = drawable = False

    def __init__(self, variation: Variation, change: Array) -> None:
        for _ in range(2):  # with no step between, the curvature is the true Hessian
            variation.expand(variation.chart.of(change[:, None]), invert_exactly=True)
        self.unknown, self.latent, self._variation = variation.inputs, variation.space, variation

    def push(self, z: Array) -> Array:
        return self._variation.push(z)

    def pull(self, functionals: Array) -> Array:
        variation, loads = self._variation, self._variation.pull(functionals)
        if variation.chart.fields == 1:
            return variation.precondition(loads)
        return conjugate_gradients(
            self.latent.comm, variation.curvature, loads, 1e-10, variation.precondition
        )

    def metric(self, z: Array) -> Array:
        return self._variation.curvature(z)
