"""The buildings problem in hIPPYlib, used well. Run by speed.py, in an environment of its own.

Matrices are factored once, each reading and goal point takes one adjoint solve in time, and NumPy
enumerates the subsets.
"""

import itertools
import json
import sys
from pathlib import Path

import dolfin as dl
import hippylib as hp
import numpy as np

try:
    import ufl_legacy as ufl
except ImportError:  # before Debian 13
    import ufl

dl.set_log_level(dl.LogLevel.WARNING)
folder, arrays, rounds = Path(sys.argv[1]), np.load(sys.argv[2]), int(sys.argv[3])
sites = np.loadtxt(folder / "candidates.csv", delimiter=",", skiprows=1, usecols=(1, 2))
targets = np.loadtxt(folder / "near_both.csv", delimiter=",", skiprows=1)

mesh, editor = dl.Mesh(), dl.MeshEditor()
editor.open(mesh, "triangle", 2, 2)
editor.init_vertices(len(arrays["points"]))
editor.init_cells(len(arrays["cells"]))
for number, point in enumerate(arrays["points"]):
    editor.add_vertex(number, point)
for number, cell in enumerate(arrays["cells"]):
    editor.add_cell(number, cell)
editor.close()
for _ in range(rounds):
    mesh = dl.refine(mesh)

cell = mesh.ufl_cell()
W = dl.FunctionSpace(mesh, ufl.VectorElement("P", cell, 2) * ufl.FiniteElement("P", cell, 1))
flow = dl.Function(W)
(w, p), (v, q) = ufl.split(flow), dl.TestFunctions(W)
momentum = 0.02 * ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(v)) + ufl.dot(ufl.grad(w) * w, v)
wall = dl.Expression(("0", "(x[0] < 1e-9) - (x[0] > 1 - 1e-9)"), degree=2)
conditions = [
    dl.DirichletBC(W.sub(0), wall, "on_boundary"),
    dl.DirichletBC(W.sub(1), 0.0, "x[0] < 1e-9 && x[1] < 1e-9", "pointwise"),
]
newton = {"newton_solver": {"linear_solver": "mumps", "relative_tolerance": 1e-11}}
residual = (momentum - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx
dl.solve(residual == 0, flow, conditions, solver_parameters=newton)

V = dl.FunctionSpace(mesh, "P", 2)
prior = hp.BiLaplacianPrior(V, 1.0, 8.0, robin_bc=True)
u, v = dl.TrialFunction(V), dl.TestFunction(V)
adjoint = 1e-3 * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(w, ufl.grad(v)) * u
step, elliptic = hp.PETScLUSolver(mesh.mpi_comm()), hp.PETScLUSolver(mesh.mpi_comm())
step.set_operator(dl.assemble((u * v + 0.1 * adjoint) * ufl.dx))
elliptic.set_operator(prior.A)


def pulled_back(points, steps):
    """A^-1 times the derivative of each value by the initial state, and M times that."""
    observe = hp.assemblePointwiseObservation(V, points)
    unit, load, solved = dl.Vector(), dl.Function(V).vector(), dl.Function(V).vector()
    observe.init_vector(unit, 0)
    for row, count in itertools.product(np.eye(len(points)), steps):
        unit.set_local(row)
        observe.transpmult(unit, load)
        for _ in range(count):
            step.solve(solved, load)
            prior.M.mult(solved, load)
        elliptic.solve(solved, load)
        prior.M.mult(solved, load)
        yield solved.get_local(), load.get_local()


left, right = np.empty((2, 3 * len(sites) + len(targets), V.dim()))
for k, pair in enumerate(
    itertools.chain(pulled_back(sites, [4, 6, 8]), pulled_back(targets, [10]))
):
    left[k], right[k] = pair
covariance, n = left @ right.T, 3 * len(sites)
readings = covariance[:n, :n] + 0.003**2 * np.eye(n)
explained = covariance[:n, n:] @ covariance[n:, :n]
subsets = np.array(list(itertools.combinations(range(len(sites)), 5)))
rows = (3 * subsets[:, :, None] + np.arange(3)).reshape(len(subsets), -1)
blocks = rows[:, :, None], rows[:, None, :]
gains = np.trace(np.linalg.solve(readings[blocks], explained[blocks]), axis1=1, axis2=2)
print(json.dumps({"value": np.trace(covariance[n:, n:]) - gains.max()}))
