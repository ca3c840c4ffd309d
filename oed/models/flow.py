"""A steady incompressible flow, for use as a coefficient."""

from contextlib import suppress
from functools import partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from oed import memory
from oed.arrays import Array
from oed.errors import ComputationError, InputError, positive
from oed.fem import compat
from oed.fem.compiling import compile_form
from oed.fem.interpolation import as_expression, field_space, function_of, lagrange
from oed.fem.unknowns import assemble_vector, assign
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import SingularError
from oed.models.dirichlet import Constraints, Dirichlet
from oed.models.newton import Equation, NewtonError
from oed.parallel import from_first_group
from oed.progress import log

# Of all the flow through the wall, a net share above the first gets a warning, then a refusal.
_UNEVEN, _UNBALANCED = 1e-3, 0.02
_ROUNDING = 1e-7  # of the speed on the wall, as a mesh file's coordinates may be rounded
_BYTES_A_CELL = 12_000  # roughly what the sweeps take

Coarse = tuple[Any, Array]  # a mesh on one rank, and its cell around each cell of a refined one


def navier_stokes(mesh: Any, viscosity: float, wall: Any) -> Any:
    """Solve for steady Navier-Stokes flow of density 1, with Taylor-Hood elements.

    The velocity w and the pressure p satisfy (w . grad) w - 2 viscosity div sym grad w + grad p = 0
    and div w = 0.

    Args:
        mesh: a DOLFINx mesh of a plane or solid domain.
        viscosity: the kinematic viscosity.
        wall: the velocity on the whole boundary, as a list or a UFL vector with an entry for each
            axis. As much must flow out as flows in.

    Returns:
        The velocity, a DOLFINx function of degree 2, which a residual may use as a coefficient.
    """
    check_wall(mesh, wall)
    return _Flow(mesh, viscosity, wall).velocity(None)


def shared_velocity(
    mesh: Any, viscosity: float, wall: Any, world: Any, coarse: Coarse | None = None
) -> Array:
    """The velocity in canonical order, which the first group of `world` solves for all."""

    def solve() -> Array:
        velocity = _Flow(mesh, viscosity, wall).velocity(coarse)
        space = field_space(velocity.function_space)
        return space.gather(velocity.x.array[: space.local], everywhere=False)

    if mesh.comm.bcast(world.rank):  # the first group's solve leaves it such pages at hand
        memory.take_pages(_BYTES_A_CELL * mesh.topology.index_map(mesh.topology.dim).size_local)
    return from_first_group(world, mesh.comm, solve)


def check_wall(mesh: Any, wall: Any) -> None:
    """Refuse a wall that lets more in than out: the excess would leave at the pinned pressure.

    The net flow is compared with the flow through the wall, whatever its speed along it. Where the
    given velocity jumps, its values at the nodes leak a little, so either may show the balance.
    """
    dimension = mesh.geometry.dim
    if dimension != mesh.topology.dim or dimension == 1:
        raise InputError("a flow needs a plane or solid mesh; give the wind as an expression")
    space, given = field_space(lagrange(mesh, 2, dimension)), as_expression(wall)
    at_nodes = function_of(space, Constraints(space, [Dirichlet("boundary", wall)]).impose(
        np.zeros(space.local)
    ))  # fmt: skip
    normal = ufl.FacetNormal(mesh)

    def total(integrand: Any, degree: int = 4) -> float:
        form = integrand * ufl.ds(domain=mesh, degree=degree)
        return 0.0 if form.empty() else mesh.comm.allreduce(fem.assemble_scalar(compile_form(form)))

    flux = ufl.dot(at_nodes, normal)
    net, speed = total(flux), total(ufl.sqrt(ufl.dot(at_nodes, at_nodes)))
    if abs(net) <= _ROUNDING * speed:
        return
    given = given if given.ufl_shape else ufl.as_vector([given] * dimension)
    fine, finer = (total(ufl.dot(given, normal), degree) for degree in (17, 29))
    certain = abs(finer) - 2 * abs(finer - fine) - _ROUNDING * speed
    through = total(abs(ufl.dot(given, normal)), 29) + _ROUNDING * speed
    excess = min(abs(net), certain) / through
    shown = finer if certain > _UNEVEN * through else net
    said = f"wall lets a net {abs(shown):.3g} flow {'out' if shown > 0 else 'in'}"
    if excess > _UNBALANCED or abs(net) > _UNBALANCED * speed:
        raise InputError(
            f"{said}, which an incompressible flow cannot; balance the inflow and the outflow"
        )
    if excess > _UNEVEN:
        log.warning(f"{said}, which one node makes up for; balance the inflow and the outflow")


class _Flow:
    """The discrete equations, whose inertia can be turned up from Stokes flow."""

    def __init__(self, mesh: Any, viscosity: float, wall: Any) -> None:
        self._viscosity, dimension = positive("viscosity", viscosity), mesh.geometry.dim
        elements = [
            basix.ufl.element("P", mesh.basix_cell(), 2, shape=(dimension,)),
            basix.ufl.element("P", mesh.basix_cell(), 1),
        ]
        space = field_space(fem.functionspace(mesh, basix.ufl.mixed_element(elements)))
        self._both = both = fem.Function(space.function_space)
        (w, p), (v, q) = ufl.split(both), ufl.TestFunctions(space.function_space)
        self._inertia, nu = fem.Constant(mesh, 1.0), fem.Constant(mesh, self._viscosity)
        stress = 2 * nu * ufl.sym(ufl.grad(w))
        momentum = ufl.inner(stress, ufl.grad(v)) + self._inertia * ufl.dot(ufl.grad(w) * w, v)
        residual = (momentum - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx
        forms = [compile_form(form) for form in (residual, ufl.derivative(residual, both))]
        constraints = Constraints(space, [Dirichlet("boundary", wall, 0)])
        self._at_rest = constraints.impose(np.zeros(space.local))
        velocities, dofs = compat.collapse(space.function_space.sub(0))
        self._velocities = field_space(velocities)
        self._dofs = dofs[: self._velocities.local]
        self._on_wall = constraints.fixed[self._dofs]
        _pin_pressure(constraints)
        assemblers = partial(assemble_vector, forms[0]), partial(Matrix.assemble, forms[1])
        self._equation = Equation(both, *assemblers, constraints, None)

    def velocity(self, coarse: Coarse | None) -> Any:
        state = None
        if coarse is not None:
            with suppress(ComputationError, SingularError):  # that mesh may be too coarse
                state = self._from_guess(self._guess(*coarse))
        state = self._from_stokes() if state is None else state
        return function_of(self._velocities, state[self._dofs])

    def _guess(self, mesh: Any, around: Array) -> Array:
        """The flow on a coarser mesh, which is close enough for one factorisation to serve."""
        from scipy.spatial import KDTree

        fine, dimension = self._velocities.function_space, mesh.geometry.dim
        points, wall = fine.tabulate_dof_coordinates(), fem.Function(lagrange(mesh, 2, dimension))
        given, on_wall = (
            self._at_rest[self._dofs].reshape(-1, dimension),
            self._on_wall[::dimension],
        )
        nearest = KDTree(points[on_wall]).query(wall.function_space.tabulate_dof_coordinates())[1]
        wall.x.array[:] = given[on_wall][nearest].ravel()
        cells = np.empty(len(points), np.int32)
        cells[fine.dofmap.list] = around[:, None]
        found = _Flow(mesh, self._viscosity, wall).velocity(None).eval(points, cells)
        state = self._at_rest.copy()
        state[self._dofs] = np.where(on_wall[:, None], given, found).ravel()
        return state

    def _from_guess(self, state: Array) -> Array:
        assign(self._both, state)
        solver = self._equation.factor()
        try:
            return self._equation.solve(state, solver)
        finally:
            solver.destroy()

    def _from_stokes(self) -> Array:
        """Continuation in the inertia, in one stride if Newton's method can."""
        equation, self._inertia.value = self._equation, 0.0
        assign(self._both, self._at_rest)
        solver = equation.factor()
        state, reached, stride = equation.solve_linear(self._at_rest, solver), 0.0, 1.0
        while reached < 1 and stride > 1e-3:
            self._inertia.value = min(reached + stride, 1.0)
            try:
                state, reached = equation.solve(state, solver), float(self._inertia.value)
            except NewtonError:
                stride /= 3
                assign(self._both, state)
                equation.factor(solver, check=False)
        solver.destroy()
        if reached < 1:
            raise ComputationError(
                "no steady flow was found; raise the viscosity or refine the mesh"
            )
        return state


def _pin_pressure(constraints: Constraints) -> None:
    """Only differences of pressure matter, so fix it at the first node."""
    pressures, dofs = compat.collapse(constraints.space.function_space.sub(1))
    first = np.flatnonzero(field_space(pressures).ids == 0)
    constraints.fixed[dofs[first]] = True
