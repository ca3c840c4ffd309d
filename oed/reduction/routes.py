"""Reducing a problem, by the route that is asked for or the cheapest one."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from oed import memory
from oed.arrays import Array
from oed.candidates import Readings
from oed.design.evaluation import trial_design
from oed.design.reduced import ReducedModel
from oed.errors import InputError, one_of, positive
from oed.fem.interpolation import nodal_values
from oed.linalg.solvers import Solver
from oed.problem import Observations, Problem
from oed.progress import log
from oed.reduction.exact import Exact
from oed.reduction.groups import Groups
from oed.reduction.linearized import Linearized, Reduction
from oed.reduction.smoothness import warn_of_blindness, warn_of_kinks
from oed.reduction.workers import Workers

if TYPE_CHECKING:
    from oed.reduction.low_rank import TrialDesign
    from oed.reduction.matrix_free import MatrixFree

ROUTES = ("auto", "exact", "low-rank", "matrix-free")
# Below so many columns the exact route is quick, and only it can give a proof.
ALWAYS_EXACT = 1000


def reduce(
    problem: Problem,
    *,
    route: str = "auto",
    tolerance: float = 1e-8,
    budget: int | None = None,
    criterion: str = "A",
    preconditioner: str = "low-rank",
    at: Any = None,
    groups: Groups | None = None,
) -> "ReducedModel | MatrixFree":
    """Solve the PDEs that choosing sensors needs, after which no design needs another solve.

    The unknown is written as its prior mean plus L z, for a standard normal z. Adjoint or forward
    sweeps then give the derivative by z of every reading and of the goal.

    Args:
        problem: the model with its prior, candidates and goal.
        route: "exact"; "low-rank", for very many candidates; "matrix-free", which stores nothing
            and solves for each evaluation; or "auto" for the cheaper of the first two.
        tolerance: the relative error in the criterion that the last two routes may leave.
        budget: the number of sensors in the design on which a low-rank model must meet the
            tolerance. By default it is all the candidates, which asks for a higher rank.
        criterion: of that design.
        preconditioner: of the matrix-free route, "low-rank" or "prior".
        at: the unknown at which to linearise, written like a prior's mean. By default that mean.
        groups: the groups of ranks, if the problem was built on `groups.comm`.

    Returns:
        The reduced model, for `select`, `weigh`, `place` and `evaluate`.

    Example:
        >>> sensors = oed.MatrixSensors(np.eye(3), times=[1], noise_std=[3.0, 1.0, 2.0])
        >>> problem = oed.Problem(oed.MatrixModel(3, np.eye(3)), oed.NormalPrior(std=1), sensors)
        >>> oed.select(oed.reduce(problem), 1).names
        ('2',)
    """
    point = None if at is None else nodal_values("at", problem.model.unknown, at)
    trial = partial(trial_design, budget=budget, criterion=criterion)
    return reduce_at(
        problem, None, point, workers_for(problem, groups), route, tolerance, trial, preconditioner
    )[0]


def workers_for(problem: Problem, groups: Groups | None) -> Workers:
    comm = problem.model.state.comm
    if groups is not None and groups.comm.size != comm.size:
        raise InputError("the problem's mesh must be built on groups.comm")
    if groups is not None:
        problem.factor.agree(groups.world)
    return Workers(groups or Groups(comm))


def linearize(
    problem: Problem, taken: Observations | None, point: Array | None, workers: Workers
) -> Linearized:
    solution = problem.solve(problem.mean if point is None else point, taken)
    return Linearized(problem, solution, taken, workers)


def reduce_at(
    problem: Problem,
    readings: Readings | None,
    point: Array | None,
    workers: Workers,
    route: str,
    tolerance: float,
    trial: "TrialDesign",
    preconditioner: str = "low-rank",
) -> "tuple[ReducedModel | MatrixFree, Reduction | None]":
    """The model linearised at `point` with `readings` counted, and the reduction behind it."""
    one_of("route", route, ROUTES)
    positive("tolerance", tolerance)
    before = Solver.count
    linearized = linearize(problem, problem.take(readings) if readings else None, point, workers)
    warn_of_kinks(linearized)
    if route == "matrix-free":
        from oed.reduction.matrix_free import MatrixFree

        return MatrixFree(linearized, tolerance, preconditioner), None
    with linearized.solution:
        exact, reduction = Exact(linearized), None
        if (most := low_rank_limit(exact, route)) > 0:
            from oed.reduction.low_rank import low_rank

            reduction = low_rank(linearized, trial, tolerance, most)
        if reduction is None:
            way = "forward" if exact.forward else "adjoint"
            log.info(f"exact route: {exact.columns:,} {way} sweeps")
            reduction = exact.run()
    warn_of_blindness(reduction.reduced, problem)
    reduced = replace(reduction.reduced, solves=workers.groups.total(Solver.count - before))
    return reduced, replace(reduction, reduced=reduced)


def low_rank_limit(exact: Exact, route: str) -> float:
    """How many solves the low-rank route may take before the exact one is the better buy."""
    if route != "auto":
        return np.inf if route == "low-rank" else 0
    if exact.columns <= ALWAYS_EXACT or not exact.linearized.problem.has_prior:
        return 0
    from oed.reduction.low_rank import least_solves

    if exact.linearized.workers.world.bcast(exact.memory > memory.rank_memory() / 2):
        return np.inf
    return exact.solves / 2 if 4 * least_solves(exact.linearized) < exact.solves else 0
