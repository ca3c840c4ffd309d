"""Solving the PDEs of a study, and storing the result for the next run."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.candidates import Readings
from oed.design.evaluation import trial_design
from oed.design.reduced import ReducedModel
from oed.errors import at
from oed.parallel import from_first, gather_rows, on_first
from oed.problem import Problem
from oed.progress import collecting
from oed.reduction.checkpoints import Checkpoints, write_columns
from oed.reduction.fields import prior_variance
from oed.reduction.groups import Groups, affordable_groups
from oed.reduction.linearized import Reduction
from oed.reduction.routes import reduce_at
from oed.reduction.workers import Workers
from oed.study.build.inference import next_problem
from oed.study.build.problem import Built, build
from oed.study.build.scene import regions_of, scene_of
from oed.study.job import Job
from oed.study.read import mesh
from oed.study.read.settings import Settings, fingerprint
from oed.study.read.study import Study
from oed.study.reduce import store
from oed.study.reduce.request import Reduced, Request


def group_count(world: Any, settings: Settings, cells: Any, by_columns: bool = True) -> int:
    """`solver.groups`, or as many as memory allows."""
    solver, unknowns = settings["solver"], settings.unknowns.values()
    count, scalars, dimension = from_first(world, lambda: mesh.size(settings, cells))
    degree = settings["model"].get("degree", 1)
    entries = sum(
        (state.get("degree", 1) / degree) ** dimension * (dimension if state.get("vector") else 1)
        for state in settings.states.values()
    )
    factored = solver.get("petsc", {}).get("pc_type", "lu") in ("lu", "cholesky")
    columns = None
    if by_columns and not any("degree" in table for table in unknowns):
        entries_of: list[Any] = [t.get("knots", t.get("value", 0)) for t in unknowns]
        columns = sum(len(each) if isinstance(each, list) else 1 for each in entries_of)
    with at(settings.path):
        most = affordable_groups(world, count, int(scalars * entries), dimension, factored, columns)
    return int(solver.get("groups", most))


def prepare(job: Job, study: Study, by_columns: bool = True) -> tuple[Built, Workers]:
    """Share the ranks into groups, and build the problem on each."""
    settings, world = study.settings, job.world
    with job.timing("setup"):
        cells = on_first(world, lambda: mesh.read(settings))
        count = group_count(world, settings, cells, by_columns)
        with at(settings.path), at("solver"):
            groups = Groups(world, count)
        if groups.count > 1:
            leaders = world.Split(groups.comm.rank)
            cells = from_first(leaders, lambda: cells)
            leaders.Free()
        job.tally.update(counts=groups.comm.rank == 0)
        on_first(world, lambda: job.folder.mkdir(parents=True, exist_ok=True))
        built = build(study, cells, groups.comm, world, job.folder)
        built.problem.factor.agree(world)
    return built, Workers(groups)


def saving(job: Job, workers: Workers, *inputs: Any) -> Workers:
    """Workers that keep checkpoints for these inputs."""
    key = from_first(job.world, lambda: fingerprint(*inputs))
    # Another command must not clear away what an interrupted design has saved.
    name = "checkpoints" + f"-{job.command}" * (job.command != "design")
    return Workers(workers.groups, Checkpoints(job.folder / name, key))


def computed(job: Job, request: Request) -> Reduced:
    study, (plain_key, data_key) = request.study, from_first(job.world, request.keys)
    with collecting() as warnings:
        built, workers = prepare(job, study)
        problem, regions = built.problem, regions_of(built)
        request.check(problem.candidates)
        readings, point = request.readings(problem.candidates, built.domain.plane), None
        with job.timing("flow"):
            built.settle()
        workers = saving(job, workers, plain_key, data_key, request.route, False)
        trial = partial(trial_design, budget=None, criterion="A")
        if request.trial is not None:
            trial = partial(request.trial, regions=regions)  # type: ignore[call-arg]
        with job.timing("reduction"), at(study.settings.path):
            if readings is not None:
                problem, point = next_problem(study.settings, problem, readings)
            preconditioner = study.settings["solver"].get("preconditioner", "low-rank")
            model, reduction = reduce_at(
                problem, readings, point, workers, request.route, request.tolerance, trial,
                preconditioner,
            )  # fmt: skip
    space = problem.visible.unknown
    whole = space.gather((problem.mean if point is None else point)[: space.local], False)
    with job.timing("storing"):
        scene_key = plain_key if request.with_fields else None
        stored = described(job, built, model, whole, None, scene_key, warnings)  # type: ignore[arg-type]
        if reduction is not None:
            general = _serves_any_readings(request, readings, reduction.reduced)
            if general:
                plain = replace(reduction.reduced, past=None, past_misfit=None, past_rows=None)
                stored = replace(stored, reduced=plain)
            key = plain_key if general else data_key
            stored = _store(
                job, key, stored, problem, reduction if request.with_fields else None, workers
            )
    assert workers.checkpoints is not None
    workers.checkpoints.clear(job.world)
    return Reduced(model, stored, None if reduction is None else job.folder / store.NAME)


def _serves_any_readings(request: Request, readings: Readings | None, model: ReducedModel) -> bool:
    """If the readings are candidates' own, the model without them serves every later survey."""
    return readings is None or request.can_add(readings, model)


def described(
    job: Job,
    built: Built,
    model: ReducedModel,
    point: Array,
    variance: Array | None,
    scene_key: str | None,
    warnings: Sequence[str],
) -> store.Stored:
    """All that is stored beside the modes. It has a scene if `scene_key` names the model."""
    problem, own = built.problem, built.domain.mesh
    discretisation = store.Discretisation(
        problem.model.state.size,
        problem.model.unknown.size,
        own.topology.dim,
        bool(own.ufl_domain().is_piecewise_linear_simplex_domain()),
        max(problem.last_step, *problem.prediction.steps, 1),
        not problem.model.shifts,
        len(built.vocabulary.flows),
        problem.model.peclet_number() if scene_key else 0.0,
    )
    scene = scene_of(built, job.world, job.folder / store.MESH, scene_key) if scene_key else None
    regions = map(store.Region, regions_of(built))
    return store.Stored(
        model, tuple(built.listings), np.array(built.domain.plane), scene, tuple(regions), point,
        variance, tuple(warnings), discretisation,
    )  # fmt: skip


def _store(
    job: Job,
    key: str,
    stored: store.Stored,
    problem: Problem,
    reduction: Reduction | None,
    workers: Workers,
) -> store.Stored:
    """Without the `reduction`, the file has no modes."""
    layout = workers.layout(problem.visible.unknown)
    if reduction is not None and (variance := prior_variance(workers, reduction)) is not None:
        whole = gather_rows(job.world, variance)
        stored = replace(stored, prior_variance=None if job.world.rank else whole)
    with ExitStack() as stack:
        file = on_first(job.world, lambda: store.begin(stack, job.folder, key, stored))
        if reduction is not None:
            write_columns(file, "modes", layout, reduction.modes)
        on_first(job.world, stack.close)
    return stored
