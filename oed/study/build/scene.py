"""What pictures of a built problem need, as plain arrays on the first rank."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from oed.arrays import Array
from oed.errors import InputError, at
from oed.fem.interpolation import field_space
from oed.fem.points import whole_nodes
from oed.fem.pointwise import AtPoints, Points
from oed.fem.unknowns import TimeSpace
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import Block, Scene
from oed.linalg.matrices import summed
from oed.study.build.problem import Built
from oed.study.read.settings import place_of_instrument


def regions_of(built: Built) -> tuple[Cells | None, ...]:
    """For each instrument, the tagged part of the mesh that its free positions must keep to."""
    found: list[Any] = []
    for name in built.study.settings.instruments:
        tag = built.study.tag(name) if built.study.moves(name) else None
        with at(built.study.settings.path), at(f"{place_of_instrument(name)}.where"):
            found.append(None if tag is None else built.domain.region(tag))
            if tag is not None and not isinstance(found[-1], Cells):
                raise InputError("it leaves single points; use the kind subset")
    return tuple(found)


def scene_of(built: Built) -> Scene | None:
    """All ranks must call this, once the flows are solved."""
    study, unknowns, domain = built.study, built.problem.model.unknowns, built.domain
    linear = field_space(built.variables.lagrange(1))
    nodes = whole_nodes(linear, False)

    def nodes_of(space: Any) -> Nodes | None:
        if space.function_space is None:
            return None
        is_linear = space.function_space.ufl_element() == linear.function_space.ufl_element()
        return nodes if is_linear else whole_nodes(space, False)

    blocks = [
        Block(
            name,
            unknowns.entries[name].start,
            space.size,
            nodes_of(space),
            space.times if isinstance(space, TimeSpace) else None,
        )
        for name, space in unknowns.spaces.items()
    ]
    named = bool(study.settings["unknowns"])
    flow = _flow(built, linear)
    density, goal = _goal_density(built, linear), study.goal
    if nodes is None:
        return None
    return Scene(
        nodes.cells,
        None if named else blocks[0].nodes,
        None if goal is None else goal.on_mesh(domain.mesh.geometry.dim, domain.plane),
        blocks=tuple(blocks) * named,
        flow=None if flow is None else _at_points(nodes, flow),
        goal_density=None if density is None else nodes.at_points(density),
    )


def _at_points(nodes: Nodes, vectors: Array) -> Array:
    return np.transpose([nodes.at_points(entry) for entry in vectors.T])


def _at_nodes(expressions: Any, space: Any) -> Array:
    """(nodes, expressions)."""
    scalars = list(map(AtPoints, expressions))
    nodes = Points.at_nodes(space.function_space, once=not any(s.may_jump for s in scalars))
    own = np.zeros((nodes.count, len(scalars)))
    for piece in nodes.pieces():
        np.add.at(own, piece.point, np.hstack([scalar(piece)[:, 0] for scalar in scalars]))
    return summed(nodes.mesh.comm, own)


def _flow(built: Built, linear: Any) -> Array | None:
    """The velocity that carries a state, as the model last saw it."""
    model: Any = built.problem.model
    model = getattr(model, "models", [model])[0]
    velocities = [each.velocity for each in model.residual.transports] or built.vocabulary.flows
    if not velocities or built.domain.mesh.geometry.dim == 1:
        return None
    velocity = model.inputs.concrete(model.residual.at_rest(velocities[0]))
    flow = _at_nodes(list(velocity), linear)
    return flow if np.isfinite(flow).all() and flow.any() else None


def _goal_density(built: Built, linear: Any) -> Array | None:
    """How strongly the goal's integrals depend on the state and the unknown near each node."""
    weights = built.problem.prediction.footprint
    if weights is None or not built.problem.model.state.comm.allreduce(int(weights.any())):
        return None
    function = fem.Function(built.variables.space)
    function.x.array[: len(weights)] = weights
    function.x.scatter_forward()
    return np.sqrt(_at_nodes([ufl.inner(function, function)], linear)[:, 0])
