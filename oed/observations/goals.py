"""The quantity to predict."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from oed import limits
from oed.arrays import Array, as_points
from oed.errors import InputError, at
from oed.fem.compiling import compile_form, with_fixed_quadrature
from oed.fem.points import Component, own_entries, point_rows, state_space
from oed.fem.unknowns import (
    Unknown,
    assemble_vector,
    assign,
    call,
    derivative,
    involves,
    switches_on,
)
from oed.linalg.matrices import summed
from oed.models.sweeps import Linearization, Model
from oed.observations.functionals import Functionals, Jacobian


class Prediction:
    """A goal on a model: `count` components, made of the linear functionals `sets`.

    The unknown field itself has no functionals and a count of 0.
    """

    affine = True

    def __init__(self, kind: str, sets: Sequence[Functionals]) -> None:
        self.kind, self._sets = kind, list(sets)
        self.count = sum(functionals.space.size for functionals in sets)
        self.steps = {step for f in sets if f.of_state is not None for step in f.steps}

    def linearize(self, solution: Linearization) -> tuple[list[Functionals], Array | None]:
        """The goal's derivative and its value."""
        return self._sets, Jacobian(solution, self._sets).values() if self._sets else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal(ABC):
    """What all goals have.

    Attributes:
        weights: scale each component in the criterion.
        resolution: for criterion D, differences in the goal below this do not count.
    """

    weights: ArrayLike | None = None
    resolution: float | None = None

    @abstractmethod
    def on(self, model: Model, last_step: int) -> Prediction: ...


def _step(model: Model, time: float | None, last_step: int) -> int:
    return last_step if time is None else model.steps_at([time])[0]


@dataclass(frozen=True, eq=False)
class UnknownGoal(Goal):
    """The unknown itself; a field is measured in L2."""

    def on(self, model: Model, last_step: int) -> Prediction:
        space = model.unknown
        if space.function_space is not None:
            return Prediction("field", [])
        limits.at_most(
            "goal components", space.size, limits.GOAL_COMPONENTS, "choose a smaller goal"
        )
        own = np.ones(space.local), (space.ids, space.start + np.arange(space.local))
        identity = sparse.csr_array(own, (space.size, space.size))
        return Prediction("unknown", [Functionals(model, None, [0], identity)])


@dataclass(frozen=True, eq=False)
class PointGoal(Goal):
    """The state at `points`, or its `average` over them; by default at the last reading time."""

    points: ArrayLike
    time: float | None = None
    average: bool = False
    component: Component = None

    def on(self, model: Model, last_step: int) -> Prediction:
        points = as_points("points", self.points)
        if not self.average:
            limits.at_most("goal points", len(points), limits.GOAL_COMPONENTS, "use fewer")
        labels = [f"point {number}" for number in range(1, len(points) + 1)]
        rows = point_rows(model.state, points, self.component, labels)
        if self.average:
            rows = sparse.csr_array(np.full((1, len(points)), 1 / len(points))) @ rows
        return Prediction(
            "points", [Functionals(model, rows, [_step(model, self.time, last_step)])]
        )


@dataclass(frozen=True, eq=False)
class IntegralGoal(Goal):
    """One function of (u, m) that gives a form, or several; by default at the last reading time.

    A parameter named `t` gets the time.
    """

    integrals: Callable[..., ufl.Form] | Sequence[Callable[..., ufl.Form]]
    time: float | None = None

    def on(self, model: Model, last_step: int) -> Prediction:
        integrals = [self.integrals] if callable(self.integrals) else list(self.integrals)
        if not integrals:
            raise InputError("give at least one integral")
        return _Integrals(model, integrals, _step(model, self.time, last_step))


class _Integrals(Prediction):
    def __init__(self, model: Model, integrals: list[Callable[..., ufl.Form]], step: int) -> None:
        self.kind, self.count, self.steps = "integrals", len(integrals), {step}
        V = state_space(model.state).function_space
        self._u, self._m = u, m = fem.Function(V), Unknown(model.unknown, V.mesh)
        time = fem.Constant(V.mesh, step * (model.time_step or 0.0))
        self._forms = []
        for number, integral in enumerate(integrals, 1):
            with at(f"integral {number}"):
                form = call(integral, u, m.symbol, t=time)
                if not isinstance(form, ufl.Form) or form.arguments():
                    raise InputError("it must be an integral without v, such as u*dx")
                form = with_fixed_quadrature(form)
                slopes = derivative(form, u, ufl.TestFunction(V)), m.derivative(form)
                if slopes[0] is None and slopes[1] is None:
                    raise InputError(
                        "it depends on neither u nor m, so there is nothing to predict"
                    )
                curved = any(involves(slope, u, m.symbol) for slope in slopes)
                self.affine &= not (curved or switches_on(form, u, m.symbol))
                self._forms.append([f and compile_form(m.concrete(f)) for f in (form, *slopes)])

    def linearize(self, solution: Linearization) -> tuple[list[Functionals], Array]:
        model, (step,), comm = solution.model, self.steps, solution.model.state.comm
        assign(self._u, solution.states[step])
        self._m.assign(solution.unknown)
        values, by_state, by_unknown = zip(*self._forms, strict=True)

        def of_unknown(form: Any) -> Array:
            if self._m.is_field:
                return assemble_vector(form)
            return summed(comm, self._m.along_each(lambda: fem.assemble_scalar(form)))[
                model.unknown.ids
            ]

        def rows(space: Any, forms: Sequence[Any], assemble: Callable[[Any], Array]) -> Any:
            if all(form is None for form in forms):
                return None
            vectors = [np.zeros(space.local) if form is None else assemble(form) for form in forms]
            return own_entries(space, np.array(vectors))

        slopes = (
            rows(model.state, by_state, assemble_vector),
            rows(model.unknown, by_unknown, of_unknown),
        )
        mean = summed(comm, np.array([fem.assemble_scalar(form) for form in values]))
        if not np.isfinite(mean).all():
            raise InputError("a goal's integral is NaN or infinite; check for division by zero")
        return [Functionals(model, slopes[0], [step], slopes[1])], mean
