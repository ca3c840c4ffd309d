"""The quantity to predict."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from oed import limits
from oed.arrays import Array, as_points
from oed.errors import InputError, at, one_of
from oed.fem.compiling import with_fixed_quadrature
from oed.fem.diagnostics import Jumps, has_kinks, warn_of_empty_sets
from oed.fem.forms import Form, check_deltas
from oed.fem.interpolation import finite_derivative
from oed.fem.points import Component, own_entries, state_space
from oed.fem.rewriting import derivative, involves, switches_on, without_overflow
from oed.fem.unknowns import Inputs, assign, call
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.models.schemes import time_of
from oed.models.sweeps import Linearization, Model
from oed.observations.functionals import Functionals, Jacobian, Measurement, numbered
from oed.observations.probes import at_points


class Prediction:
    """A goal on a model: `count` components, which the measurements `sets` give.

    A goal of the kind "field" has no measurements and a count of 0.

    Attributes:
        unknowns: the names of those that make up the goal, if it is some of the unknowns.
    """

    affine, kinked, uses_unknown = True, False, False
    unknowns: tuple[str, ...] | None = None

    @property
    def footprint(self) -> Array | None:
        """How much integrals depended on this rank's entries of the state, when last taken."""
        return getattr(self._sets[0], "footprint", None) if self._sets else None

    def __init__(self, kind: str, sets: Sequence[Measurement]) -> None:
        self.kind, self._sets = kind, list(sets)
        self.count = sum(measurement.space.size for measurement in sets)
        self.steps = {s for f in sets if getattr(f, "of_state", True) is not None for s in f.steps}

    def linearize(self, solution: Linearization) -> tuple[list[Functionals], Array | None]:
        """The goal's derivative and its value."""
        sets = [part for part, _ in numbered([each.at(solution) for each in self._sets])]
        return sets, Jacobian(solution, sets).values() if sets else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal(ABC):
    """What all goals have.

    Attributes:
        weights: (q,), a factor on each component in the criterion.
        resolution: for criterion D, differences in the goal below this do not count.
    """

    weights: ArrayLike | None = None
    resolution: float | None = None

    @abstractmethod
    def on(self, model: Model, last_step: int) -> Prediction:
        """Find the goal's measurements. `Problem` calls this.

        Args:
            model: the one that is to predict the goal.
            last_step: that of the last reading, for a goal with no time of its own.
        """


def _step(model: Model, time: float | None, last_step: int) -> int:
    return last_step if time is None else model.steps_at([time])[0]


@dataclass(frozen=True, eq=False)
class UnknownGoal(Goal):
    """The unknown itself. A field is measured in L2, and numbers entry by entry.

    Attributes:
        unknowns: the names of those that matter; by default all. The others are nuisance
            parameters: they stay uncertain, and the design allows for that.
    """

    unknowns: Sequence[str] | None = None

    def on(self, model: Model, last_step: int) -> Prediction:
        unknowns, space = model.unknowns, model.unknown
        given = [self.unknowns] if isinstance(self.unknowns, str) else self.unknowns
        names = [one_of("an unknown", name, unknowns.spaces) for name in given or ()]
        if given is not None and (not names or len(set(names)) < len(names)):
            raise InputError("unknowns must name at least one, and each only once")
        names = names or list(unknowns.spaces)
        if any(unknowns.spaces[name].function_space is not None for name in names):
            prediction = Prediction("field", [])
        else:
            columns = np.concatenate(
                [unknowns.numbers(name, np.arange(unknowns.spaces[name].size)) for name in names]
            )
            count = len(columns)
            limits.at_most(
                "goal components", count, limits.GOAL_COMPONENTS, "choose a smaller goal"
            )
            ones = np.full(count, float(space.comm.rank == 0))
            rows = sparse.csr_array((ones, (np.arange(count), columns)), (count, space.size))
            prediction = Prediction("unknown", [Functionals(model, None, [0], rows)])
        prediction.unknowns = tuple(names)
        return prediction


@dataclass(frozen=True, eq=False)
class PointGoal(Goal):
    """The state, or an expression in it, at some points.

    Attributes:
        points: (p, dimension).
        time: by default the last reading time.
        average: whether the goal is the mean over the points.
        component: for a vector or mixed state, the subspace that is meant.
        reads: in place of the state, as for `PointSensors`. A point's entries come together.
    """

    points: ArrayLike
    time: float | None = None
    average: bool = False
    component: Component = None
    reads: Callable[..., Any] | None = field(default=None, kw_only=True)

    def on(self, model: Model, last_step: int) -> Prediction:
        points = as_points("points", self.points)
        if not self.average:
            limits.at_most("goal points", len(points), limits.GOAL_COMPONENTS, "use fewer")
        labels = [f"point {number}" for number in range(1, len(points) + 1)]
        probes = at_points(model, points, labels, self.reads, self.component)
        probes = probes.averaged() if self.average else probes
        step = _step(model, self.time, last_step)
        prediction = Prediction("points", [probes.measure(np.arange(len(probes)), [step], [0])])
        prediction.affine, prediction.kinked = probes.affine, probes.kinked
        prediction.uses_unknown = probes.uses_unknown
        return prediction


@dataclass(frozen=True, eq=False)
class IntegralGoal(Goal):
    """Integrals of the state and the unknown, such as a flux or a total mass.

    Attributes:
        integrals: a function of (u, m) that gives a UFL form, or a list of such functions. A
            parameter named `t` gets the time.
        time: by default the last reading time.
    """

    integrals: Callable[..., ufl.Form] | Sequence[Callable[..., ufl.Form]]
    time: float | None = None

    def on(self, model: Model, last_step: int) -> Prediction:
        functions = [self.integrals] if callable(self.integrals) else list(self.integrals)
        if not functions:
            raise InputError("give at least one integral")
        integrals = _Integrals(model, functions, _step(model, self.time, last_step))
        prediction = Prediction("integrals", [integrals])
        prediction.affine, prediction.kinked = integrals.affine, integrals.kinked
        prediction.uses_unknown = integrals.uses_unknown
        return prediction


class _Integrals:
    def __init__(self, model: Model, functions: list[Callable[..., ufl.Form]], step: int) -> None:
        V = state_space(model.state).function_space
        self.count = len(functions)
        self.steps: tuple[int, ...] = (step,)
        self.space = Space(model.state.comm, self.count)
        self._model, self._u, self._inputs = model, fem.Function(V), Inputs(model.unknowns, V.mesh)
        self._inputs.move_to(time_of(step, model.time_step))
        self.affine, self.kinked, self.uses_unknown = True, False, False
        self._forms: list[tuple[Form, Form | None, dict[Any, Form]]] = []
        self._jumps: list[Jumps] = []
        self.footprint: Any = None
        for number, function in enumerate(functions, 1):
            with at(f"integral {number}"):
                self._add(f"the goal's integral {number}", function)

    def _add(self, place: str, function: Callable[..., ufl.Form]) -> None:
        u, inputs, variables = self._u, self._inputs, [self._u, *self._inputs.variables]
        form = call(function, u, inputs.m, t=inputs.t)
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError("it must be an integral without v, such as u*dx")
        check_deltas(form := with_fixed_quadrature(form))
        smooth = without_overflow(form)
        by_state = derivative(smooth, u, ufl.TestFunction(u.function_space))
        by_unknown, switching = inputs.derivatives(smooth), switches_on(form, *variables)
        if by_state is None and not by_unknown:
            raise InputError(
                "it changes only by jumps, which have no derivative; use a smooth form, such as "
                "(1 + tanh((u - 0.5)/width))/2 for u > 0.5"
                if switching
                else "it depends on neither u nor m, so there is nothing to predict"
            )
        curved = any(involves(slope, *variables) for slope in (by_state, *by_unknown.values()))
        self.affine &= not (curved or switching)
        self.kinked |= has_kinks(form, *variables)
        self.uses_unknown |= bool(by_unknown)
        warn_of_empty_sets(place, form, u.function_space.mesh, *variables, *inputs.timed)
        self._jumps.append(Jumps(place, form, variables, inputs.concrete))

        def ready(form: Any) -> Any:
            return form and Form(inputs.concrete(form))

        slopes = {symbol: ready(slope) for symbol, slope in by_unknown.items()}
        self._forms.append((ready(form), ready(by_state), slopes))

    def _by_unknown(self, slopes: dict[Any, Form]) -> Any:
        """This rank's share of one row."""
        row = sparse.csr_array((1, self._model.unknown.size))
        for symbol, slope in slopes.items():
            if symbol.is_field:
                values, columns = slope.vector(), symbol.columns[: symbol.space.local]
            else:
                values, columns = symbol.along_each(slope.scalar)
            row += sparse.csr_array((values, (0 * columns, columns)), row.shape)
        return row

    def at(self, solution: Linearization) -> Functionals:
        model, comm = self._model, self.space.comm
        assign(self._u, solution.states[self.steps[0]])
        self._inputs.assign(solution.unknown)
        forms, by_state, by_unknown = zip(*self._forms, strict=True)
        values = summed(comm, np.array([form.scalar() for form in forms]))
        if not np.isfinite(values).all():
            raise InputError("a goal's integral is NaN or infinite; check for division by zero")
        for jumps in self._jumps:
            jumps.observe()
        of_state = of_unknown = None
        if any(by_state):
            vectors = [form.vector() if form else np.zeros(model.state.local) for form in by_state]
            of_state = own_entries(model.state, np.array(vectors))
            sizes = [np.sqrt(model.state.dot(v, v)) or 1.0 for v in vectors]
            with np.errstate(invalid="ignore"):  # a derivative that is not finite is refused later
                self.footprint = sum(abs(v) / size for v, size in zip(vectors, sizes, strict=True))
        if any(by_unknown):
            of_unknown = sparse.vstack(list(map(self._by_unknown, by_unknown)), format="csr")
        for rows in (of_state, of_unknown):
            finite_derivative("a goal's integral", comm, 0.0 if rows is None else rows.data)
        return Functionals(model, of_state, self.steps, of_unknown, values=values)
