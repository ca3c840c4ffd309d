"""Faults of a form that no assembly reveals: jumps in the unknown, and integrals over nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from oed.fem.entities import boundary_facets
from oed.fem.forms import Form, deltas_as
from oed.fem.rewriting import COMPARISONS, involves, nodes, rewritten
from oed.linalg.matrices import summed
from oed.progress import WRONG, log

_MOST_SWITCHES = 12
_FINE_QUADRATURE = {1: 30, 2: 20, 3: 10}
_KINKS = (classes.Abs, classes.MinValue, classes.MaxValue, classes.Condition)


def has_kinks(expression: Any, *variables: Any) -> bool:
    """Whether the derivative by these may differ from one side to the other."""
    return any(involves(node, *variables) for node in nodes(expression, *_KINKS))


def _indicator(test: Any, integral: Any) -> Any:
    value = ufl.conditional(test, 1.0, 0.0)
    one_sided = any(True for _ in nodes(test, classes.Restricted))
    return (
        ufl.avg(value) if integral.integral_type() == "interior_facet" and not one_sided else value
    )


def _each(form: Form, selector: Any, comm: Any) -> Any:
    """The value of a form that is linear in `selector`, for each of that constant's entries."""
    values = np.zeros(selector.value.shape)
    for place in np.ndindex(values.shape):
        selector.value[...] = 0.0
        selector.value[place] = 1.0
        values[place] = form.scalar()
    return summed(comm, values)


class Jumps:
    """Watches a form for a jump where a comparison of the `variables` turns.

    The derivative of a condition is zero, so a derived adjoint misses that the jump moves. There
    is no fault if the two branches meet, or if the comparison does not turn.
    """

    def __init__(
        self, place: str, form: ufl.Form, variables: Sequence[Any], concrete: Callable[[Any], Any]
    ) -> None:
        self._place, self._seen, self._form = place, 0.0, None
        form = deltas_as(expand_derivatives(form), 1.0)
        tests = [test for test in nodes(form, *COMPARISONS) if involves(test, *variables)]
        ordered = (sorted(t.ufl_operands, key=lambda s: not involves(s, *variables)) for t in tests)
        pairs = list(dict.fromkeys(map(tuple, ordered)))[:_MOST_SWITCHES]
        if not pairs:
            return
        mesh = form.ufl_domains()[0]
        self._comm = mesh.ufl_cargo().comm
        for argument in form.arguments():
            function = fem.Function(argument.ufl_function_space())
            function.x.array[:] = 2 + np.sin(np.arange(len(function.x.array)))
            form = ufl.replace(form, {argument: function})
        self._selector = fem.Constant(mesh, np.zeros((len(pairs), 5)))
        terms = [
            integral.reconstruct(self._measures(number, integral, *pair))
            for number, pair in enumerate(pairs)
            for integral in form.integrals()
            if any(
                set(test.ufl_operands) == set(pair)
                for test in nodes(integral.integrand(), *COMPARISONS)
            )
        ]
        self._form = Form(concrete(ufl.Form(terms)))

    def _measures(self, number: int, integral: Any, a: Any, b: Any) -> Any:
        """Where a is above, below or at b; and, were it at b, the jump and the size there."""

        def beside(side: float) -> Any:
            def rule(node: Any, operands: list[Any]) -> Any:
                if isinstance(node, COMPARISONS) and set(node.ufl_operands) == {a, b}:
                    sign = side if node.ufl_operands[0] == a else -side
                    return type(node)(sign * (2 + self._selector[0, 0]), ufl.as_ufl(0.0))
                return node if isinstance(node, classes.Grad) else b if node == a else None

            return rewritten(integral.integrand(), rule)

        above, below = beside(1.0), beside(-1.0)
        places = [_indicator(test(a, b), integral) for test in (ufl.gt, ufl.lt, ufl.eq)]
        measures = [*places, abs(above - below), abs(above) + abs(below)]
        return sum(self._selector[number, k] * measure for k, measure in enumerate(measures))

    def observe(self) -> None:
        """Look at the form with the values that its coefficients now hold."""
        if self._form is None:
            return
        self._seen = self._seen + np.nan_to_num(_each(self._form, self._selector, self._comm))
        above, below, at, jump, size = self._seen.T
        if ((((above > 0) & (below > 0)) | (at > 0)) & (jump > 1e-9 * size)).any():
            self._form = None
            log.warning(
                f"{self._place} jumps where a condition on the unknown or the state turns. A jump "
                f"has no derivative, so the sensitivities miss its effect and {WRONG}; "
                "use a smooth form, such as (1 + tanh((b - a)/width))/2 for a < b"
            )


def warn_of_empty_sets(place: str, form: ufl.Form, mesh: Any, *changing: Any) -> None:
    """Warn of a term that is switched on by a condition that holds nowhere on its measure.

    Conditions that involve the `changing` terminals may hold later, and are passed over.
    """
    on_boundary = any(i.integral_type() == "exterior_facet" for i in form.integrals())
    if on_boundary and not mesh.comm.allreduce(len(boundary_facets(mesh))):
        log.warning(f"{place} integrates over ds, but the mesh has no boundary; drop that term")
    gates: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        for choice in nodes(integral.integrand(), classes.Conditional):
            test, _, otherwise = choice.ufl_operands
            if isinstance(otherwise, classes.Zero) and _is_fixed_place(test, changing):
                gates.setdefault(ufl.conditional(test, 1, 0), []).append(integral)
    if not gates:
        return
    selector = fem.Constant(mesh, np.zeros(len(gates)))

    def sizes(**metadata: int) -> Any:
        terms = [
            integral.reconstruct(
                selector[k] * _indicator(gate.ufl_operands[0], integral),
                metadata=integral.metadata() | metadata,
            )
            for k, (gate, integrals) in enumerate(gates.items())
            for integral in integrals
        ]
        return _each(Form(ufl.Form(terms)), selector, mesh.comm)

    if (seen := sizes()).all():
        return
    fine = _FINE_QUADRATURE[mesh.topology.dim]
    # Among many conditions, one that only falls between quadrature points is a matter of accuracy.
    empty = (seen == 0) & (not seen.any() or sizes(quadrature_degree=fine) == 0)
    if empty.any():
        test = str(list(gates)[empty.argmax()].ufl_operands[0])
        for axis, name in enumerate("xyz"):
            test = test.replace(f"x[{axis}]", name)
        log.warning(
            f"{place} integrates over an empty set: the condition {test[:80]} holds at no "
            "quadrature point; correct it, refine the mesh there, or use ds for a boundary and "
            "delta for a point"
        )


def _is_fixed_place(test: Any, changing: Sequence[Any]) -> bool:
    """Tests of a derived quantity, as in upwinding, may rightly hold nowhere."""
    derived = any(True for _ in nodes(test, ufl.Coefficient, classes.FacetNormal))
    placed = any(True for _ in nodes(test, classes.SpatialCoordinate))
    return placed and not derived and not involves(test, *changing)
