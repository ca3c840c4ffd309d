"""The low-rank route with every node a candidate, and one evaluation by Algorithm 1."""

import time

import numpy as np
from mpi4py import MPI
from timing import BUILDINGS, oed, table

from oed import load_problem, reduce, value_and_gradient
from oed.linalg.solvers import Solver

TOLERANCE = 1e-3
nodes = ["mesh.refine=1", "sensors={nodes=true, times=[0.4, 0.6, 0.8], noise_std=0.003}"]
low = oed(*nodes, "solver.route=low-rank", f"solver.tolerance={TOLERANCE}")
chosen = ",".join(sensor["name"] for sensor in low.result["sensors"])
exact = oed(*nodes, "solver.route=exact", command=("evaluate", BUILDINGS, "--sensors", chosen))
needed = oed(*nodes, command=("check", BUILDINGS)).result["estimate"]["solves"]
table(
    ["rank", "value", "stated error", "true error", "solves", "of the exact route's", "seconds"],
    [
        (
            low.result["rank"],
            f"{low.result['value']:.6g}",
            low.result["value_error"],
            abs(low.result["value"] - exact.result["value"]),
            low.result["solves"],
            f"{low.result['solves'] / needed:.1%} of {needed:,}",
            low.seconds,
        )
    ],
)

problem, rows = load_problem(BUILDINGS, MPI.COMM_SELF), []
for route, preconditioner in (
    ("exact", "prior"),
    ("matrix-free", "low-rank"),
    ("matrix-free", "prior"),
):
    began, before = time.perf_counter(), Solver.count
    model = reduce(problem, route=route, preconditioner=preconditioner, tolerance=1e-6)
    ready, solves = time.perf_counter(), Solver.count
    # Five sensors on: with more, the prior alone takes many times as many iterations.
    value = value_and_gradient(model, np.isin(np.arange(22), [1, 9, 11, 16, 20]))[0]
    name = route if route == "exact" else f"{route}, preconditioned by {preconditioner}"
    each = time.perf_counter() - ready, Solver.count - solves
    rows.append((name, ready - began, solves - before, *each, f"{value:.9g}"))
table(["route", "set-up seconds", "solves", "seconds an evaluation", "solves", "value"], rows)
