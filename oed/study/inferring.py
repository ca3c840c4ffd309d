"""`oed infer` and `oed simulate`."""

from dataclasses import replace
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.candidates import Candidates, Readings
from oed.design.evaluation import evaluate
from oed.design.result import Design, Spread
from oed.errors import InputError, at
from oed.fem.interpolation import nodal_values
from oed.inference import posterior as inference
from oed.parallel import on_first
from oed.report import paraview
from oed.report.content import Content
from oed.study.folder import json_text
from oed.study.publishing import inputs_of, publish, result_of, write_goal
from oed.study.read import schema
from oed.study.read.problem_file import toml_value
from oed.study.read.sites import in_plane, read_choice
from oed.study.reducing import regulariser_of, workers_of
from oed.study.run import Run, command
from oed.tables.delimited import AXES, table_text


@command
def infer(run: Run) -> str:
    assert run.sheet is not None
    settings, table = run.settings, run.settings["inference"]
    if run.sheet.times is not None:
        settings["sensors"].setdefault("times", [float(run.sheet.times.max())])
    run.claim_folder()
    built, criterion = run.built, settings["design"].get("criterion", "A")
    problem, scene = built.problem, built.scene()
    readings = run.readings(problem.candidates, built.domain.plane)
    assert readings is not None
    with at(run.sheet.path):
        problem.take(readings)
    with run.timing("flow"):
        built.settle()
    noise = problem.candidates.noise_std, settings.pick("sensors", "noise_correlation")
    workers = workers_of(run, "infer", run.sheet.path, problem.candidates.names, noise, table)
    with run.timing("inference"), at(settings.path):
        posterior = inference.infer(
            problem,
            readings,
            regulariser=regulariser_of(run),
            seed=settings["design"].get("seed", 0),
            groups=workers,
            **settings.pick("inference", "samples", "dynamics_std"),
        )
        method = "linear" if posterior.reduced.affine else "gauss-newton"
        design = _as_design(posterior, readings, problem.candidates, criterion, method)
    without = replace(posterior.reduced, past=None, past_misfit=None)
    more = {
        key: getattr(posterior, key) for key in ("goal_mean", "goal_std", "chi_square", "freedom")
    }
    if "total_variation" not in table:
        more["goal_prior_std"] = Spread(without, np.zeros((0, without.G.shape[2]))).goal_std()
    fields: dict[str, Array] = {"mean": posterior.mean}
    if posterior.std is not None and posterior.samples is not None:
        fields["std"], more["std_error"] = posterior.std, posterior.std_error
        fields |= {f"sample_{k}": draw for k, draw in enumerate(posterior.samples, 1)}
    if problem.model.unknown.function_space is None:
        more["unknown"] = {
            "mean": posterior.mean,
            "std": posterior.std,
            "samples": posterior.samples,
        }
    result = result_of(run, design, "exact", **more, residuals=posterior.residuals)

    def write() -> list[str]:
        assert scene is not None
        assert workers.checkpoints is not None
        names = write_goal(run, scene, result)
        if scene.unknown is not None:
            paraview.write_fields(run.folder / "posterior.vtu", scene.unknown, fields)
            names.append("posterior.vtu")
        workers.checkpoints.clear()
        return names

    def content() -> Content:
        assert scene is not None
        return Content(result, scene, fields if scene.unknown else {}, inputs_of(run))

    return publish(run, result, write, content)


def _as_design(
    posterior: inference.Posterior,
    readings: Readings,
    known: Candidates,
    criterion: str,
    method: str,
) -> Design:
    """The places that were read, and the criterion with their readings and with none."""
    reduced, count = posterior.reduced, len(readings)
    assert reduced.past is not None
    assert known.positions is not None
    one_each = replace(
        reduced, G=reduced.past[:, None], candidates=Candidates.describe(count, 1.0),
        predicted=np.zeros((count, 1)), times=None, past=None, past_misfit=None,
    )  # fmt: skip
    design = evaluate(one_each, range(count), None, criterion)
    if not len(reduced.target.Q) and criterion == "A":  # total variation has no prior trace
        design = replace(design, value=None, prior_value=None, objective=None)
    sites = list(dict.fromkeys(readings.sensors))
    names = [s if isinstance(s, str) else f"point {k}" for k, s in enumerate(sites, 1)]
    points = [known.positions[known.find([s])[0]] if isinstance(s, str) else s for s in sites]
    return replace(
        design, names=tuple(names), positions=np.array(points), weights=np.ones(len(sites)),
        method=method,
    )  # fmt: skip


@command
def simulate(run: Run) -> str:
    choice = run.options.sensors and read_choice(run.options.sensors)
    with at("--truth"):
        given = run.options.truth and schema.TABLES["unknown"]["value"](
            "it", toml_value(run.options.truth)
        )
    if run.study.free and not (choice and choice.points is not None):
        raise InputError("the problem lists no candidates; give --sensors a file of positions")
    run.claim_folder()
    built, path = run.built, run.folder / "readings.csv"
    problem, scene, dimension = built.problem, built.scene(), built.domain.mesh.geometry.dim
    sites: Any = choice.names if choice else None
    if choice and choice.points is not None and run.study.free:
        sites = list(map(tuple, in_plane(choice.points, dimension, built.domain.plane)))
    with at(f"{run.settings.path}: --sensors"):
        problem.candidates.find(site for site in sites or () if isinstance(site, str))
    space = problem.model.unknown
    with at(run.settings.path):
        if run.options.truth is None:
            truth = inference.draw_truth(problem, run.settings["design"].get("seed", 0))
        else:
            value = built.vocabulary.unknown("--truth", given)
            truth = space.gather(nodal_values("--truth", space, value))
        built.settle()
        readings = inference.simulate(problem, truth, sites, seed=run.options.seed)
        with problem.model.linearize(truth[space.ids], problem.prediction.steps) as solution:
            goal = problem.prediction.linearize(solution)[1]
    named = isinstance(readings.sensors[0], str)
    rows = [[site] if isinstance(site, str) else list(np.ravel(site)) for site in readings.sensors]
    header = ["name"] if named else list(AXES[:dimension])
    for name, column in (("time", readings.times), ("value", readings.values)):
        if column is not None:
            header, rows = [*header, name], [[*r, v] for r, v in zip(rows, column, strict=True)]

    def write() -> None:
        assert scene is not None
        if path.exists():  # it may hold real readings
            spares = (path.with_name(f"readings.{k}.csv") for k in range(1, 10**6))
            path.rename(next(spare for spare in spares if not spare.exists()))
        storage.write_text(path, table_text(header, rows))
        if scene.unknown is not None:
            paraview.write_fields(run.folder / "truth.vtu", scene.unknown, {"truth": truth})

    on_first(run.world, write)
    result = {"command": "simulate", "readings": len(rows), "true_goal": goal, "solves": run.solves}
    if run.options.json:
        return json_text(result)
    shown = "" if goal is None or len(goal) > 10 else f"The true goal is {np.array2string(goal)}.\n"
    return f"{shown}Wrote {len(rows)} simulated readings to {path}\n"
