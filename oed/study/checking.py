"""`oed check`."""

from oed import limits
from oed.arrays import one_each
from oed.errors import ComputationError, at
from oed.reduction.diagnosis import diagnose
from oed.study.choosing import Chooser
from oed.study.folder import json_text
from oed.study.reducing import workers_of
from oed.study.run import Run, command


@command
def check(run: Run) -> str:
    chooser = Chooser(run.study, run.world) if run.settings["design"] else None
    built = run.built
    problem, goal = built.problem, run.settings["goal"]
    if chooser is not None:
        chooser.budget(problem.candidates)
    if problem.prediction.count and isinstance(goal.get("weights"), list):
        with at(run.settings.path):
            one_each("goal.weights", goal["weights"], problem.prediction.count)
    run.claim_folder()
    with run.timing("flow"):
        built.settle()
    workers = workers_of(run)
    with at(run.settings.path):
        found = diagnose(problem, workers)
    if max(found.derivative_error, found.adjoint_error) > 1e-3:
        raise ComputationError(
            f"{run.settings.path}: the derivatives differ from finite differences by "
            f"{found.derivative_error:.1e}, and from their adjoint by {found.adjoint_error:.1e}; "
            "smooth any kink or jump in u or m, and tighten any iterative solver"
        )
    sizes = {
        "state_unknowns": problem.model.state.size,
        "parameters": problem.model.unknown.size,
        "candidates": len(problem.candidates),
        "linear": problem.affine,
        "groups": workers.groups.count,
    }
    if run.options.json:
        return json_text(
            {"command": "check", **sizes, "estimate": found._asdict(), "solves": run.solves}
        )
    kind = "time-dependent" if run.settings.transient else "steady"
    lines = [
        f"{run.settings.path} is valid: a {kind}, {'' if problem.affine else 'non'}linear problem "
        f"with {sizes['state_unknowns']:,} state unknowns, {sizes['parameters']:,} parameters and "
        f"{sizes['candidates']:,} candidates.",
        f"Derivatives match finite differences to {found.derivative_error:.0e}, and their adjoint "
        f"to {found.adjoint_error:.0e}.",
        f"The exact route takes {found.sweeps:,} sweeps, or {found.solves:,} solves. Estimated "
        f"time: {max(found.seconds, 0.1):,.1f} s. Estimated memory: "
        f"{found.bytes_per_rank / 2**30:,.2f} GB a rank, of "
        f"{limits.machine_memory() / 2**30:,.0f} GB on this machine.",
    ]
    if found.low_rank_may_pay:
        lines.append("The low-rank route may be cheaper; the route auto tries it first.")
    return "\n".join(lines) + "\n"
