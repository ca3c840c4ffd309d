"""Models given by a weak form. Every derivative comes from the residual, through UFL."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from oed.arrays import Array
from oed.errors import InputError, at, positive
from oed.fem.diagnostics import Jumps, has_kinks, warn_of_empty_sets
from oed.fem.forms import Form
from oed.fem.interpolation import Interpolant, field_space
from oed.fem.pointwise import AtPoints, Points
from oed.fem.rewriting import derivative, involves, nodes, switches_on, without_overflow
from oed.fem.spaces import FieldSpace
from oed.fem.unknowns import Inputs, Unknowns
from oed.linalg.solvers import Options
from oed.models.dirichlet import Constraints, Dirichlet, resolve
from oed.models.equations import Residual, substituted
from oed.models.newton import Equation
from oed.models.schemes import Scheme
from oed.models.solution import Solution
from oed.models.sweeps import Increments, Linearization, Model


class WeakForm(Model):
    """What steady and time-dependent models share: the equations of a step, and their derivatives.

    Attributes:
        memory: the functions in which the equations see the past.
        lags: the derivative of the residual by each of those, or None.
        slopes: its derivative by each unknown that it holds.
        start: the first value of each slot of the memory that has one.
        linear: whether the equations are linear in the new state.
        fixed_operator: whether their Jacobian is the same at every step of one scheme.
        needs_history: whether any derivative depends on the states.
    """

    state: FieldSpace
    scheme = Scheme()
    start: list[Interpolant]

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        space: Any,
        unknown: Any,
        time_step: float | None,
        stabilise: bool,
    ) -> None:
        self.state, self.time_step = field_space(space), time_step
        self.unknowns = Unknowns.of(unknown, self.state.comm)
        self.unknown, self.inputs = self.unknowns.space, Inputs(self.unknowns, space.mesh)
        self.residual = Residual(residual, space, self.inputs, time_step is not None)
        if stabilise:
            self.residual.stabilise()
        self.u, self.memory = self.residual.u, list[Any]()
        self.bend = fem.Constant(space.mesh, 0.0)

    def _derive(
        self, form: ufl.Form, dirichlet: Sequence[Dirichlet], petsc: Options | None
    ) -> None:
        u, inputs, trial = self.u, self.inputs, ufl.TrialFunction(self.state.function_space)
        smooth = without_overflow(form)
        with at("residual"):
            jacobian = derivative(smooth, u, trial)
            if jacobian is None:
                raise InputError("it does not depend on the state u, so it determines none")
            lags = [derivative(smooth, remembered, trial) for remembered in self.memory]
            slopes = inputs.derivatives(smooth)
            value, self.jacobian = (Form(inputs.concrete(each)) for each in (form, jacobian))
            self.lags = [lag and Form(inputs.concrete(lag)) for lag in lags]
            self.slopes = {symbol: Form(inputs.concrete(s)) for symbol, s in slopes.items()}
        self.constraints = Constraints(self.state, dirichlet, inputs)
        self.equation = Equation(u, value.vector, self.jacobian.matrix, self.constraints, petsc)
        self._classify(form, jacobian, lags, list(slopes.values()))

    def _classify(self, form: Any, jacobian: Any, lags: list[Any], slopes: list[Any]) -> None:
        """Find what stays the same, from step to step and from one unknown to another."""
        inputs, states = self.inputs, [self.u, *self.memory]
        changing, variables = [*states, *inputs.timed], [*states, *inputs.variables]
        values = [value for _, value in self.constraints.pieces]
        lifted = [slope for value in values for slope in value.derivatives]
        values += self.start * (self.time_step is not None)
        of_values = [slope for value in values for slope in value.derivatives]
        expressions = [form, *(value.expression for value in values)]

        def any_involve(forms: list[Any], terminals: list[Any]) -> bool:
            return any(involves(each, *terminals) for each in forms)

        self.uses_unknown = bool(slopes or of_values)
        self.linear = not (involves(jacobian, self.u) or switches_on(form, self.u))
        self.fixed_operator = not involves(jacobian, *changing)
        self.shifts = self.fixed_operator and not any_involve(lags, changing)
        self.steady_source = not any_involve([*slopes, *lifted], changing) and not (
            (lifted and not self.fixed_operator) or any_involve(expressions, inputs.of_time)
        )
        self.needs_history = any_involve([jacobian, *lags, *slopes], states)
        self.kinked = any(has_kinks(each, *variables) for each in expressions)
        self.affine = not (
            any_involve([jacobian, *lags, *slopes, *of_values], variables)
            or any(switches_on(each, *variables) for each in expressions)
        )
        mesh = self.state.function_space.mesh
        warn_of_empty_sets("the residual", form, mesh, *changing, *variables)
        self.jumps = [Jumps("the residual", form, variables, inputs.concrete)]
        for value in filter(lambda value: switches_on(value.expression, *variables), values):
            size = ufl.inner(value.expression, value.expression) * ufl.dx(domain=mesh, degree=4)
            self.jumps.append(
                Jumps("an initial or boundary value", size, variables, inputs.concrete)
            )

    def peclet_number(self) -> float:
        """The largest of any cell, with the state and the unknown that were last solved for."""
        mesh = self.state.function_space.mesh
        centres, found = Points.at_centres(mesh), 0.0
        for transport in self.residual.transports:
            peclet = AtPoints(self.inputs.concrete(self.residual.at_rest(transport.peclet)))
            for piece in centres.pieces():
                found = max(found, float(np.nanmax(peclet(piece), initial=0.0)))
        return max(mesh.comm.allgather(found))

    def starting_state(self, steps: Collection[int]) -> Model | None:
        """A steady model for the state at the start, if that must be solved for.

        Args:
            steps: the numbers of those at which the state is wanted.
        """
        return None

    def linearize(
        self,
        unknown: Array,
        steps: Collection[int],
        increments: Increments = None,
        beside: Sequence[Solution] = (),
    ) -> Linearization:
        """Solve the equations, and linearise them there.

        Args:
            unknown: this rank's entries.
            steps: the numbers of those at which the state is wanted.
            increments: added to the state after the step with each number.
            beside: solutions of other models, which lend their factorisations if they can.
        """
        return Solution(self, unknown, steps, increments or {}, beside)


class SteadyModel(WeakForm):
    """The state u for which `residual(u, m, v)` is zero for every test function v.

    Args:
        residual: gives the weak form in UFL. The adjoint equations are derived from it.
        space: the DOLFINx function space of u, which may be a vector or mixed one.
        unknown: the function space of m, its length if it is a vector of numbers, or `float`. A
            dictionary of those describes several unknowns, and `m` is then a dictionary too.
        dirichlet: the values that are fixed.
        guess: where Newton's method starts, if the equations are nonlinear.
        petsc: options for a PETSc solver, in place of the default direct one.
        stabilise: whether to add streamline upwinding (SUPG) for each advected scalar state.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> from ufl import dot, dx, grad
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("P", 1))
        >>> def residual(u, m, v):
        ...     return (dot(grad(u), grad(v)) - m * v) * dx
        >>> SteadyModel(residual, V, V, dirichlet=[Dirichlet("boundary", 0)]).affine
        True
    """

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        space: Any,
        unknown: Any,
        *,
        dirichlet: Sequence[Dirichlet] = (),
        guess: Any = 0.0,
        petsc: Options | None = None,
        stabilise: bool = False,
    ) -> None:
        super().__init__(residual, space, unknown, None, stabilise)
        with at("guess"):
            self.start = [
                Interpolant(
                    self.state, resolve(guess, m=self.inputs.m, t=self.inputs.t), self.inputs
                )
            ]
        self._derive(self.residual.form, dirichlet, petsc)


class TransientModel(WeakForm):
    """The state u(t) for which `residual(u, u_t, m, v)` is zero for every test function v.

    Args:
        residual: gives the weak form in UFL. A parameter named `t` gets the time, and one named
            `u_tt` the second derivative in time.
        space: the DOLFINx function space of u, which may be a vector or mixed one.
        unknown: as for `SteadyModel`; `Knots` describes a function of time.
        initial: a number, a UFL expression or a list with one for each entry of u; or a function
            of `m` that gives one. None for the entries of a state in a mixed space has that state
            solved for, from its own equation.
        time_step: the length of every step.
        dirichlet: the values that are fixed, from the first step on.
        petsc: options for a PETSc solver, in place of the default direct one.
        scheme: "euler" is implicit Euler, of first order. "midpoint" is of second order and does
            not damp. "bdf2" is of second order and damps what a step cannot resolve. The default
            is "midpoint" if the residual holds `u_tt`, and "euler" otherwise.
        initial_rate: u_t at the start, written like `initial`, if the residual holds `u_tt`.
        guess: where Newton's method starts for the entries whose `initial` is None.
        stabilise: whether to add streamline upwinding (SUPG) for each advected scalar state.
    """

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        space: Any,
        unknown: Any,
        *,
        initial: Any,
        time_step: float,
        dirichlet: Sequence[Dirichlet] = (),
        petsc: Options | None = None,
        scheme: str | None = None,
        initial_rate: Any = 0.0,
        guess: Any = 0.0,
        stabilise: bool = False,
    ) -> None:
        super().__init__(residual, space, unknown, positive("time_step", time_step), stabilise)
        order = self.residual.order
        self.scheme = Scheme(scheme or ("euler", "midpoint")[order - 1], order)
        self.memory = [fem.Function(space) for _ in range(self.scheme.slots)]
        self._given = {"initial": initial, "guess": guess}
        self._dirichlet, self._petsc = dirichlet, petsc
        with at("initial"):
            first, self._solved_for = self._initial(self.inputs.m, self.inputs.t)
            self.start = [Interpolant(self.state, first, self.inputs)]
        with at("initial_rate"):
            rate = resolve(initial_rate, m=self.inputs.m, t=self.inputs.t)
            self.start += [Interpolant(self.state, rate, self.inputs) for _ in range(order - 1)]
        length = fem.Constant(space.mesh, float(time_step))
        form = self.residual.of_step(self.scheme, self.memory, length, self.bend)
        self._derive(form, dirichlet, petsc)

    def _value(self, name: str, m: Any, t: Any) -> Any:
        return resolve(self._given[name], m=m, t=t)

    def _initial(self, m: Any, t: Any) -> tuple[Any, set[int]]:
        """The initial value with guesses for what it leaves open, and the states that those are."""
        given, states = self._value("initial", m, t), self.residual.states
        if not isinstance(given, list | tuple) or all(entry is not None for entry in given):
            return given, set()
        if len(given) != states[-1].stop:
            raise InputError(f"it has {len(given)} entries, but {states[-1].stop} are needed")
        guess = self._value("guess", m, t)
        guesses = guess if isinstance(guess, list | tuple) else [guess] * len(given)
        filled = [b if a is None else a for a, b in zip(given, guesses, strict=True)]
        return filled, {k for k, own in enumerate(states) if given[own[0]] is None}

    def starting_state(self, steps: Collection[int]) -> Model | None:
        if not self._solved_for or not (0 in steps or self.scheme.name == "midpoint"):
            return None
        if 0 in steps and self._solved_for & self.residual.multipliers():
            raise InputError(
                "a state that is not in its own equation, as a pressure is not, has no value at "
                "the time 0; read later, or give it an initial value"
            )
        return self._start_model

    @cached_property
    def _start_model(self) -> Model | None:
        """The equations of the states that have no initial value, with all others held."""
        residual, space = self.residual, self.state.function_space
        if not (free := self._solved_for - residual.multipliers()):
            return None

        def equations(u: Any, m: Any, v: Any, t: Any) -> ufl.Form:
            still = ufl.zero(u.ufl_shape)
            values = m.values() if isinstance(m, dict) else [m]
            terminals = [next(nodes(value, ufl.Coefficient)) for value in values]
            replacements = {self.u: u, residual.rate: still, residual.acceleration: still}
            replacements |= dict(zip(self.inputs.variables, terminals, strict=True))
            return substituted(residual.equations_of(free), replacements | {self.inputs.t: t})

        def first(m: Any, t: Any, entries: slice = np.s_[:]) -> Any:
            return self._initial(m, t)[0][entries]

        cells = space.mesh.topology.index_map(top := space.mesh.topology.dim)
        everywhere = {top: np.arange(cells.size_local + cells.num_ghosts)}
        held = [
            Dirichlet(everywhere, partial(first, entries=slice(own.start, own.stop)), k)
            for k, own in enumerate(residual.states)
            if k not in free
        ]
        conditions = [*self._dirichlet, *held]
        return SteadyModel(
            equations, space, self.unknowns, dirichlet=conditions, guess=first, petsc=self._petsc
        )
