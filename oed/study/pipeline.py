"""From a problem file to a design: read, build, reduce, choose, verify, report."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.candidates import Readings
from oed.design.result import Design, meets
from oed.errors import InputError
from oed.progress import WRONG, collecting, log
from oed.report.content import Content, Modes
from oed.report.result import result_of
from oed.study import publishing, verification
from oed.study.choosing import Chooser, Scorer, combined, nonlinear_of
from oed.study.job import Job, claim_folder, starting
from oed.study.read.readings import Sheet, read_sheet
from oed.study.read.study import Study, read_study
from oed.study.reduce import store
from oed.study.reduce.request import Reduced, Request
from oed.study.reduce.scenarios import reduced_models, stored_models
from oed.study.result import Result

# Up to so many, scoring one design reduces them all, so that the next needs no solve.
MANY_CANDIDATES = 200


def run(
    problem: str | Path,
    overrides: Sequence[str] = (),
    *,
    out: str | Path | None = "results",
    data: str | Path | Readings | None = None,
    sensors: str | Path | Sequence[str] | None = None,
    weights: ArrayLike | None = None,
    report: bool = True,
    verify: bool = True,
    comm: Any = None,
) -> Result:
    """Do all that `oed design` does, or with `sensors` all that `oed evaluate` does.

    Args:
        problem: a problem file, its name without `.toml`, or a folder with a `problem.toml`.
        overrides: changes to the file, each as `table.key=VALUE`.
        out: the folder for the results, and for the models that later runs reuse. None keeps
            nothing.
        data: readings that were taken already, or a table of them. The design is then that of
            the next survey.
        sensors: score these in place of choosing: names, or a table such as design.csv.
        weights: one for each of those sensors; by default 1.
        report: whether to write report.html.
        verify: whether to check a chosen design on a finer mesh and with shorter steps, where
            that is quick.
        comm: the MPI ranks that share the work, and that all make this call; by default all.

    Returns:
        The design, the reduced model and the content of result.json.

    Example:
        >>> result = oed.run("demos/poisson1d", ["design.budget=1"], out=None, report=False)
        >>> len(result.design.names)
        1
    """
    command, check = ("design", "quick" * verify) if sensors is None else ("evaluate", "")
    return _run(command, problem, overrides, out, data, sensors, weights, report, check, comm)


def run_verification(
    problem: str | Path,
    overrides: Sequence[str] = (),
    *,
    out: str | Path | None = "results",
    data: str | Path | Readings | None = None,
    sensors: str | Path | Sequence[str] | None = None,
    weights: ArrayLike | None = None,
    report: bool = True,
    comm: Any = None,
) -> Result:
    """Do all that `oed verify` does: score a design on finer models, and away from the prior mean.

    Args:
        problem: as for `run`.
        overrides: as for `run`.
        out: as for `run`.
        data: as for `run`.
        sensors: the design to check; by default the problem's own.
        weights: as for `run`.
        report: as for `run`.
        comm: as for `run`.

    Returns:
        A result whose `accuracy` says how far the design can be trusted, and what would cure it.
    """
    return _run("verify", problem, overrides, out, data, sensors, weights, report, "full", comm)


def need_weak_form(study: Study, why: str) -> None:
    if study.settings.from_jacobian:
        raise InputError(f"{study.settings.path}: the model is a Jacobian, so {why}")


def read_data(study: Study, data: str | Path | Readings | None) -> Sheet | Readings | Path | None:
    if isinstance(data, str | Path):
        if study.settings.from_jacobian:
            return Path(data)
        step = study.settings["model"].get("time_step")
        return read_sheet(Path(data), step, study.settings, study.sites)
    return data


@dataclass(frozen=True, eq=False)
class _Answer:
    """A design, the model behind it, and the reduction of each scenario."""

    design: Design
    model: Any
    parts: dict[str, Reduced]
    findings: dict[str, Any] = field(default_factory=dict)

    @property
    def first(self) -> Reduced:
        return next(iter(self.parts.values()))


def _run(
    command: str,
    problem: str | Path,
    overrides: Sequence[str],
    out: str | Path | None,
    data: Any,
    sensors: Any,
    weights: Any,
    report: bool,
    check: str,
    comm: Any,
) -> Result:
    with starting(command, out, comm) as (job, stack):
        study = read_study(Path(problem), overrides, designing=sensors is None)
        if check == "full":
            need_weak_form(
                study, "no finer model can be made; refine in that simulator, and compare"
            )
        method: Chooser | Scorer = (
            Chooser(study, job.world, job.folder / "search.npz")
            if sensors is None
            else Scorer(study, sensors, weights)
        )
        request = Request(
            study, read_data(study, data), method.check, partial(_timed, job, method.trial)
        )
        claim_folder(job, stack)
        is_linearised = nonlinear_of(study.settings) == "linearised"
        answer = (_answer if is_linearised else _answer_over_draws)(job, request, method)
        more = dict(answer.findings)
        if not study.settings.from_jacobian:
            more["accuracy"] = verification.verify(
                job, request, method, answer.design, answer.parts, check
            )
        content = _content(job, request, method, answer, more)
        given = [Path(sensors)] if isinstance(sensors, str | Path) else []
        write = partial(
            publishing.write_design, job, study, content, answer.model.candidates, given
        )
        text = publishing.publish(job, content, write, report)
        if out is None:  # the modes go with the folder
            content = replace(
                content, fields=content.all_fields if job.world.rank == 0 else {}, modes=None
            )
    folder = None if out is None else job.folder
    return Result(content.result, text, folder, answer.design, answer.model, content=content)


def _timed(job: Job, work: Any, *arguments: Any, **options: Any) -> Any:
    with job.timing("design"):
        return work(*arguments, **options)


def _answer(job: Job, request: Request, method: Chooser | Scorer) -> _Answer:
    """From the stored models if they are accurate enough for the design, else from new ones."""
    known = stored_models(job, request)
    if isinstance(method, Scorer) and not known and _has_many_candidates(request.study):
        wanted = [*method.names, *getattr(request.data, "names", ())]
        job = job.within("evaluation")
        request = replace(request, study=request.study.each(lambda s: replace(s, wanted=wanted)))
        known = stored_models(job, request)
    while True:
        parts = reduced_models(job, request, known)
        model = combined(request.study, [part.model for part in parts.values()])
        regions = [region.cells for region in next(iter(parts.values())).stored.regions]
        design = _timed(job, method, model, regions)
        rough = [name for name, part in known.items() if part.model.route == "low-rank"]
        if not rough or not design.error or meets(design, request.tolerance):
            break
        log.info("the stored low-rank model does not meet the tolerance for this design")
        method.forget()
        known = {name: part for name, part in known.items() if name not in rough}
    for part in filter(lambda part: part.reused, parts.values()):
        log.info(f"reused {part.path}")
    return _Answer(design, model, parts)


def _answer_over_draws(job: Job, request: Request, method: Chooser | Scorer) -> _Answer:
    """The models at the prior mean serve the pictures and the checks, and not the choice."""
    from oed.study.nonlinear import over_draws

    with collecting(speaks=False) as warnings:
        parts = reduced_models(job, request, stored_models(job, request))
    for warning in warnings:
        if not (WRONG in warning and nonlinear_of(request.study.settings) == "sampled"):
            log.warning(warning)
    method.forget()
    design, model, findings = over_draws(job, request, method, parts)
    return _Answer(design, model, parts, findings)


def _has_many_candidates(study: Study) -> bool:
    count = 0.0
    for name, table in study.settings.instruments.items():
        grid, sites = table.get("grid", [np.inf]), study.sites[name]
        count += len(sites.names) if sites else np.prod(grid * 2 if len(grid) == 1 else grid)
    return not study.free and count > MANY_CANDIDATES


def _content(
    job: Job, request: Request, method: Chooser | Scorer, answer: _Answer, more: dict[str, Any]
) -> Content:
    stored, path, design = answer.first.stored, answer.first.path, answer.design
    if request.monitored:
        more |= dict.fromkeys(["goal_mean", "goal_std", "goal_prior_std"])
    more |= publishing.goal_names(request.study, design)
    linearised = nonlinear_of(request.study.settings) == "linearised"
    # A sampled value is not that of any reduced model, so none may be shown beside it.
    model = None if more.get("nonlinear") == "sampled" else answer.model
    result = result_of(design, model, kind=method.kind, **more, **publishing.about(job))
    modes = (
        path and linearised and Modes(partial(store.variance_along, path), stored.prior_variance)
    )
    whole = path is None or "evaluation" not in path.relative_to(job.folder).parts[:1]
    regions = [region.cells for region in stored.regions]
    return Content(
        result,
        stored.scene,
        {"unknown": stored.point} if len(stored.point) else {},
        publishing.inputs_of(request.study, request.data),
        model=model,
        design=design,
        modes=modes or None,
        rivals=lambda: method.rivals(answer.model, design, regions) if whole else None,
    )
