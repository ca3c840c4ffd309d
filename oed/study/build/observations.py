"""The tables `sensors`, `instruments` and `goal`, as sensors and a goal."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from oed.arrays import Array
from oed.errors import InputError, at
from oed.fem.domain import Domain
from oed.fem.rewriting import nodes
from oed.fem.spaces import node_coordinates
from oed.fem.unknowns import Inputs
from oed.observations.goals import Goal, IntegralGoal, PointGoal, UnknownGoal
from oed.observations.sensors import NodeSensors, PointSensors, Sensors
from oed.study.build.forms import Vocabulary
from oed.study.build.mesh import grid_points, holds
from oed.study.build.model import Variables
from oed.study.read.settings import Table, pick, place_of_instrument
from oed.study.read.study import Listing, Study


def _reads(variables: Variables, words: Vocabulary, table: Table) -> Callable[..., Any] | None:
    """None where the state is a single scalar, and it is read as it is."""
    settings = words.settings
    source = table.get("reads", "u" if "u" in settings.states else next(iter(settings.states)))
    if list(variables.sizes.items()) == [(source, None)]:
        return None

    def reads(u: Any, m: Any, t: Any, words: Vocabulary = words) -> Any:
        value = words.evaluate("reads", source, **variables.states(u), **variables.inputs(m, t))
        if not hasattr(value, "ufl_shape"):
            raise InputError("reads must be an expression in the states, with no integral")
        return value

    def in_each(u: Any, m: Any, t: Any, experiment: str | None) -> Any:
        return reads(u, m, t, words if experiment is None else words.in_experiment(experiment))

    changed = {key for each in settings["experiments"].values() for key in each["coefficients"]}
    return in_each if changed & settings.uses(source) else reads


def _node_space(study: Study, variables: Variables, words: Vocabulary) -> Any:
    """The space whose nodes are candidates. For free positions it must hold what is read."""
    degree = max(state.get("degree", 1) for state in study.settings.states.values())
    jumps = False
    for name, table in study.settings.instruments.items():
        if study.moves(name) and (reads := _reads(variables, words, table)) is not None:
            inputs = Inputs(variables.unknowns, variables.mesh)
            value = reads(
                fem.Function(variables.space),
                inputs.m,
                inputs.t,
                *[None] * (reads.__name__ == "in_each"),
            )
            jumps |= any(True for _ in nodes(value, ufl.classes.CompoundDerivative))
    return (
        fem.functionspace(variables.mesh, ("DG", degree)) if jumps else variables.lagrange(degree)
    )


def build_sensors(
    study: Study, variables: Variables, domain: Domain, words: Vocabulary
) -> tuple[dict[str, Sensors], list[Listing]]:
    """The sensors of each instrument, and which points those are."""
    space, sensors, listings = _node_space(study, variables, words), {}, []
    dimension = domain.mesh.geometry.dim
    for name, table in study.settings.instruments.items():
        sites, moves = study.sites[name], study.moves(name)
        if on_nodes := moves or (sites is None and bool(table.get("nodes"))):
            points = node_coordinates(space)
        elif sites is not None:
            points = sites.on_mesh(dimension, domain.plane)
        else:
            points = grid_points(domain.mesh, table["grid"], place_of_instrument(name))
        kept = np.arange(len(points)) if moves else _kept(study, name, domain, points)
        options = study.describe(name, kept, not moves)
        if study.wanted is not None and not moves:
            kept, options = _only_wanted(study, name, kept, options)
        options |= pick(table, "times", "budget") | {"reads": _reads(variables, words, table)}
        listings.append(Listing(kept, points[kept]))
        if not len(kept):
            continue
        if not on_nodes:
            sensors[name] = PointSensors(points[kept], **options)
            continue
        if moves and (others := study.beside(name, dimension, domain.plane)):
            options["beside"] = PointSensors(**others)
        if space.element.basix_element.discontinuous and options["reads"] is None:
            options["reads"] = lambda u: u
        mask = np.isin(np.arange(len(points)), kept)
        where = None if mask.all() else lambda _, mask=mask: mask
        sensors[name] = NodeSensors(where, space=space, **options)  # type: ignore[assignment]
    return sensors, listings  # type: ignore[return-value]


def _kept(study: Study, name: str, domain: Domain, points: Array) -> Array:
    """The points that `where` keeps. A group goes as a whole, and an existing sensor stays."""
    table, sites = study.settings.instruments[name], study.sites[name]
    if "where" not in table:
        return np.arange(len(points))
    with at(f"{place_of_instrument(name)}.where"):
        tag = study.tag(name)
        inside = holds(study.condition(name) if tag is None else domain.region(tag), points)  # type: ignore[arg-type]
        if sites is not None:
            broken = set(np.array(sites.groups)[~inside]) - {""}
            inside = (inside & ~np.isin(sites.groups, list(broken))) | study.in_place(name)
        if not inside.any():
            raise InputError("it holds at no candidate; widen it, or add candidates")
    return np.flatnonzero(inside)


def _only_wanted(study: Study, name: str, kept: Array, options: Table) -> tuple[Array, Table]:
    assert study.wanted is not None
    groups = options.get("groups", [""] * len(kept))
    titles = [group or own for group, own in zip(groups, options["names"], strict=True)]
    existing, wanted = options["existing"], set(study.wanted)
    mask = np.array([f"{name}:" * bool(name) + title in wanted for title in titles])
    mask |= existing if isinstance(existing, bool) else np.isin(titles, existing)
    each = {"names", "noise_std", "costs", "groups", "point_times"} & options.keys()
    return kept[mask], options | {key: np.asarray(options[key])[mask].tolist() for key in each}


def build_goal(study: Study, variables: Variables, domain: Domain, words: Vocabulary) -> Goal:
    settings, table = study.settings, study.settings["goal"]
    options = pick(table, "weights", "resolution")
    if study.goal is None and "integrals" not in table:
        return UnknownGoal(table.get("unknowns") if settings["unknowns"] else None, **options)
    options["time"] = table.get("time", study.last_time if study.wanted is not None else None)
    if study.goal is not None:
        points = study.goal.on_mesh(domain.mesh.geometry.dim, domain.plane)
        reads = _reads(variables, words, table)
        return PointGoal(points, average=table.get("average", False), reads=reads, **options)

    def integral(source: Any) -> Callable[..., Any]:
        return lambda u, m, t: words.evaluate(
            "integrals", source, **variables.states(u), **variables.inputs(m, t)
        )

    return IntegralGoal([integral(source) for source in table["integrals"]], **options)
