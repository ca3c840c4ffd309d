"""A steady incompressible flow, for use as a coefficient."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from oed.errors import ComputationError, InputError, positive
from oed.fem import compat
from oed.fem.compiling import compile_form
from oed.fem.interpolation import field_space, function_of
from oed.fem.unknowns import assign
from oed.models.dirichlet import Constraints, Dirichlet
from oed.models.newton import Equation, NewtonError


def navier_stokes(mesh: Any, viscosity: float, wall: Any) -> Any:
    """The velocity of steady Navier-Stokes flow, by Taylor-Hood elements.

    Args:
        wall: the velocity on the whole boundary, as a list or a UFL vector. As much must flow
            out as flows in.
    """
    dimension, cell = mesh.geometry.dim, mesh.basix_cell()
    if dimension != mesh.topology.dim or dimension == 1:
        raise InputError("a flow needs a plane or solid mesh; give the wind as an expression")
    elements = [
        basix.ufl.element("P", cell, 2, shape=(dimension,)),
        basix.ufl.element("P", cell, 1),
    ]
    space = field_space(fem.functionspace(mesh, basix.ufl.mixed_element(elements)))
    both = fem.Function(space.function_space)
    (w, p), (v, q) = ufl.split(both), ufl.TestFunctions(space.function_space)
    inertia, nu = fem.Constant(mesh, 0.0), fem.Constant(mesh, positive("viscosity", viscosity))
    stress = 2 * nu * ufl.sym(ufl.grad(w))
    momentum = ufl.inner(stress, ufl.grad(v)) + inertia * ufl.dot(ufl.grad(w) * w, v)
    residual = (momentum - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx
    constraints = Constraints(space, [Dirichlet("boundary", wall, 0)])
    state = constraints.impose(np.zeros(space.local))
    assign(both, state)
    _check_balance(w, mesh)
    _pin_pressure(constraints)
    forms = [compile_form(form) for form in (residual, ufl.derivative(residual, both))]
    equation = Equation(both, forms[0], forms[1], constraints, None)
    solver = equation.factor()
    state, reached, stride = equation.solve_linear(state, solver), 0.0, 1.0
    while reached < 1:  # from Stokes flow, in one stride if Newton's method can
        inertia.value = min(reached + stride, 1.0)
        try:
            state, reached = equation.solve(state, solver), float(inertia.value)
        except NewtonError:
            stride /= 3
            if stride < 1e-3:
                raise ComputationError(
                    "no steady flow was found; raise the viscosity or refine the mesh"
                ) from None
            assign(both, state)
            equation.factor(solver, check=False)
    solver.destroy()
    assign(both, state)
    velocities, dofs = compat.collapse(space.function_space.sub(0))
    own = field_space(velocities)
    return function_of(own, both.x.array[dofs[: own.local]])


def _check_balance(velocity: Any, mesh: Any) -> None:
    flux, speed = ufl.dot(velocity, ufl.FacetNormal(mesh)), ufl.sqrt(ufl.dot(velocity, velocity))
    net, gross = (
        mesh.comm.allreduce(fem.assemble_scalar(compile_form(value * ufl.ds)))
        for value in (flux, speed)
    )
    if abs(net) > 0.02 * gross:
        raise InputError(
            f"wall lets a net {net:.3g} flow out, which an incompressible flow cannot; balance "
            "the inflow and the outflow"
        )


def _pin_pressure(constraints: Constraints) -> None:
    """Only differences of pressure matter, so fix it at the first node."""
    pressures, dofs = compat.collapse(constraints.space.function_space.sub(1))
    first = np.flatnonzero(field_space(pressures).ids == 0)
    constraints.fixed[dofs[first]] = True
