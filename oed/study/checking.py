"""Validating a problem file, testing its derivatives, and estimating what a design will cost."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oed import memory
from oed.arrays import one_each
from oed.errors import ComputationError, InputError, at
from oed.progress import WRONG, log
from oed.report.result import plain
from oed.study import publishing
from oed.study.choosing import Chooser
from oed.study.job import Job, claim_folder, starting
from oed.study.read.study import Study, read_study
from oed.study.reduce.request import Request
from oed.study.reduce.scenarios import cases, in_scenario, stored_models
from oed.study.result import Result


def run_check(
    problem: str | Path,
    overrides: Sequence[str] = (),
    *,
    out: str | Path | None = "results",
    comm: Any = None,
) -> Result:
    """Do all that `oed check` does: validate, test the derivatives, and estimate time and memory.

    Args:
        problem: a problem file.
        overrides: changes to the file, each as `table.key=VALUE`.
        out: the folder that keeps any flow for the design. None keeps nothing.
        comm: the MPI ranks for which to estimate; by default all.

    Returns:
        A result whose key `estimate` has the errors of the derivatives and the costs, which are
        those of all scenarios together.
    """
    with starting("check", out, comm) as (job, stack):
        study = read_study(Path(problem), overrides)
        chooser = Chooser(study, job.world) if study.settings["design"] else None
        request = Request(study, None, chooser.check if chooser else lambda _: None)
        if study.settings.from_jacobian:
            model = next(iter(stored_models(job, request).values())).model
            summary = publishing.about(job) | {"candidates": len(model.candidates), "linear": True}
            text = f"{study.settings.path} is valid, with {len(model.candidates):,} candidates.\n"
            return Result(summary, text)
        claim_folder(job, stack)
        found = [in_scenario(name, _check, *case) for name, case in cases(job, request).items()]
        estimates = [each["estimate"] for each in found]
        total = {
            key: (sum if key in ("sweeps", "solves", "seconds") else max)(e[key] for e in estimates)
            for key in estimates[0]
        }
        total["bytes_per_node"] = total["bytes_per_rank"] * memory.ranks_on_node()
        if total["bytes_per_node"] > (available := memory.machine_memory()):
            log.warning(
                f"the ranks of a node may need {memory.gigabytes(total['bytes_per_node'])}, and "
                f"this run may use {memory.gigabytes(available)}; ask for more, or use fewer groups"
            )
        found[0]["bytes_available"] = available
        peclet = max(each["peclet"] for each in found)
        summary = plain(publishing.about(job) | found[0] | {"estimate": total, "peclet": peclet})
    return Result(summary, _in_words(study, summary))


def _check(job: Job, request: Request) -> dict[str, Any]:
    from oed.reduction.diagnosis import diagnose
    from oed.reduction.routes import linearize
    from oed.reduction.smoothness import warn_of_kinks
    from oed.study.reduce.compute import prepare

    earlier = job.solves()
    settings, (built, workers) = request.study.settings, prepare(job, request.study)
    problem, weights = built.problem, settings["goal"].get("weights")
    request.check(problem.candidates)
    with at(settings.path):
        if problem.prediction.count and isinstance(weights, list):
            one_each("goal.weights", weights, problem.prediction.count)
        built.settle()
        setting_up = job.solves() - earlier
        found = diagnose(problem, workers)
        if problem.kinked:
            with (linearized := linearize(problem, None, None, workers)).solution:
                warn_of_kinks(linearized)
    for warning in [warning for warning in job.warnings if WRONG in warning]:
        raise InputError(f"{settings.path}: {warning}")
    if not max(found.derivative_error, found.adjoint_error) <= 1e-3:
        raise ComputationError(
            f"{settings.path}: the derivatives differ from finite differences by "
            f"{found.derivative_error:.1e}, and from their adjoint by {found.adjoint_error:.1e}; "
            "smooth any kink or jump in u or m, and tighten any iterative solver"
        )
    return {
        "state_unknowns": problem.model.state.size,
        "parameters": problem.model.unknown.size,
        "candidates": len(problem.candidates),
        "linear": problem.affine,
        "groups": workers.groups.count,
        "peclet": problem.model.peclet_number(),
        "estimate": found._asdict() | {"solves": found.solves + setting_up},
    }


def _in_words(study: Study, summary: dict[str, Any]) -> str:
    settings, estimate, doubts = study.settings, summary["estimate"], len(summary["warnings"])
    kind = "time-dependent" if settings.transient else "steady"
    verdict = f"runs, but with {doubts} warning{'s' * (doubts > 1)}" if doubts else "is valid"
    lines = [
        f"{settings.path} {verdict}: a {kind}, {'' if summary['linear'] else 'non'}linear problem "
        f"with {summary['state_unknowns']:,} state unknowns, {summary['parameters']:,} parameters "
        f"and {summary['candidates']:,} candidates.",
        *(f"Warning: {warning}." for warning in summary["warnings"]),
        f"Derivatives match finite differences to {estimate['derivative_error']:.0e}, and their "
        f"adjoint to {estimate['adjoint_error']:.0e}.",
        f"The exact route takes {estimate['sweeps']:,} sweeps, or {estimate['solves']:,} solves. "
        f"Estimated time: {max(estimate['seconds'], 0.1):,.1f} s. Estimated memory: "
        f"{estimate['bytes_per_rank'] / 2**30:,.2f} GB a rank, of the "
        f"{summary['bytes_available'] / 2**30:,.3g} GB that this run may use on the node.",
    ]
    if estimate["low_rank_may_pay"]:
        lines.append("The low-rank route may be cheaper; the route auto tries it first.")
    peclet = summary["peclet"]
    if (peclet is None or peclet > 2) and settings["model"].get("stabilisation") != "supg":
        lines.append(
            f"The cell Péclet number reaches {peclet or float('inf'):.3g}, so sharp fronts may "
            'oscillate; oed verify tells, and model.stabilisation = "supg" is a cure.'
        )
    return "\n".join(lines) + "\n"
