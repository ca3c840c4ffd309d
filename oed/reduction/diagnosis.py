"""Whether a problem's derivatives are right, and what reducing it will cost."""

import resource
import sys
import time
import timeit
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from oed import process
from oed.arrays import Array
from oed.linalg.solvers import Solver
from oed.observations.functionals import numbered
from oed.problem import Problem
from oed.reduction.exact import Exact
from oed.reduction.linearized import Linearized, count
from oed.reduction.routes import linearize, low_rank_limit
from oed.reduction.workers import Workers

BYTES_PER_SECOND = 3e8  # of memory that is touched for the first time, copied and stored


class Diagnosis(NamedTuple):
    """Relative errors of the derivatives, and the cost of the exact route on these ranks.

    `seconds` are those until the search for a design begins, on cores that do nothing else.
    """

    derivative_error: float
    adjoint_error: float
    sweeps: int
    solves: int
    seconds: float
    bytes_per_rank: float
    low_rank_may_pay: bool


class _Rate(NamedTuple):
    """Seconds for one solve on a block: `overhead`, and `each` more for each column."""

    overhead: float
    each: float

    @classmethod
    def of(cls, work: Callable[[int], object], width: int) -> "_Rate":
        """`work` solves on a block of the width that it is given."""
        seconds = []
        for columns in (width, 1):
            began, before = time.process_time(), Solver.count
            work(columns)
            seconds.append((time.process_time() - began) * columns / max(Solver.count - before, 1))
        each = max((seconds[0] - seconds[1]) / max(width - 1, 1), seconds[0] / (4 * width))
        return cls(max(seconds[0] - width * each, 0.0), each)

    def seconds(self, blocks: float, solves: float) -> float:
        return blocks * self.overhead + solves * self.each


def diagnose(problem: Problem, workers: Workers) -> Diagnosis:
    """Test the derivatives along a random direction, and time the sweeps that do so."""
    before, began = process.lap(), time.process_time()
    linearized = linearize(problem, None, None, workers)
    factor, world, rng = problem.factor, workers.world, np.random.default_rng(0)
    with linearized.solution:
        exact = Exact(linearized)
        workers.plan(exact.columns, exact.solves, problem.model.state.size)
        jacobian = linearized.jacobian([*linearized.seen, *linearized.goal])
        normal = rng.standard_normal((factor.latent.size, 1))[factor.latent.ids]
        change = factor.push(normal)
        slope = jacobian.space.gather(jacobian.push(change))[:, 0]
        before += time.process_time() - began
        weights = rng.standard_normal(len(slope))
        loads, pulled = weights[jacobian.space.ids, None], {}
        width = min(workers.width, -(-exact.columns // workers.groups.count), 16)
        sweep = _Rate.of(lambda w: pulled.update({w: jacobian.pull(loads.repeat(w, 1))}), width)
        prior = _Rate.of(lambda w: factor.pull(pulled[w]), width)
        seconds = before + _sweeping(exact, sweep, prior) + _algebra(exact)
    mismatch = problem.model.unknown.dot(pulled[1], change) - weights @ slope
    held = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1024, 1)[sys.platform == "darwin"]
    found = Diagnosis(
        _against_differences(linearized, change[:, 0], slope),
        float(abs(mismatch) / max(np.linalg.norm(slope), 1e-300)),
        exact.columns,
        exact.solves,
        world.allreduce(seconds, MPI.MAX),
        world.allreduce(held, MPI.MAX) + exact.memory,
        low_rank_limit(exact, "auto") > 0,
    )
    process.lap()
    return found


def _sweeping(exact: Exact, sweep: _Rate, prior: _Rate) -> float:
    """Seconds for one group's share of the solves."""
    linearized, workers = exact.linearized, exact.linearized.workers

    def shared(rate: _Rate, columns: int, blocks: int, solves: int) -> float:
        own = -(-columns // workers.groups.count)
        return rate.seconds(-(-own // workers.width) * blocks, own * solves)

    total = shared(prior, exact.rank, 1, 1)
    if exact.forward:
        return total + shared(sweep, exact.columns, *[linearized.forward_sweep] * 2)
    for part, _ in numbered([*linearized.seen, *linearized.goal]):
        total += shared(sweep, part.count, max(part.steps), linearized.adjoint_solves(part))
        total += shared(prior, part.count, part.each, part.each)
    return total


def _algebra(exact: Exact) -> float:
    """Seconds for the dense products and for moving their operands, at this machine's rates."""
    linearized, sample = exact.linearized, np.ones((400, 400))
    rate = (
        2
        * 400**3
        / min(timeit.repeat(lambda: sample @ sample, timer=time.process_time, number=1, repeat=3))
    )
    readings, goal, rank = count(linearized.seen), count(linearized.goal), exact.rank
    size, ranks = linearized.problem.factor.latent.size, linearized.workers.world.size
    if exact.forward:
        shared = 2 * linearized.problem.model.unknown.size * size**2
    else:
        shared = size * (6 * readings * rank + 4 * rank * goal + goal**2)
    whole = 4 * readings * rank**2 + 10 * min(goal, rank) * goal**2
    return (shared / ranks + whole) / rate + exact.memory / BYTES_PER_SECOND


def _against_differences(linearized: Linearized, change: Array, slope: Array) -> float:
    """The least error of central differences, over steps of several sizes."""
    problem, space = linearized.problem, linearized.problem.model.unknown

    def outputs(unknown: Array) -> Array:
        return np.concatenate(problem.outputs(unknown))

    size, typical = np.sqrt([space.dot(v, v) for v in (change, problem.mean)])
    scale = typical / size if typical and not problem.has_prior else 1.0
    least = np.inf
    for step in scale * np.array([1e-3, 1e-5, 1e-1 if problem.affine else 1e-7]):
        moved = outputs(problem.mean + step * change) - outputs(problem.mean - step * change)
        error = np.linalg.norm(moved / (2 * step) - slope) / max(np.linalg.norm(slope), 1e-300)
        if (least := min(least, float(error))) < 1e-7:
            break
    return least
