"""What pictures of a built problem need, as plain arrays on the first rank."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from oed.arrays import Array
from oed.errors import InputError, at
from oed.fem.interpolation import field_space
from oed.fem.points import whole_nodes
from oed.fem.pointwise import AtPoints, Points
from oed.fem.raster import Raster, is_large
from oed.fem.spaces import FieldSpace
from oed.fem.unknowns import TimeSpace
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import Block, Scene
from oed.linalg.matrices import summed
from oed.parallel import from_first_group
from oed.study.build.mesh_file import write_mesh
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


def scene_of(built: Built, world: Any, mesh_file: Path, key: str = "") -> Scene | None:
    """All ranks of `world` must call this, once the flows are solved.

    No rank holds a large mesh whole: its nodes go to `mesh_file`, for the inputs with the
    fingerprint `key`, and its pictures are of a raster.
    """
    study, unknowns, domain = built.study, built.problem.model.unknowns, built.domain
    spaces = [space for space in unknowns.spaces.values() if isinstance(space, FieldSpace)]
    written = bool(spaces) and is_large(domain.mesh)
    if written:
        comm = domain.mesh.comm
        from_first_group(world, comm, lambda: write_mesh(mesh_file, key, spaces, comm))
    canvas = (
        _OnRaster(domain.mesh) if is_large(domain.mesh) else _OnMesh(built.variables.lagrange(1))
    )
    blocks = [
        Block(
            name,
            unknowns.entries[name].start,
            space.size,
            canvas.nodes_of(space) if isinstance(space, FieldSpace) else None,
            space.times if isinstance(space, TimeSpace) else None,
        )
        for name, space in unknowns.spaces.items()
    ]
    named, goal, nodes = bool(study.settings["unknowns"]), study.goal, canvas.nodes
    flow, density = _flow(built, canvas), _goal_density(built, canvas)
    if nodes is None:
        return None
    return Scene(
        nodes.cells,
        None if named else blocks[0].nodes,
        None if goal is None else goal.on_mesh(domain.mesh.geometry.dim, domain.plane),
        blocks=tuple(blocks) * named,
        flow=None if flow is None else np.transpose(list(map(nodes.at_points, flow.T))),
        goal_density=None if density is None else nodes.at_points(density),
        mesh_file=str(mesh_file) if written else None,
    )


class _OnMesh:
    """Values for pictures are at the `nodes` of the whole mesh, which the first rank has."""

    def __init__(self, linear: Any) -> None:
        self._linear = field_space(linear)
        self.nodes = whole_nodes(self._linear, False)

    def nodes_of(self, space: FieldSpace) -> Nodes | None:
        is_linear = space.function_space.ufl_element() == self._linear.function_space.ufl_element()
        return self.nodes if is_linear else whole_nodes(space, False)

    def values(self, expressions: Sequence[Any]) -> Array:
        scalars = list(map(AtPoints, expressions))
        once = not any(scalar.may_jump for scalar in scalars)
        return _at(scalars, Points.at_nodes(self._linear.function_space, once))

    def sizes(self, function: Any) -> Array:
        return np.sqrt(self.values([ufl.inner(function, function)])[:, 0])


class _OnRaster:
    """Values for pictures are constant on the boxes of a raster."""

    def __init__(self, mesh: Any) -> None:
        self._raster = Raster(mesh)
        self.nodes, self.nodes_of = self._raster.nodes(), self._raster.nodes

    def values(self, expressions: Sequence[Any]) -> Array:
        return _at(list(map(AtPoints, expressions)), self._raster.points)

    def sizes(self, function: Any) -> Array:
        space = field_space(function.function_space)
        return self._raster.largest(space.coordinates, np.abs(function.x.array[: space.local]))


def _at(scalars: Sequence[AtPoints], points: Points) -> Array:
    """(points, scalars)."""
    own = np.zeros((points.count, len(scalars)))
    for piece in points.pieces():
        np.add.at(own, piece.point, np.hstack([scalar(piece)[:, 0] for scalar in scalars]))
    return summed(points.mesh.comm, own)


def _flow(built: Built, canvas: _OnMesh | _OnRaster) -> Array | None:
    """The velocity that carries a state, as the model last saw it."""
    model: Any = built.problem.model
    model = getattr(model, "models", [model])[0]
    velocities = [each.velocity for each in model.residual.transports] or built.vocabulary.flows
    if not velocities or built.domain.mesh.geometry.dim == 1:
        return None
    flow = canvas.values(list(model.inputs.concrete(model.residual.at_rest(velocities[0]))))
    return flow if np.isfinite(flow).all() and flow.any() else None


def _goal_density(built: Built, canvas: _OnMesh | _OnRaster) -> Array | None:
    """How strongly the goal's integrals depend on the state and the unknown near each node."""
    weights = built.problem.prediction.footprint
    if weights is None or not built.problem.model.state.comm.allreduce(int(weights.any())):
        return None
    function = fem.Function(built.variables.space)
    function.x.array[: len(weights)] = weights
    function.x.scatter_forward()
    return canvas.sizes(function)
