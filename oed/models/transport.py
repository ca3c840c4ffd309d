"""Advection as a residual holds it: the cell Péclet number, and streamline stabilisation.

For each scalar state u with the test function v, the integrand over cells is f v + g . grad(v).
The velocity is then df/dgrad(u) - dg/du, and the diffusivity the mean of the diagonal of
dg/dgrad(u). All of these are found by UFL, so the user names none of them.
"""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices

from oed.fem.interpolation import cell_sizes
from oed.fem.rewriting import derivative, nodes, rewritten


def _factor(integrand: Any, number: int, entry: tuple[int, ...], axis: int | None) -> Any:
    """What multiplies an entry of an argument or, with an `axis`, its derivative along that."""
    wanted = (*entry, *([] if axis is None else [axis]))

    def rule(node: Any, _: list[Any]) -> Any:
        indexed = isinstance(node, classes.Indexed)
        terminal, indices = node.ufl_operands if indexed else (node, ())
        while isinstance(terminal, classes.Grad):
            terminal = terminal.ufl_operands[0]
        if not isinstance(terminal, classes.Argument) or terminal.number() != number:
            return None
        return node if node.ufl_shape else ufl.as_ufl(float(tuple(map(int, indices)) == wanted))

    return rewritten(integrand, rule)


@dataclass(frozen=True, eq=False)
class Transport:
    """The advection of one scalar state in one integral over cells.

    Attributes:
        strong: the state's equation in strong form, within a cell.
        size: of a cell, divided by the state's degree.
    """

    integral: Any
    test: Any
    velocity: Any
    diffusivity: Any
    strong: Any
    size: Any

    @property
    def peclet(self) -> Any:
        speed = ufl.sqrt(ufl.inner(self.velocity, self.velocity))
        return speed * self.size / (2 * abs(self.diffusivity))

    def stabilisation(self) -> Any:
        """The streamline upwind Petrov-Galerkin term, which is zero for the exact solution."""
        carried = 4 * ufl.inner(self.velocity, self.velocity) / self.size**2
        delay = (carried + (12 * self.diffusivity / self.size**2) ** 2 + 1e-200) ** -0.5
        term = delay * ufl.dot(self.velocity, ufl.grad(self.test)) * self.strong
        return self.integral.reconstruct(term)


def transports(form: ufl.Form, u: Any, scalars: dict[tuple[int, ...], int]) -> list[Transport]:
    """Of the states with these entries and degrees, in each part of the mesh that has some."""
    space, (test,) = u.function_space, form.arguments()
    axes, found = range(space.mesh.geometry.dim), []
    cells = [each for each in form.integrals() if each.integral_type() == "cell"]
    for part in dict.fromkeys(each.subdomain_id() for each in cells):
        own = [each for each in cells if each.subdomain_id() == part]
        shared = [each for each in cells if each.subdomain_id() == "everywhere" != part]
        here, whole = (
            expand_indices(sum(i.integrand() for i in some)) for some in (own, own + shared)
        )
        if not any(True for _ in nodes(whole, classes.Grad)):
            continue

        def slopes(integrand: Any) -> Any:
            slope = derivative(integrand, u, ufl.TrialFunction(space))
            return ufl.zero() if slope is None else expand_indices(slope)

        jacobian, whole_jacobian = slopes(here), slopes(whole)
        for entry, degree in scalars.items():

            def between(slope: Any, a: int | None, b: int | None, entry: Any = entry) -> Any:
                return _factor(_factor(slope, 0, entry, a), 1, entry, b)

            velocity = [between(jacobian, None, a) - between(jacobian, a, None) for a in axes]
            if all(isinstance(each, classes.Zero) for each in velocity):
                continue
            diffusivity = sum(between(whole_jacobian, a, a) for a in axes) / len(axes)
            fluxes = [_factor(whole, 0, entry, a) for a in axes]
            varying = [
                (a, g)
                for a, g in enumerate(fluxes)
                if any(True for _ in nodes(g, classes.FormArgument, classes.GeometricQuantity))
            ]
            strong = _factor(whole, 0, entry, None) - sum(
                expand_derivatives(g.dx(a)) for a, g in varying
            )
            size = cell_sizes(space.mesh) / degree
            own_test = test[entry] if entry else test
            found.append(
                Transport(own[0], own_test, ufl.as_vector(velocity), diffusivity, strong, size)
            )
    return found
