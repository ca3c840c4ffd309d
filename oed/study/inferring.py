"""From a problem file and readings to a posterior, and simulated readings to rehearse with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.candidates import Candidates, Readings, Schedule
from oed.design.evaluation import evaluate
from oed.design.reduced import ReducedModel
from oed.design.result import Design
from oed.errors import InputError, at, one_of
from oed.fem.interpolation import nodal_values
from oed.inference import posterior as inference
from oed.inference.simulation import draw_truth, simulate
from oed.parallel import on_first
from oed.progress import log
from oed.report import files
from oed.report.content import Content
from oed.report.result import plain, result_of
from oed.study import publishing
from oed.study.build.inference import estimation
from oed.study.build.model import value_of_unknown
from oed.study.build.problem import Built
from oed.study.build.scene import scene_of
from oed.study.job import claim_folder, starting
from oed.study.pipeline import read_data
from oed.study.read import schema
from oed.study.read.problem_file import toml_value
from oed.study.read.sites import read_choice
from oed.study.read.study import Study, read_study
from oed.study.read.tables import in_plane
from oed.study.reduce.compute import prepare, saving
from oed.study.reduce.request import Request
from oed.study.result import Result
from oed.tables.delimited import AXES, table_text


def _study(problem: str | Path, overrides: Sequence[str], scenario: str | None) -> Study:
    study = read_study(Path(problem), overrides, designing=False)
    if scenario is not None:
        with at(study.settings.path):
            return study.scenarios[one_of("the scenario", scenario, study.scenarios)][1]
    if study.scenarios:
        log.warning(
            f"{study.settings.path} has scenarios, and its own tables are used; name the one that "
            "held with --scenario"
        )
    return study


def run_inference(
    problem: str | Path,
    readings: str | Path | Readings,
    overrides: Sequence[str] = (),
    *,
    out: str | Path | None = "results",
    scenario: str | None = None,
    report: bool = True,
    comm: Any = None,
) -> Result:
    """Do all that `oed infer` does: find the posterior of the unknown and of the goal.

    Args:
        problem: a problem file.
        readings: those that were taken, or a table of them.
        overrides: changes to the file, each as `table.key=VALUE`.
        out: the folder for the results. None keeps nothing.
        scenario: the one that held, if the file has scenarios.
        report: whether to write report.html.
        comm: the MPI ranks that share the work; by default all.

    Returns:
        A result with the `posterior`.
    """
    with starting("infer", out, comm) as (job, stack):
        study = _study(problem, overrides, scenario)
        request = Request(study, data := read_data(study, readings), lambda _: None)
        assert data is not None
        for table in study.settings.instruments.values() if data.times is not None else ():
            table.setdefault("times", [float(np.max(np.asarray(data.times)))])
        claim_folder(job, stack)
        (built, workers), settings = prepare(job, study), study.settings
        taken = request.readings(built.problem.candidates, built.domain.plane)
        assert taken is not None
        with at(getattr(data, "path", settings.path)):
            built.problem.take(taken)
        with job.timing("flow"):
            built.settle()
        workers = saving(job, workers, on_first(job.world, request.keys), "infer")
        with job.timing("inference"), at(settings.path):
            posed, options, cooling = estimation(settings, built.problem, taken)
            options |= settings.pick("inference", "samples") | settings.pick("design", "seed")
            posterior = inference.infer(posed, taken, groups=workers, **options)
            design, before = _as_design(
                posterior, taken, posed.candidates, settings["design"].get("criterion", "A")
            )
        scene, (more, fields) = scene_of(built), _findings(built, posterior)
        more |= {} if options["regulariser"] else {"goal_prior_std": before}
        more |= {} if cooling is None else {"cooling": cooling}
        result = result_of(design, route="exact", **more, **publishing.about(job))
        content = Content(result, scene, fields, publishing.inputs_of(study, data))

        def write() -> list[str]:
            assert workers.checkpoints is not None
            names = files.write_goal(job.folder, content)
            names += files.write_fields(job.folder, "posterior", scene, fields)
            workers.checkpoints.clear()
            return names

        text = publishing.publish(job, content, write, report)
    posterior, folder = replace(posterior, scene=scene), None if out is None else job.folder
    return Result(result, text, folder, design, posterior.reduced, posterior, taken, content)


def _findings(
    built: Built, posterior: inference.Posterior
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The keys of result.json that describe a posterior, and its fields."""
    keys = ("goal_mean", "goal_std", "chi_square", "freedom", "residuals")
    more, fields = {key: getattr(posterior, key) for key in keys}, {"mean": posterior.mean}
    if posterior.std is not None and posterior.samples is not None:
        fields["std"], more["std_error"] = posterior.std, posterior.std_error
        fields |= {f"sample_{k}": draw for k, draw in enumerate(posterior.samples, 1)}
    for name, space in built.problem.model.unknowns.spaces.items():
        if space.function_space is None:
            found = posterior.of(name)._asdict()
            found |= {"knots": space.times} if hasattr(space, "times") else {}
            more |= (
                {"unknowns": more.get("unknowns", {}) | {name: found}}
                if name
                else {"unknown": found}
            )
    return more, fields


def _as_design(
    posterior: inference.Posterior, readings: Readings, known: Candidates, criterion: str
) -> tuple[Design, Array | None]:
    """The places that were read and the criterion with their readings; the goal's std without."""
    reduced, count = posterior.reduced, len(readings)
    assert reduced.past is not None
    assert known.positions is not None
    as_one = ReducedModel.of_rows(
        reduced.past, np.zeros(count), Schedule.uniform(1, count), reduced.target,
        Candidates.describe(1, 1.0), has_prior=reduced.has_prior,
    )  # fmt: skip
    design = evaluate(as_one, [0], None, criterion)
    if not len(reduced.target.Q) and criterion == "A":  # total variation has no prior trace
        design = replace(design, value=None, prior_value=None, objective=None)
    sites = list(dict.fromkeys(readings.sensors))
    found = [None if isinstance(site, tuple) else known.find([site])[0] for site in sites]
    names = [f"point {k}" if i is None else known.names[i] for k, i in enumerate(found, 1)]
    points = [
        site if i is None else known.positions[i] for site, i in zip(sites, found, strict=True)
    ]
    design = replace(
        design, names=tuple(names), positions=np.array(points), weights=np.ones(len(sites)),
        method="linear" if reduced.affine else "gauss-newton", details={},
    )  # fmt: skip
    return design, evaluate(as_one, []).goal_std


def run_simulation(
    problem: str | Path,
    overrides: Sequence[str] = (),
    *,
    out: str | Path | None = "results",
    sensors: str | Path | Sequence[str] | None = None,
    truth: Any = None,
    seed: int = 0,
    scenario: str | None = None,
    comm: Any = None,
) -> Result:
    """Do all that `oed simulate` does: make up noisy readings, and write readings.csv.

    Args:
        problem: a problem file.
        overrides: changes to the file, each as `table.key=VALUE`.
        out: the folder for the results. None keeps nothing.
        sensors: names, or a table such as design.csv; by default all candidates. Existing
            sensors read too.
        truth: written like the unknown's `value`, or a dictionary of those by name. What is not
            given is drawn from the prior, with `design.seed`.
        seed: of the noise.
        scenario: the one that holds, if the file has scenarios.
        comm: the MPI ranks that share the work; by default all.

    Returns:
        A result with the `readings`, and with the true goal under the key `true_goal`.
    """
    with starting("simulate", out, comm) as (job, stack):
        study = _study(problem, overrides, scenario)
        choice = (
            read_choice(str(sensors), study.settings) if isinstance(sensors, str | Path) else None
        )
        given = _truths(study, truth)
        if study.free and not (choice and choice.points is not None):
            raise InputError("the problem lists no candidates; give --sensors a file of positions")
        claim_folder(job, stack)
        built, path = prepare(job, study)[0], job.folder / "readings.csv"
        posed, dimension, instruments = built.problem, built.domain.mesh.geometry.dim, None
        sites: Any = choice.names if choice else sensors
        if choice and choice.points is not None and study.free:
            sites = list(map(tuple, in_plane(choice.points, dimension, built.domain.plane)))
            instruments = [name.rpartition(":")[0] for name in choice.names]
        with at(f"{study.settings.path}: --sensors"):
            posed.candidates.find([site for site in sites or () if isinstance(site, str)])
        with at(study.settings.path):
            whole = _true_unknown(built, given)
            built.settle()
            readings = simulate(posed, whole, sites, seed=seed, instruments=instruments)
            goal = posed.varied(readings=None).outputs(whole[posed.model.unknown.ids])[1]
        scene = scene_of(built)

        def write() -> None:
            if path.exists():  # it may hold real readings
                spares = (path.with_name(f"readings.{k}.csv") for k in range(1, 10**6))
                path.rename(next(spare for spare in spares if not spare.exists()))
            storage.write_text(path, _as_table(readings, dimension))
            files.write_fields(job.folder, "truth", scene, {"truth": whole})

        on_first(job.world, write)
        unknowns = posed.model.unknowns
        numbers = {
            n: whole[unknowns.entries[n]]
            for n, s in unknowns.spaces.items()
            if not s.function_space
        }
        found = {"readings": len(readings), "true_goal": goal if len(goal) else None}
        summary = plain(publishing.about(job) | found | {"true_unknowns": numbers})
    shown = f"The true goal is {np.array2string(goal)}.\n" if 0 < len(goal) <= 10 else ""
    text = f"{shown}Wrote {len(readings)} simulated readings to {path}\n"
    return Result(summary, text, None if out is None else job.folder, readings=readings)


def _truths(study: Study, truth: Any) -> dict[str, Any]:
    """By the unknowns' names, and checked as their values are."""
    names = study.settings.unknowns
    with at("--truth"):
        truth = toml_value(truth) if isinstance(truth, str) else plain(truth)
        if truth is not None and not isinstance(truth, Mapping):
            if len(names) > 1:
                raise InputError(f"say which unknown is meant, as in {{{next(iter(names))} = 1}}")
            truth = dict.fromkeys(names, truth)
        check = schema.TABLES["unknown"]["value"]
        return {one_of("an unknown", k, names): check("it", v) for k, v in (truth or {}).items()}


def _true_unknown(built: Built, given: dict[str, Any]) -> Array:
    posed, settings = built.problem, built.study.settings
    unknowns, whole = posed.model.unknowns, np.zeros(posed.model.unknown.size)
    if len(given) < len(settings.unknowns):
        whole = draw_truth(posed, settings["design"].get("seed", 0))
    for name, own in zip(settings.unknowns, unknowns.spaces, strict=True):
        if name in given:
            value, space = (
                value_of_unknown(built.vocabulary, name, "--truth", given[name]),
                unknowns.spaces[own],
            )
            whole[unknowns.entries[own]] = space.gather(nodal_values("--truth", space, value))
    return whole


def _as_table(readings: Readings, dimension: int) -> str:
    names = [site if isinstance(site, str) else "" for site in readings.sensors]
    points = [site if isinstance(site, tuple) else [""] * dimension for site in readings.sensors]
    columns: dict[str, Any] = {"name": names} if any(names) else {}
    if not all(names):
        columns |= dict(zip(AXES, zip(*points, strict=True), strict=False))
    columns |= {"instrument": readings.instruments, "channel": readings.channels}
    columns |= {"time": readings.times, "value": readings.values}
    columns = {key: values for key, values in columns.items() if values is not None}
    return table_text(list(columns), zip(*columns.values(), strict=True))
