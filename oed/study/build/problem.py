"""From a problem file's settings to a `Problem`: a thin layer over the library."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI  # must load before DOLFINx

import oed
from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, whole
from oed.fem import domain as domains
from oed.fem.interpolation import field_space, lagrange
from oed.fem.points import bounding_box, locate, whole_nodes
from oed.geometry.cells import Cells
from oed.geometry.reading import read_cells
from oed.geometry.scene import Scene, TaggedCells
from oed.parallel import on_first
from oed.problem import Problem
from oed.study.build.forms import Vocabulary
from oed.study.read import mesh as mesh_table
from oed.study.read.expressions import on_coordinates
from oed.study.read.schema import is_condition
from oed.study.read.sites import describe_sensors
from oed.study.read.study import Study, read_study

# Up to so many, scoring one design reduces them all, so that the next needs no solve.
MANY_CANDIDATES = 200


def read_mesh(path: str | Path, comm: MPI.Comm, refine: int = 0) -> domains.Domain:
    """The mesh in a Gmsh, XDMF, VTU or DOLFIN XML file, with its tags."""
    cells = on_first(comm, lambda: read_cells(Path(path)))
    make = partial(domains.distributed, whole=cells)
    return domains.refined(make, whole("refine", refine, 0), comm)


def load_problem(path: str | Path, comm: MPI.Comm, overrides: Sequence[str] = ()) -> Problem:
    """The problem in a problem file. Each of `overrides` is `table.key=VALUE`."""
    study = read_study(Path(path), overrides)
    built = build(study, on_first(comm, lambda: mesh_table.read(study.settings)), comm, comm)
    built.settle()
    return built.problem


@dataclass(frozen=True, eq=False)
class Built:
    """A problem whose flows are not solved until `settle` is called.

    Attributes:
        few: it has only the candidates that are wanted, since all would be costly.
    """

    study: Study
    domain: domains.Domain
    vocabulary: Vocabulary
    problem: Problem
    few: bool

    def settle(self) -> None:
        with at(self.study.settings.path):
            self.vocabulary.settle()

    def scene(self) -> Scene | None:
        """On the first rank."""
        study, unknown, mesh = self.study, self.problem.model.unknown, self.domain.mesh
        is_field = unknown.function_space is not None
        space = unknown.function_space if is_field else lagrange(mesh, 1)
        nodes, region, goal = whole_nodes(field_space(space), False), None, None
        if study.free and study.tag is not None:
            with at("sensors.where"):
                if not isinstance(part := self.domain.region(study.tag), Cells):
                    raise InputError("it leaves single points; use the kind subset")
            region = part
        if study.goal is not None:
            goal = study.goal.on_mesh(mesh.geometry.dim, self.domain.plane)
        return (
            None if nodes is None else Scene(nodes.cells, nodes if is_field else None, goal, region)
        )


def build(
    study: Study,
    cells: TaggedCells | None,
    comm: MPI.Comm,
    world: MPI.Comm,
    cache: Path | None = None,
) -> Built:
    """`cells` is the mesh file's content, on the first rank of `comm`. `cache` keeps flows."""
    settings = study.settings
    with at(settings.path):
        with at("mesh"):
            mesh = settings["mesh"]
            make: Callable[..., domains.Domain] = partial(domains.distributed, whole=cells)
            if "box" in mesh:
                make = partial(domains.box, corners=mesh["box"], cells=mesh["cells"])
            domain = domains.refined(make, mesh.get("refine", 0), comm)
        vocabulary = Vocabulary(settings, domain, cache, world)
        state = lagrange(domain.mesh, settings["model"].get("degree", 1))
        (sensors, few), prior = _sensors(study, domain, state), _prior(study, vocabulary)
        model = _model(study, domain, vocabulary, state)
        problem = Problem(model, prior, sensors, _goal(study, domain, vocabulary))
    return Built(study, domain, vocabulary, problem, few)


def _model(study: Study, domain: domains.Domain, words: Vocabulary, state: Any) -> Any:
    settings = study.settings
    table, described = settings["model"], settings["unknown"]
    degree = table.get("degree", 1)
    unknown: Any = state
    if isinstance(described.get("value"), list):
        unknown = len(described["value"])
    elif described.get("degree", 1) != degree:
        unknown = lagrange(domain.mesh, described.get("degree", 1))

    def value(place: str, source: Any) -> Callable[..., Any]:
        return lambda m, t: words.value(place, source, m=m, t=t)

    def where(label: Any) -> Any:
        if is_condition(label, settings["coefficients"]):
            test = on_coordinates(label, settings["coefficients"], "where")
            return lambda x: test(x[: domain.mesh.geometry.dim]) != 0
        with at("model.dirichlet"):
            return domain.boundary(label)

    def residual(u: Any, *rest: Any, t: Any) -> Any:
        names = dict(zip(("v", "m", "u_t"), rest[::-1], strict=False))
        return words.evaluate("model.residual", table["residual"], u=u, t=t, **names)

    options = {
        "dirichlet": [
            oed.Dirichlet(where(entry["where"]), value("value", entry["value"]))
            for entry in table.get("dirichlet", [])
        ],
        "petsc": settings["solver"].get("petsc"),
    }
    if not settings.transient:
        guess = value("model", table.get("guess", 0.0))
        return oed.SteadyModel(residual, state, unknown, guess=guess, **options)
    initial, step = value("model", table["initial"]), table["time_step"]
    return oed.TransientModel(residual, state, unknown, initial=initial, time_step=step, **options)


def _prior(study: Study, words: Vocabulary) -> Any:
    settings = study.settings
    options = dict(settings["prior"])
    mean = words.unknown("unknown.value", settings["unknown"].get("value", 0.0))
    match options.pop("kind"):
        case "bilaplacian":
            return oed.BiLaplacianPrior(mean=mean, petsc=settings["solver"].get("petsc"), **options)
        case "kernel":
            kernel = on_coordinates(options["covariance"], settings["coefficients"], "covariance")
            return oed.KernelPrior(mean=mean, **options | {"covariance": kernel})
        case "normal":
            return oed.NormalPrior(mean=mean, **options)
    return oed.NoPrior(mean=mean)


def _sensors(study: Study, domain: domains.Domain, state: Any) -> tuple[Any, bool]:
    settings, sites, mesh = study.settings, study.sensors, domain.mesh
    table = settings["sensors"]
    on_nodes = study.free or bool(table.get("nodes"))
    if on_nodes:
        points = oed.node_coordinates(state)
    elif sites is not None:
        points = sites.on_mesh(mesh.geometry.dim, domain.plane)
    else:
        points = _grid(mesh, table["grid"])
    kept = np.arange(len(points))
    if "where" in table and not study.free:
        with at("sensors.where"):
            region = study.condition if study.tag is None else domain.region(study.tag)
            kept = np.flatnonzero(_holds(region, points))
            if not len(kept):
                raise InputError("it holds at no candidate; widen it, or add candidates")
    described, few = describe_sensors(settings, sites, kept), False
    if study.wanted is not None and len(kept) > MANY_CANDIDATES:
        wanted = np.isin(described["names"], study.wanted)
        if few := bool(wanted.any()):
            kept = kept[wanted]
            for key in ("names", "noise_std", "costs"):
                described[key] = np.broadcast_to(described[key], len(wanted))[wanted].tolist()
    described["times"] = table.get("times")
    if not on_nodes:
        return oed.PointSensors(points[kept], **described), few
    chosen = None if len(kept) == len(points) else lambda _: np.isin(np.arange(len(points)), kept)
    return oed.NodeSensors(chosen, **described), few


def _holds(region: Any, points: Array) -> Array:
    if not isinstance(region, Cells):
        return region(points.T) != 0
    if not len(region):
        return np.zeros(len(points), dtype=bool)
    found = region.locate(points)
    return found.distance <= 1e-6 * region.radii[found.cell] + 8 * np.spacing(np.abs(points).max())


def _grid(mesh: Any, counts: list[int]) -> Array:
    """Cell centres of the bounding box that lie in the mesh, with x running slowest."""
    low, high = bounding_box(mesh)
    counts = counts * len(low) if len(counts) == 1 else counts
    if len(counts) != len(low):
        raise InputError(f"sensors.grid must be a list of {len(low)}, one number for each axis")
    limits.at_most("sensors.grid", math.prod(counts), limits.CANDIDATES, "use fewer")
    fractions = (np.indices(counts).reshape(len(counts), -1).T + 0.5) / counts
    points = low + fractions * (high - low)
    points = points[locate(mesh, points)[2] == 0]
    if not len(points):
        raise InputError("no point of sensors.grid is in the mesh; refine it, or use nodes = true")
    return points


def _goal(study: Study, domain: domains.Domain, words: Vocabulary) -> Any:
    table = study.settings["goal"]
    options = study.settings.pick("goal", "weights", "resolution", "time", "average")
    if study.goal is not None:
        return oed.PointGoal(study.goal.on_mesh(domain.mesh.geometry.dim, domain.plane), **options)
    options.pop("average", None)
    if "integrals" not in table:
        return oed.UnknownGoal(**options)

    def integral(source: Any) -> Callable[..., Any]:
        return lambda u, m, t: words.evaluate("integrals", source, u=u, m=m, t=t)

    return oed.IntegralGoal([integral(source) for source in table["integrals"]], **options)
