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
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Solver
from oed.priors.factors import Factor
from oed.problem import Problem


@dataclass(frozen=True)
class TotalVariation:
    """`weight` times the integral of sqrt(|grad(m - prior mean)|^2 + smoothing^2).

    For a discontinuous field, its jumps between cells count too.
    """

    weight: float
    smoothing: float = 1e-3


class Variation:
    """Total variation as a regulariser for `minimise`.

    Inputs of the model beyond the user's unknown keep their own independent prior.
    """

    tolerance, accuracy, quadratic = 1e-9, 1e-2, False

    def __init__(self, problem: Problem, settings: TotalVariation) -> None:
        self.space = problem.model.unknown
        self._field = problem.visible.unknown
        V = self._field.function_space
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
        self._solver: Solver | None = None
        self._last = np.zeros(self._field.local)
        self._split = self._field.local
        extra = problem.factor.std if isinstance(problem.factor, Stacked) else 1.0
        self._precision = 1 / extra**2

    def cost(self, x: Array) -> float:
        assign(self._m, x[: self._split, 0])
        own = (
            fem.assemble_scalar(self._forms[0])
            + np.sum(self._precision * x[self._split :] ** 2) / 2
        )
        return float(self.space.comm.allreduce(own))

    def expand(self, x: Array, invert_exactly: bool = False) -> Array:
        assign(self._m, x[: self._split, 0])
        assign(self._before, self._last)
        self._last = x[: self._split, 0]
        self._matrix = Matrix.assemble(
            self._forms[2], self._solver.matrix if self._solver else None
        )
        # Constants cost nothing, and a shift keeps the matrix regular. A preconditioner needs a
        # larger one, or constants swamp the residual by which conjugate gradients stop.
        typical = self._matrix.mat.norm() / np.sqrt(self._field.size)
        self._lift = 0.0 if invert_exactly else typical / self._field.size
        self._matrix.mat.shift(1e-9 * typical + self._lift)
        if self._solver is None:
            self._solver = Solver(self._matrix, spd=True)
        else:
            self._solver.refresh(check=False)
        return np.vstack(
            [assemble_vector(self._forms[1])[:, None], self._precision * x[self._split :]]
        )

    def curvature(self, direction: Array) -> Array:
        field, rest = direction[: self._split], direction[self._split :]
        return np.vstack([self._matrix @ field - self._lift * field, self._precision * rest])

    def precondition(self, residual: Array) -> Array:
        assert self._solver is not None
        return np.vstack(
            [self._solver.solve(residual[: self._split]), residual[self._split :] / self._precision]
        )

    def push(self, x: Array) -> Array:
        return x

    def pull(self, functionals: Array) -> Array:
        return functionals


class Laplace(Factor):
    """The Gaussian whose precision is the curvature of `variation` at `x`."""

    euclidean = drawable = False

    def __init__(self, variation: Variation, x: Array) -> None:
        for _ in range(2):  # with no step between, the curvature is the true Hessian
            variation.expand(x[:, None], invert_exactly=True)
        self.unknown = self.latent = variation.space
        self._variation = variation

    def push(self, z: Array) -> Array:
        return z

    def pull(self, functionals: Array) -> Array:
        return self._variation.precondition(functionals)

    def metric(self, z: Array) -> Array:
        return self._variation.curvature(z)
