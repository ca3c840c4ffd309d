"""Solves and products against dense algebra, by the compiled kernels and by PETSc."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import block_diag

import oed
from oed.linalg.ksp import Ksp
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import SingularError, Solver
from oed.linalg.space import Space
from oed.linalg.supernodal import Supernodal

MUMPS, MULTIGRID = {"pc_type": "lu"}, {"pc_type": "gamg"}


def matrix_of(entries):
    rows, columns = (Space(MPI.COMM_SELF, size) for size in entries.shape)
    return Matrix.from_entries(sparse.csr_array(entries), rows, columns)


def laplacian(n, reaction=0.0, drift=0.0):
    """On an n by n grid with no flux through its edges."""
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    line = difference.T @ difference + drift * abs(difference.T) @ difference
    return (sparse.kronsum(line, line) + reaction * sparse.eye_array(n * n)).toarray()


def random_system(rng, size, kind):
    entries = sparse.random_array((size, size), density=min(4 / size, 1), rng=rng).toarray()
    if kind == "definite":
        return entries @ entries.T + np.eye(size)
    entries += np.diag(rng.choice([-1, 1], size) * (1 + entries.sum(axis=1)))
    if kind == "shuffled":
        return entries[rng.permutation(size)]
    if kind == "saddle":
        constraints = entries[: size // 3]
        zeros = np.zeros((size // 3,) * 2)
        return np.block([[entries @ entries.T, constraints.T], [constraints, zeros]])
    return entries


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 150),
    width=st.integers(1, 41),
    kind=st.sampled_from(["definite", "unsymmetric", "saddle", "shuffled"]),
    order=st.sampled_from("CF"),
)
def test_solves_match_dense_algebra(seed, size, width, kind, order):
    rng = np.random.default_rng(seed)
    entries = random_system(rng, size, kind)
    loads = np.asarray(rng.normal(size=(len(entries), width)), order=order)
    solver = Solver(matrix_of(entries), spd=kind == "definite")
    assert kind not in ("definite", "unsymmetric") or isinstance(solver._method, Supernodal)
    for transposed in (False, True):
        expected = np.linalg.solve(entries.T if transposed else entries, loads)
        found = solver.solve(loads, transposed)
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())
    solver.destroy()


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), width=st.integers(1, 70), order=st.sampled_from("CF"))
def test_products_match_dense_algebra_and_follow_changes(seed, width, order):
    rng = np.random.default_rng(seed)
    entries = sparse.random_array(rng.integers(1, 200, 2), density=0.1, rng=rng).toarray()
    left, right = (np.asarray(rng.normal(size=(n, width)), order=order) for n in entries.shape)
    matrix = matrix_of(entries)
    for factor in (1, 3):
        matrix.mat.scale(factor)
        np.testing.assert_allclose(matrix.T @ left, factor * entries.T @ left, atol=1e-12)
        found = matrix.times(right, left)
        np.testing.assert_allclose(found, factor * entries @ right + left, atol=1e-12)


def test_tiny_pivots_are_left_to_mumps():
    entries = np.roll(np.eye(200), 1, axis=0) + 0.3 * np.roll(np.eye(200), 7, axis=0)
    entries += 1e-13 * np.eye(200)
    solver = Solver(matrix_of(entries))
    assert isinstance(solver._method, Ksp)
    np.testing.assert_allclose(solver.solve(entries @ np.arange(200.0)), np.arange(200), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        None,
        MUMPS,
        MULTIGRID,
        {"pc_type": "jacobi", "ksp_type": "cg"},
        {"pc_type": "ilu", "ksp_rtol": 1e-3},
        {"pc_type": "cholesky", "pc_factor_mat_solver_type": "petsc"},
        {"pc_type": "lu", "mat_mumps_icntl_24": 1},
    ],
)
@pytest.mark.parametrize("unit", [1e-12, 0.7, 1e12])
def test_a_singular_system_is_refused_by_every_solver(options, unit):
    with pytest.raises(SingularError):
        Solver(matrix_of(unit * laplacian(9)), options)


def test_a_matrix_that_becomes_singular_is_noticed_without_a_check():
    solver = Solver(matrix_of(0.7 * laplacian(9) + np.eye(81)))
    solver.matrix.mat.shift(-1.0)
    with pytest.raises(SingularError):
        solver.refresh(check=False)
        solver.solve(np.ones(81))


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "cholesky"},
        {"pc_type": "gamg", "ksp_rtol": 1e-2},
        {"pc_type": "jacobi", "ksp_atol": 1e-3},
        {"pc_type": "ilu", "ksp_type": "preonly"},
        {"pc_type": "none", "ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 3},
    ],
)
@pytest.mark.parametrize("drift", [0.01, 3.0])
def test_unsuitable_options_give_the_right_answer_or_none(options, drift):
    entries, loads = laplacian(9, 1.0, drift), np.random.default_rng(0).normal(size=(81, 3))
    try:
        found = Solver(matrix_of(entries), options).solve(loads, transposed=True)
    except oed.ComputationError as error:
        assert "did not converge" in str(error)
    else:
        np.testing.assert_allclose(found, np.linalg.solve(entries.T, loads), atol=1e-7)


@pytest.mark.parametrize("options", [None, MUMPS, {"pc_type": "jacobi"}])
def test_a_field_in_small_units_is_solved_as_well_as_the_others(options):
    first, second = laplacian(7, 2.0), laplacian(7, 0.01, 0.1)
    entries = block_diag(first, second)
    expected = np.random.default_rng(1).uniform(1, 2, 98) * np.repeat([1, 1e-14], 49)
    solver = Solver(matrix_of(entries), options, fields=np.repeat([0, 1], 49))
    np.testing.assert_allclose(solver.solve(entries @ expected), expected, rtol=1e-6)


def test_mumps_is_given_the_workspace_that_pivoting_needs():
    rng = np.random.default_rng(0)
    entries = (laplacian(30) != 0) * rng.normal(size=(900, 900)) * (1 - np.eye(900) * (1 - 1e-9))
    cramped = {**MUMPS, "mat_mumps_icntl_14": 1, "mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 0.9}
    solver = Solver(matrix_of(entries), cramped)
    assert solver._method._settings["mat_mumps_icntl_14"] > 1
    np.testing.assert_allclose(solver.solve(entries @ np.ones(900)), 1, rtol=1e-7)


def test_a_nearly_singular_system_gets_a_warning(caplog):
    Solver(matrix_of(laplacian(9, 1e-9)))
    assert not caplog.text
    Solver(matrix_of(0.7 * laplacian(9, 3e-14)))
    assert "nearly singular" in caplog.text


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("drift", [0.0, -0.45])
def test_the_kernels_multigrid_converges_by_itself(drift, transposed):
    entries = laplacian(40, reaction=0.01, drift=drift)
    method = Solver(matrix_of(entries), MULTIGRID)._method
    loads = np.random.default_rng(0).normal(size=(len(entries), 11))
    found = method._by_blocks(loads, transposed)
    expected = np.linalg.solve(entries.T if transposed else entries, loads)
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_a_load_that_is_not_finite_is_an_error():
    with pytest.raises(oed.ComputationError, match="NaN"):
        Solver(matrix_of(laplacian(3, 1.0))).solve(np.full(9, np.nan))
