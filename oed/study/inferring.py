"""From a problem file and readings to a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import oed
from oed.arrays import Array
from oed.candidates import Candidates, Readings, Schedule
from oed.design.evaluation import evaluate
from oed.design.misfit import warn_of_misfit
from oed.design.reduced import ReducedModel
from oed.design.result import Design, Spread
from oed.errors import at
from oed.geometry.scene import Scene
from oed.parallel import on_first
from oed.report import files
from oed.report.content import Content
from oed.report.result import result_of
from oed.study import publishing
from oed.study.job import Job, claim_folder, starting
from oed.study.pipeline import read_data
from oed.study.read.jacobian import jacobian_model, jacobian_readings
from oed.study.read.study import study_in
from oed.study.reduce.request import Request
from oed.study.result import Result

if TYPE_CHECKING:
    from oed.inference.posterior import Posterior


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
        study = study_in(Path(problem), overrides, scenario)
        request, settings = (
            Request(study, read_data(study, readings), lambda _: None),
            study.settings,
        )
        claim_folder(job, stack)
        if settings.from_jacobian:
            fit = _fit_jacobian(job, request)
        else:
            fit = _fit_weak_form(job, request, stack.enter_context(job.passing("mesh.h5")))
        with job.timing("inference"), at(settings.path):
            design, before = _as_design(fit, settings["design"].get("criterion", "A"))
        more = fit.findings | (
            {} if "total_variation" in settings["inference"] else {"goal_prior_std": before}
        )
        more |= publishing.goal_names(study, design)
        result = result_of(design, route="exact", **more, **publishing.about(job))
        content = Content(result, fit.scene, fit.fields, publishing.inputs_of(study, request.data))

        def write() -> list[str]:
            names = files.write_goal(job.folder, content)
            return names + files.write_fields(job.folder, "posterior", fit.scene, fit.fields)

        text = publishing.publish(job, content, write, report)
    folder = None if out is None else job.folder
    return Result(result, text, folder, design, fit.reduced, fit.posterior, fit.readings, content)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A model with readings counted, and the keys of result.json that describe its posterior."""

    reduced: ReducedModel
    readings: Readings
    findings: dict[str, Any]
    posterior: "Posterior | None" = None
    scene: Scene | None = None
    fields: dict[str, Array] = field(default_factory=dict)


def _fit_jacobian(job: Job, request: Request) -> _Fit:
    model, readings = jacobian_model(settings := request.study.settings), request.data
    if isinstance(readings, Path):
        readings = jacobian_readings(settings, model, readings)
    with at(settings.path):
        model = model.given(readings)
    assert model.past is not None
    assert model.past_misfit is not None
    residuals = model.past_misfit - model.past @ (z := model.estimate())
    findings: dict[str, Any] = {
        "goal_mean": model.goal_mean(),
        "goal_std": Spread(model, model.past[:0]).goal_std(),
        "chi_square": residuals @ residuals + model.has_prior * (z @ z),
        "freedom": len(readings) - (0 if model.has_prior else len(z)),
        "residuals": residuals,
    }
    warn_of_misfit(findings["chi_square"], findings["freedom"])
    return _Fit(model, readings, findings)


def _fit_weak_form(job: Job, request: Request, mesh_file: Path) -> _Fit:
    from oed.study.build.inference import estimation
    from oed.study.build.scene import scene_of
    from oed.study.reduce.compute import prepare, saving

    settings, data = request.study.settings, request.data
    for table in settings.instruments.values() if data.times is not None else ():
        table.setdefault("times", [float(data.times.max())])
    built, workers = prepare(job, request.study)
    readings = request.readings(built.problem.candidates, built.domain.plane)
    assert readings is not None
    with at(getattr(data, "path", settings.path)):
        built.problem.take(readings)
    with job.timing("flow"):
        built.settle()
    workers = saving(job, workers, on_first(job.world, request.keys), "infer")
    with job.timing("inference"), at(settings.path):
        problem, options, cooling = estimation(settings, built.problem, readings)
        options |= settings.pick("inference", "samples") | settings.pick("design", "seed")
        posterior = oed.infer(problem, readings, groups=workers, **options)
    assert workers.checkpoints is not None
    workers.checkpoints.clear(job.world)
    posterior = replace(posterior, scene=scene_of(built, job.world, mesh_file))
    findings, fields = _findings(built.problem.model.unknowns, posterior)
    findings |= {} if cooling is None else {"cooling": cooling}
    return _Fit(posterior.reduced, readings, findings, posterior, posterior.scene, fields)


def _findings(unknowns: Any, posterior: "Posterior") -> tuple[dict[str, Any], dict[str, Array]]:
    """The keys of result.json that describe a posterior, and its fields."""
    keys = ("goal_mean", "goal_std", "chi_square", "freedom", "residuals")
    more, fields = {key: getattr(posterior, key) for key in keys}, {"mean": posterior.mean}
    if posterior.std is not None and posterior.samples is not None:
        fields["std"], more["std_error"] = posterior.std, posterior.std_error
        fields |= {f"sample_{k}": draw for k, draw in enumerate(posterior.samples, 1)}
    for name, space in unknowns.spaces.items():
        if space.function_space is None:
            found = posterior.of(name)._asdict()
            found |= {"knots": space.times} if hasattr(space, "times") else {}
            more |= (
                {"unknowns": more.get("unknowns", {}) | {name: found}}
                if name
                else {"unknown": found}
            )
    return more, fields


def _as_design(fit: _Fit, criterion: str) -> tuple[Design, Array | None]:
    """The places that were read and the criterion with their readings; the goal's std without."""
    reduced, readings, known = fit.reduced, fit.readings, fit.reduced.candidates
    count = len(readings)
    assert reduced.past is not None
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
    points = None
    if known.positions is not None:
        pairs = zip(sites, found, strict=True)
        points = np.array([site if i is None else known.positions[i] for site, i in pairs])
    design = replace(
        design, names=tuple(names), positions=points, weights=np.ones(len(sites)),
        method="linear" if reduced.affine else "gauss-newton", details={},
    )  # fmt: skip
    return design, evaluate(as_one, []).goal_std
