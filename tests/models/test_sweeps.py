"""Adjoint sweeps that serve many reading times agree with forward sweeps."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import oed
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Solver
from oed.models import sources, sweeps
from oed.observations.functionals import Functionals, Jacobian

SIZE, UNKNOWNS, STEPS = 7, 5, 40


def solution_of(rng, steady_operator, steady_source):
    steps = [0.9 * np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] for _ in range(STEPS)]
    model = oed.MatrixModel(
        SIZE,
        steps[0] if steady_operator else steps,
        unknown=UNKNOWNS,
        initial=rng.normal(size=(SIZE, UNKNOWNS)),
        source=rng.normal(size=(SIZE, UNKNOWNS)),
        implicit=np.eye(SIZE) + 0.02 * rng.normal(size=(SIZE, SIZE)),
        comm=MPI.COMM_SELF,
    )
    solution = model.linearize(np.zeros(UNKNOWNS), range(STEPS + 1))
    if not steady_source:
        entries = [sparse.random_array((SIZE, UNKNOWNS), density=0.3, rng=rng) for _ in steps]
        changing = [Matrix.from_entries(each, model.state, model.unknown) for each in entries]
        solution.source, solution.steady_source = lambda step: changing[step - 1], False
    return solution


@pytest.mark.parametrize("steady_operator", [True, False])
@pytest.mark.parametrize("steady_source", [True, False])
@pytest.mark.parametrize("count", [1, 3, sources.FEW_STEPS + 1, STEPS + 1])
def test_one_sweep_gives_the_derivative_at_every_time(
    steady_operator, steady_source, count, monkeypatch
):
    monkeypatch.setattr(sweeps, "JOINT_ENTRIES", 10 * 2 * SIZE)
    rng = np.random.default_rng(count)
    solution = solution_of(rng, steady_operator, steady_source)
    steps = rng.permutation(STEPS + 1)[:count].tolist()
    read = Functionals(solution.model, sparse.csr_array(rng.normal(size=(2, SIZE))), steps)
    before = Solver.count
    by_adjoints = read.pull_rows(solution, np.arange(2))
    assert Solver.count - before == 2 * (max(steps) if steady_operator else sum(steps))
    jacobian = Jacobian(solution, [read])
    forwards = jacobian.space.gather(jacobian.push(np.eye(UNKNOWNS)))
    np.testing.assert_allclose(by_adjoints.T, forwards, atol=1e-12)
    weights = rng.normal(size=(2 * count, 3))
    pulled = jacobian.pull(weights[jacobian.space.ids])
    np.testing.assert_allclose(pulled, forwards.T @ weights, atol=1e-11)
