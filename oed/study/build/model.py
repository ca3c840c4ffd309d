"""The tables `states`, `unknowns`, `model` and `experiments`, as a model and its priors."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from oed.errors import InputError, at
from oed.fem.domain import Domain
from oed.fem.interpolation import lagrange
from oed.fem.unknowns import Knots, Unknowns
from oed.models.dirichlet import Dirichlet
from oed.models.experiments import Experiments
from oed.models.sweeps import Model
from oed.models.weak_form import SteadyModel, TransientModel
from oed.priors.bilaplacian import BiLaplacianPrior
from oed.priors.gaussian import NoPrior, NormalPrior, Prior, UniformPrior
from oed.priors.kernel import KernelPrior
from oed.study.build.forms import Vocabulary
from oed.study.read.expressions import Scope, alternatives, on_coordinates
from oed.study.read.schema import is_condition
from oed.study.read.settings import Settings, Table


class Variables:
    """The function space of the states and the spaces of the unknowns, with their names."""

    def __init__(self, settings: Settings, mesh: Any) -> None:
        self.settings, self.mesh, axes = settings, mesh, mesh.geometry.dim
        self.sizes = {n: axes if s.get("vector") else None for n, s in settings.states.items()}
        elements = [
            basix.ufl.element("P", mesh.basix_cell(), state.get("degree", 1), shape=shape)
            for state, size in zip(settings.states.values(), self.sizes.values(), strict=True)
            for shape in [(size,) if (size or 1) > 1 else ()]
        ]
        mixed = len(elements) > 1
        self.space = fem.functionspace(
            mesh, basix.ufl.mixed_element(elements) if mixed else elements[0]
        )
        self._scalar = {} if mixed or self.space.value_shape else {elements[0].degree: self.space}
        described = {name: self._describe(table) for name, table in settings.unknowns.items()}
        self.unknowns = Unknowns(described if settings["unknowns"] else described["m"], mesh.comm)

    def lagrange(self, degree: int) -> Any:
        """One space of each degree, as numbering its nodes takes time."""
        if degree not in self._scalar:
            self._scalar[degree] = lagrange(self.mesh, degree)
        return self._scalar[degree]

    def _describe(self, table: Table) -> Any:
        if "degree" in table:
            return self.lagrange(table["degree"])
        if "knots" in table:
            return Knots(table["knots"])
        given = table.get("value", table["prior"].get("low"))
        return len(given) if isinstance(given, list) else float

    def states(self, whole: Any, pattern: str = "{}") -> dict[str, Any]:
        """The part of a function, or of its rate or test function, that each state has."""
        entries = iter(
            [whole[k] for k in range(whole.ufl_shape[0])] if whole.ufl_shape else [whole]
        )
        found = {}
        for name, size in self.sizes.items():
            own = [next(entries) for _ in range(size or 1)]
            found[pattern.format(name)] = ufl.as_vector(own) if size else own[0]
        if len(found) == 1 and whole.ufl_shape:
            return dict.fromkeys(found, whole)
        return found

    def inputs(self, m: Any, t: Any) -> dict[str, Any]:
        return {"t": t, **(m if isinstance(m, dict) else {"m": m})}

    def component(self, state: str | None, entry: int | None) -> tuple[int, ...] | None:
        """The subspace of a state, or of one of its entries."""
        name = state or next(iter(self.sizes))
        if entry is not None and entry >= (size := self.sizes[name] or 1):
            raise InputError(f"component must be from 0 to {size - 1}, an axis of the mesh")
        path = [list(self.sizes).index(name)] * (len(self.sizes) > 1)
        return (*path, *([entry] if entry is not None and self.sizes[name] != 1 else [])) or None


def build_model(variables: Variables, domain: Domain, words: Vocabulary) -> Model:
    model, experiments = _model(variables, domain, words), {}
    for name in words.settings["experiments"]:
        with at(f"experiments.{name}"):
            experiments[name] = _model(variables, domain, words.in_experiment(name))
    return Experiments(model, experiments) if experiments else model


def _model(variables: Variables, domain: Domain, words: Vocabulary) -> Model:
    settings, table = words.settings, words.settings["model"]

    def of_states(key: str, default: Any) -> Callable[..., Any]:
        """A list with each entry of each state."""

        def entries(m: Any, t: Any) -> list[Any]:
            found: list[Any] = []
            for name, size in variables.sizes.items():
                source, place = (
                    settings.states[name].get(key, default),
                    settings.place_of_state(name),
                )
                value = source and words.value(
                    f"{place}.{key}", source, size, **variables.inputs(m, t)
                )
                found += value if isinstance(value, list) else [value] * (size or 1)
            return found

        return entries

    def residual(u: Any, m: Any, v: Any, t: Any, **rates: Any) -> Any:
        names = variables.states(v, "v_{}") if settings["states"] else {}
        names |= (
            {"v": next(iter(variables.states(v).values()))} if len(variables.sizes) == 1 else {}
        )
        for suffix, function in {"": u, **rates}.items():
            names |= variables.states(function, "{}" + suffix)
        return words.evaluate("model.residual", table["residual"], **names | variables.inputs(m, t))

    def in_time(u: Any, u_t: Any, m: Any, v: Any, t: Any, u_tt: Any) -> Any:
        return residual(u, m, v, t, _t=u_t, _tt=u_tt)

    options: Table = {
        "dirichlet": _conditions(variables, domain, words),
        "guess": of_states("guess", 0.0),
        "petsc": settings["solver"].get("petsc"),
        "stabilise": table.get("stabilisation") == "supg",
    }
    if not settings.transient:
        return SteadyModel(residual, variables.space, variables.unknowns, **options)
    return TransientModel(
        in_time,
        variables.space,
        variables.unknowns,
        initial=of_states("initial", None),
        initial_rate=of_states("initial_rate", 0.0),
        time_step=table["time_step"],
        scheme=table.get("scheme"),
        **options,
    )


def _conditions(variables: Variables, domain: Domain, words: Vocabulary) -> list[Dirichlet]:
    coefficients, dimension = words.settings["coefficients"], domain.mesh.geometry.dim

    def test(part: Any) -> Callable[..., Any]:
        holds = on_coordinates(part, coefficients, "where")
        return lambda x: holds(x[:dimension]) != 0

    def condition(entry: Table) -> Dirichlet:
        label, state = entry["where"], entry.get("state", next(iter(variables.sizes)))
        size = None if "component" in entry else variables.sizes[state]
        if is_condition(label, coefficients):
            where: Any = list(map(test, alternatives(label)))
        elif "inside" in entry:
            raise InputError(
                "inside belongs to a condition on the coordinates, not to a tag; drop it"
            )
        else:
            where = domain.entities(label)

        def value(m: Any, t: Any) -> Any:
            return words.value("value", entry["value"], size, **variables.inputs(m, t))

        component = variables.component(state, entry.get("component"))
        return Dirichlet(where, value, component, entry.get("inside"))

    conditions = []
    for number, entry in enumerate(words.settings["model"].get("dirichlet", []), 1):
        with at(f"model.dirichlet (entry {number})"):
            conditions.append(condition(entry))
    return conditions


def value_of_unknown(words: Vocabulary, name: str, place: str, source: Any) -> Any:
    """A value of one unknown, in a form that a prior's mean takes."""
    table, coefficients = words.settings.unknowns[name], words.settings["coefficients"]
    if "degree" in table:
        value = (
            words.field(place, source) if isinstance(source, dict) else words.value(place, source)
        )
        words.settle()
        return value
    if "knots" in table and not isinstance(source, list):
        return on_coordinates(source, coefficients, place, "t")
    if isinstance(source, dict) or (
        isinstance(source, str) and set("xyz") & words.settings.uses(source)
    ):
        raise InputError(f"{place} varies in space; give the unknown a degree to make it a field")
    with at(place):
        return np.asarray(Scope({}, coefficients).evaluate(source), float)


def build_priors(words: Vocabulary) -> Prior | dict[str, Prior]:
    priors = {name: _prior(words, name, table) for name, table in words.settings.unknowns.items()}
    return priors if words.settings["unknowns"] else priors["m"]


def _prior(words: Vocabulary, name: str, table: Table) -> Prior:
    settings, options = words.settings, dict(table["prior"])
    if "value" in table:
        place = f"{settings.place_of_unknown(name)}.value"
        options["mean"] = value_of_unknown(words, name, place, table["value"])
    match options.pop("kind"):
        case "bilaplacian":
            return BiLaplacianPrior(petsc=settings["solver"].get("petsc"), **options)
        case "kernel":
            axes = "t" if "knots" in table else "xyz"
            kernel = on_coordinates(
                options["covariance"], settings["coefficients"], "covariance", axes
            )
            options["covariance"] = kernel
            return KernelPrior(**options)
        case "normal":
            return NormalPrior(**options)
        case "uniform":
            return UniformPrior(**options)
    return NoPrior(**options)
