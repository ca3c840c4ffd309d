"""From a residual in continuous time to the equations of one step."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from oed.errors import InputError
from oed.fem.compiling import with_fixed_quadrature
from oed.fem.forms import check_deltas, deltas_as
from oed.fem.rewriting import components_in, derivative, involves, rewritten
from oed.fem.unknowns import Inputs, call
from oed.models.schemes import Scheme
from oed.models.transport import Transport, transports


def state_entries(space: Any) -> list[range]:
    """The entries of the value that belong to each state: a mixed space holds several."""
    mixed = space.ufl_element().is_mixed
    parts = [space.sub(k) for k in range(space.num_sub_spaces)] if mixed else [space]
    sizes = [int(np.prod(part.value_shape)) for part in parts]
    return [range(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


class Residual:
    """A user's residual, in which `rate` and `acceleration` stand for u_t and u_tt."""

    def __init__(
        self, function: Callable[..., ufl.Form], space: Any, inputs: Inputs, transient: bool
    ) -> None:
        self.space, self.inputs, self.states = space, inputs, state_entries(space)
        self.u, self.v = fem.Function(space, name="u"), ufl.TestFunction(space)
        self.rate, self.acceleration = ufl.Coefficient(space), ufl.Coefficient(space)
        rates, second = ([self.rate], {"u_tt": self.acceleration}) if transient else ([], {})
        form = call(function, self.u, *rates, inputs.m, self.v, t=inputs.t, **second)
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
            raise InputError(
                "residual: it must be an integral with the test function, such as (...)*v*dx"
            )
        self.form = with_fixed_quadrature(form)
        check_deltas(self.form)
        self.order = 2 if involves(self.form, self.acceleration) else 1

    @cached_property
    def transports(self) -> list[Transport]:
        """The advection of each scalar state."""
        element = self.space.ufl_element()
        elements = element.sub_elements if element.is_mixed else [element]
        scalars = {
            (own.start,) * element.is_mixed: max(each.embedded_superdegree, 1)
            for own, each in zip(self.states, elements, strict=True)
            if not each.reference_value_shape
        }
        return transports(self.form, self.u, scalars)

    def stabilise(self) -> None:
        """Add streamline upwinding to the equation of each state that is advected."""
        if not self.transports:
            raise InputError("the residual has no advection of a scalar to stabilise; drop that")
        added = [transport.stabilisation() for transport in self.transports]
        self.form = expand_derivatives(ufl.Form([*self.form.integrals(), *added]))

    def at_rest(self, expression: Any) -> Any:
        """With no rates and no point sources, so that it can be evaluated."""
        still = dict.fromkeys([self.rate, self.acceleration], ufl.zero(self.u.ufl_shape))
        return ufl.replace(deltas_as(expression, 0.0), still)

    def _states_of(self, entries: Collection[int]) -> set[int]:
        return {k for k, own in enumerate(self.states) if set(own) & set(entries)}

    def coupling(self, form: ufl.Form, *variables: Any) -> tuple[set[int], set[int]]:
        """The states whose equations hold any of `variables`, and those whose part they hold."""
        slopes = [derivative(form, each, ufl.TrialFunction(self.space)) for each in variables]
        found = [slope for slope in slopes if slope is not None]
        if len(self.states) == 1:
            return ({0}, {0}) if found else (set(), set())
        rows, columns = ({i for s in found for i in components_in(s, number)} for number in (0, 1))
        return self._states_of(rows), self._states_of(columns)

    def _by_state(self, chosen: Collection[int], yes: Any, no: Any) -> Any:
        if len(chosen) in (0, len(self.states)):
            return yes if chosen else no
        return ufl.as_vector(
            [(yes if k in chosen else no)[i] for k, own in enumerate(self.states) for i in own]
        )

    def equations_of(self, states: Collection[int]) -> ufl.Form:
        """The terms with the test functions of these states."""
        test = self._by_state(states, self.v, ufl.zero(self.v.ufl_shape))
        return substituted(self.form, {self.v: test})

    def multipliers(self) -> set[int]:
        """States such as a pressure, which have no rate and are not in their own equation."""
        if len(self.states) == 1:
            return set()
        _, with_rates = self.coupling(self.form, self.rate, self.acceleration)
        others = set(range(len(self.states))) - with_rates
        return {k for k in others if k not in self.coupling(self.equations_of([k]), self.u)[1]}

    def of_step(self, scheme: Scheme, memory: list[Any], time_step: Any, bend: Any) -> ufl.Form:
        """The equations for the state at the end of a step."""
        stage = scheme.stage(self.u, memory, time_step, bend)
        rates = {self.rate: stage.rate}
        rates |= {self.acceleration: stage.acceleration} if self.order == 2 else {}
        if scheme.name != "midpoint":
            return substituted(self.form, rates)
        # An equation with no derivative in time holds at the end of the step. In the middle, it
        # would let the state ring for good after any sudden change.
        dynamic, everyone = self.coupling(self.form, *rates)[0], set(range(len(self.states)))
        value = self._by_state(self.multipliers(), self.u, stage.value)
        middle = rates | {self.u: value} | self.inputs.in_the_middle()
        parts = (
            substituted(self.equations_of(dynamic), middle),
            substituted(self.equations_of(everyone - dynamic), rates),  # old UFL keeps 0*u_t
        )
        return ufl.Form([integral for part in parts for integral in part.integrals()])


def substituted(form: ufl.Form, replacements: dict[Any, Any]) -> ufl.Form:
    """With all these terminals replaced at once."""
    by_identity = {id(old): new for old, new in replacements.items()}

    def rule(node: Any, _: list[Any]) -> Any:
        same = isinstance(node, ufl.Argument) and node in replacements
        return replacements[node] if same else by_identity.get(id(node))

    result = rewritten(form, rule)
    return result if result.empty() else expand_derivatives(result)
