"""A model of the exact route's time, from this machine's rates. See docs/performance.md."""

import math
import time
from collections.abc import Callable
from functools import cache

import numpy as np
from mpi4py import MPI
from timing import BUILDINGS, oed, table

from oed import load_problem
from oed.reduction.workers import block_width

STEPS, GOAL_STEPS, TIMES, GOAL = 8, 10, 3, 302
BYTES_PER_SECOND = 1e9  # assumed, of the path through the first rank to the disk


def seconds_of(work: Callable[[], object]) -> float:
    def once() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return float(np.median([once() for _ in range(3)]))


@cache
def rates(refine: int) -> tuple[int, float, float, float]:
    """Unknowns, and seconds for a step's overhead, for each column in it, and to set up."""
    problem = load_problem(BUILDINGS, MPI.COMM_SELF, [f"mesh.refine={refine}"])
    began = time.perf_counter()
    solution = problem.model.linearize(problem.mean, [GOAL_STEPS])
    problem.factor.pull(np.ones((problem.model.state.size, 1)))
    setup, size = time.perf_counter() - began, problem.model.state.size
    blocks = [np.ones((size, width), order="F") for width in (2, 32)]
    two, many = (seconds_of(lambda block=block: solution.pull({3: block})) / 3 for block in blocks)
    return size, two - (many - two) / 15, (many - two) / 30, setup


def predicted(refine: int, sensors: int, ranks: int) -> float:
    size, overhead, column, setup = rates(refine)
    solves = sensors * (STEPS + TIMES) + GOAL * (GOAL_STEPS + 1)
    width, readings = block_width(sensors + GOAL, solves, size, ranks, ranks), TIMES * sensors
    total = setup + 8 * size * (readings + GOAL) / BYTES_PER_SECOND
    for count, steps in ((sensors, STEPS + TIMES), (GOAL, GOAL_STEPS + 1), (readings, 1)):
        own = math.ceil(count / ranks)
        total += steps * (math.ceil(own / width) * overhead + own * column)
    sample = np.ones((20_000, 200))
    flops = 2 * sample.size * 200 / seconds_of(lambda: sample.T @ sample.copy())
    total += 20 * readings**3 / flops  # two eigenvalue problems, which every rank solves
    return total + size * (8 * readings**2 + 4 * readings * GOAL + GOAL**2) / (ranks * flops)


rows = []
for refine, sensors, ranks in ((1, 22, 1), (1, 75, 1), (1, 75, 2), (2, 22, 1), (2, 22, 2)):
    table_name = "candidates.csv" if sensors == 22 else "candidates75.csv"
    run = oed(f"mesh.refine={refine}", f"sensors.file={table_name}", "design.budget=1", ranks=ranks)
    measured = run.result["seconds"]["reduction"]
    rows.append((rates(refine)[0], sensors, ranks, predicted(refine, sensors, ranks), measured))
for sensors, ranks in ((22, 1000), (1000, 1), (1000, 1000)):
    rows.append((rates(2)[0], sensors, ranks, predicted(2, sensors, ranks), "not run"))
table(["unknowns", "candidates", "ranks", "predicted seconds", "measured"], rows)
table(["unknowns", "overhead", "a column", "set-up"], [rates(refine) for refine in (1, 2)])
