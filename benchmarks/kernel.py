"""One solve with a time step of the buildings problem: the kernel, MUMPS and the limit."""

import time
import timeit

import numpy as np
from mpi4py import MPI
from timing import BUILDINGS, table

from oed import load_problem, process
from oed.linalg.elimination import Elimination
from oed.linalg.kernels import column_major, copied
from oed.linalg.ksp import Ksp
from oed.linalg.supernodal import Supernodal

WIDTH = 32


def seconds(work: object, *arguments: object) -> float:
    return min(timeit.repeat(lambda: work(*arguments), timer=time.process_time, number=1, repeat=5))


process.prepare_command()
problem = load_problem(BUILDINGS, MPI.COMM_SELF, ["mesh.refine=2", 'coefficients.wind=["y", "0"]'])
solution = problem.model.linearize(problem.mean, [1])
solver, (mass,) = solution.solver(1), solution.previous(1)
matrix, square = solver.matrix, np.ones((1500, 1500))
loads = copied(np.random.default_rng(0).standard_normal((matrix.shape[0], WIDTH)))
kernel, mumps = Supernodal(matrix, False), Ksp(matrix, {}, False, True, None)
kernel.set_up(), mumps.set_up()
inverses, entries = Elimination.of(matrix.rows(), matrix.rows(True)).panels[-1, 3:]
rate = 2 * len(square) ** 3 / seconds(np.matmul, square, square)
limit = 2 * (inverses + 2 * entries) * WIDTH / rate
times = {
    "MUMPS": seconds(mumps.solve, column_major(loads), True),
    "the kernel": seconds(kernel.solve, loads, True),
    "the same, checked, and with the mass product": seconds(solver.step_back, loads, mass),
    f"its arithmetic at the rate of dense products, {rate / 1e9:.0f} GFLOP/s": limit,
}
table(
    [f"{matrix.shape[0]:,} unknowns", "ms a column", "share of the limit"],
    [(name, 1e3 * each / WIDTH, f"{limit / each:.0%}") for name, each in times.items()],
)
