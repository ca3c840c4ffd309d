"""Whether a problem's derivatives are right, and what reducing it will cost."""

import resource
import sys
import time
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from oed.arrays import Array
from oed.linalg.solvers import Solver
from oed.observations.functionals import Jacobian
from oed.problem import Problem
from oed.reduction.exact import Exact
from oed.reduction.linearized import Linearized, count
from oed.reduction.routes import linearize, low_rank_limit
from oed.reduction.workers import Workers


class Diagnosis(NamedTuple):
    """Relative errors of the derivatives, and the cost of the exact route on these ranks."""

    derivative_error: float
    adjoint_error: float
    sweeps: int
    solves: int
    seconds: float
    bytes_per_rank: float
    low_rank_may_pay: bool


def diagnose(problem: Problem, workers: Workers) -> Diagnosis:
    linearized, factor, world = (
        linearize(problem, None, None, workers),
        problem.factor,
        workers.world,
    )
    rng, exact = np.random.default_rng(0), Exact(linearized)
    with linearized.solution:
        workers.plan(exact.columns, exact.solves, problem.model.state.size)
        width = min(workers.width, 16)
        changes = factor.push(rng.standard_normal((factor.latent.size, width))[factor.latent.ids])
        jacobian = linearized.jacobian([*linearized.seen, *linearized.goal])
        slope = jacobian.space.gather(jacobian.push(changes[:, :1]))[:, 0]
        weights = rng.standard_normal((len(slope), width))
        began, before = time.perf_counter(), Solver.count
        pulled = jacobian.pull(weights[jacobian.space.ids])
        each = (time.perf_counter() - began) / max(Solver.count - before, 1)
    mismatch = problem.model.unknown.dot(pulled[:, 0], changes[:, 0]) - weights[:, 0] @ slope
    held = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1024, 1)[sys.platform == "darwin"]
    groups = min(workers.groups.count, exact.columns)
    return Diagnosis(
        _against_differences(linearized, changes[:, 0], slope),
        float(abs(mismatch) / max(np.linalg.norm(slope), 1e-300)),
        exact.columns,
        exact.solves,
        world.allreduce(each, MPI.MAX) * exact.solves / groups + _algebra(exact) / world.size,
        world.allreduce(held, MPI.MAX) + exact.memory,
        low_rank_limit(exact, "auto") > 0,
    )


def _algebra(exact: Exact) -> float:
    """Seconds for the products of tall matrices, at this machine's measured rate."""
    linearized, sample = exact.linearized, np.ones((400, 400))
    began = time.perf_counter()
    sample @ sample
    rate = 2 * 400**3 / (time.perf_counter() - began)
    readings, goal = count(linearized.seen), count(linearized.goal)
    size = linearized.problem.factor.latent.size
    if exact.forward:
        return 2 * linearized.problem.model.unknown.size * size**2 / rate
    return size * (8 * readings**2 + 4 * readings * goal + goal**2) / rate


def _against_differences(linearized: Linearized, change: Array, slope: Array) -> float:
    """The least error of central differences, over steps of several sizes."""
    problem, space = linearized.problem, linearized.problem.model.unknown
    steps = {step for functionals in linearized.seen for step in functionals.steps}

    def outputs(unknown: Array) -> Array:
        with problem.model.linearize(unknown, steps | problem.prediction.steps) as solution:
            goal = problem.prediction.linearize(solution)[1]
            return np.append(
                Jacobian(solution, linearized.seen).values(), [] if goal is None else goal
            )

    size, typical = np.sqrt([space.dot(v, v) for v in (change, problem.mean)])
    scale = typical / size if typical and not problem.has_prior else 1.0
    least = np.inf
    for step in scale * np.array([1e-3, 1e-5, 1e-1 if problem.affine else 1e-7]):
        moved = outputs(problem.mean + step * change) - outputs(problem.mean - step * change)
        error = np.linalg.norm(moved / (2 * step) - slope) / max(np.linalg.norm(slope), 1e-300)
        if (least := min(least, float(error))) < 1e-7:
            break
    return least
