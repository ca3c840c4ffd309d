"""The bi-Laplacian prior: a Matérn field, through its stochastic PDE."""

import math
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import chebyshev

from oed.arrays import Array
from oed.errors import InputError, positive
from oed.fem.compiling import compile_form
from oed.fem.spaces import is_nodal
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Options, Solver
from oed.linalg.space import Space
from oed.priors.calibration import warn_unless_matern
from oed.priors.factors import Factor
from oed.priors.gaussian import Prior


@dataclass(frozen=True, eq=False, kw_only=True)
class BiLaplacianPrior(Prior):
    """A Matérn field, whose covariance is A^-1 M A^-1 with A = gamma K + delta M + a Robin term.

    K and M are the stiffness and mass matrices. Give `gamma` and `delta`, or `std` and
    `correlation_length`. The field has the latter two far from the boundary and on a fine mesh;
    they are measured, and a warning says so if it does not have them.

    Attributes:
        gamma: the weight of the stiffness.
        delta: the weight of the mass.
        std: the standard deviation at a point.
        correlation_length: the distance at which the correlation has fallen to about 0.14.
        robin: whether to even out the variance near the boundary (Daon and Stadler, 2018).
        petsc: options for a PETSc solver of A, in place of the default direct one.
    """

    gamma: float | None = None
    delta: float | None = None
    std: float | None = None
    correlation_length: float | None = None
    robin: bool = True
    petsc: Options | None = None

    def coefficients(self, dimension: int) -> tuple[float, float]:
        """Its gamma and delta.

        Args:
            dimension: that of the mesh's cells.
        """
        given = [v is not None for v in (self.gamma, self.delta, self.std, self.correlation_length)]
        if given == [True, True, False, False]:
            return positive("gamma", self.gamma), positive("delta", self.delta)
        if given != [False, False, True, True]:
            raise InputError("give either gamma and delta, or std and correlation_length")
        nu = 2 - dimension / 2
        kappa = math.sqrt(8 * nu) / positive("correlation_length", self.correlation_length)
        gamma = math.sqrt(math.gamma(nu) / (4 * math.pi) ** (dimension / 2)) / kappa**nu
        gamma /= positive("std", self.std)
        return gamma, gamma * kappa**2

    def _factor(self, space: Space) -> Factor:
        V = space.function_space
        if V is None or not is_nodal(V) or V.element.basix_element.discontinuous:
            raise InputError(
                "a bilaplacian prior needs a continuous field as the unknown; raise its degree to "
                "1 or more, or use a normal or kernel prior"
            )
        gamma, delta = self.coefficients(V.mesh.topology.dim)
        robin = self.robin * math.sqrt(gamma * delta) / 1.42
        a, b, c = (fem.Constant(V.mesh, float(value)) for value in (gamma, delta, robin))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        form = (a * ufl.inner(ufl.grad(u), ufl.grad(v)) + b * ufl.inner(u, v)) * ufl.dx
        factor = _Elliptic(space, form + c * ufl.inner(u, v) * ufl.ds, self.petsc)
        if self.std is not None and self.correlation_length is not None:
            warn_unless_matern(factor, self.std, self.correlation_length)
        return factor


class _Elliptic(Factor):
    """L = A^-1 M, on white noise in the L2 inner product."""

    euclidean = False

    def __init__(self, space: Space, form: ufl.Form, options: Options | None) -> None:
        self.unknown = self.latent = space
        self._form, self._options = form, options

    @cached_property
    def _solver(self) -> Solver:
        matrix = Matrix.assemble(compile_form(self._form))
        return Solver(matrix, self._options, spd=True, flat=self.unknown.flat)

    _mass: Matrix

    def push(self, z: Array) -> Array:
        return self._solver.solve(self._mass @ z)

    def pull(self, functionals: Array) -> Array:
        return self._solver.solve(functionals)

    def metric(self, z: Array) -> Array:
        return self._mass @ z

    def white(self, normal: Array) -> Array:
        return self._scale * self._power(-0.5, normal)

    def colour(self, z: Array) -> Array:
        return self._power(0.5, z / self._scale)

    def root(self, normal: Array) -> Array:
        return self._solver.solve(self._power(0.5, normal) / self._scale)

    @cached_property
    def _scale(self) -> Array:
        return self._mass.diagonal()[:, None] ** -0.5

    @cached_property
    def _spectrum(self) -> tuple[float, float]:
        """The mass matrix with unit diagonal has its eigenvalues among a cell's (Wathen, 1987)."""
        V = self.unknown.function_space
        element = V.element.basix_element
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
        table = element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
        values = np.linalg.svd(table / np.linalg.norm(table, axis=0), compute_uv=False) ** 2
        margin = 1.001 if V.mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 3.0
        return values[-1] / margin, values[0] * margin

    @cached_property
    def _shifted(self) -> Matrix:
        """Twice that matrix, mapped so that its eigenvalues lie in [-1, 1]."""
        low, high = self._spectrum
        shifted = Matrix(self._mass.mat.copy()).scale_rows(self._scale[:, 0], columns_too=True)
        shifted.mat.scale(4 / (high - low))
        shifted.mat.shift(-2 * (high + low) / (high - low))
        return shifted

    def _power(self, exponent: float, block: Array) -> Array:
        """A power of the mass matrix with unit diagonal, by a Chebyshev series.

        Unlike a Cholesky factor, this does not depend on the order of the nodes or on the ranks.
        """
        low, high = self._spectrum
        rate = (math.sqrt(high / low) - 1) / (math.sqrt(high / low) + 1)
        degree = math.ceil(math.log(1e-12) / math.log(rate))
        series = chebyshev.Chebyshev.interpolate(lambda x: x**exponent, degree, (low, high)).coef
        before, current = np.asfortranarray(block), 0.5 * (self._shifted @ block)
        result = series[0] * before + series[1] * current
        for coefficient in series[2:]:
            following = self._shifted @ current
            following -= before
            result += coefficient * following
            before, current = current, following
        return result
