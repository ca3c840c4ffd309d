import subprocess
import sys
from pathlib import Path

import numpy as np
import problems
import pytest
import ufl
from dolfinx import mesh
from mpi4py import MPI
from scipy.linalg import eigh

import oed
from oed.fem.interpolation import field_space
from oed.priors import kernel


def smooth(x, y):
    return (1 + x[0]) * (1 + y[0]) * np.exp(-((x - y) ** 2).sum(axis=0) / 0.5)


def rough(x, y):
    return np.exp(-np.sqrt(((x - y) ** 2).sum(axis=0)) / 0.3)


def unknown(dimension=2, cells=6, **options):
    return field_space(problems.lagrange(problems.unit_mesh(dimension, cells, **options)))


def covariance_of(prior, space):
    factor = prior.factor(space)
    root = space.gather(factor.root(factor.latent.units(np.arange(factor.latent.size))))
    return root @ root.T


def kernel_matrix(covariance, space):
    x = oed.node_coordinates(space.function_space).T
    return covariance(x[:, :, None], x[:, None, :])


def truncated(covariance, mass, count):
    """The covariance of the leading Karhunen-Loève modes."""
    values, modes = eigh(mass @ covariance @ mass, mass)
    assert values[-count] > 1.001 * values[-count - 1]  # or the modes would not be unique
    return (modes[:, -count:] * values[-count:]) @ modes[:, -count:].T


@pytest.mark.parametrize("covariance", [smooth, rough])
@pytest.mark.parametrize("sample", [2500, 200])
def test_a_kernel_is_the_covariance_of_the_nodal_values(covariance, sample, monkeypatch):
    monkeypatch.setattr(kernel, "_SAMPLE", sample)
    space = unknown(cells=20)
    found = covariance_of(oed.KernelPrior(covariance), space)
    assert np.abs(found - kernel_matrix(covariance, space)).max() < 1e-10


def test_on_a_large_mesh_a_smooth_kernel_is_held_and_a_rough_one_refused():
    space = unknown(cells=112)
    columns = oed.KernelPrior(smooth).factor(space).explicit()
    x = space.coordinates.T
    assert np.abs(columns @ columns[77] - smooth(x, x[:, [77]])).max() < 1e-10
    with pytest.raises(oed.InputError, match=r"too large.*use a bilaplacian prior"):
        oed.KernelPrior(rough).factor(space)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (lambda x, y: 1.0 * (np.abs(x[0] - y[0]) < 0.3), "positive semi-definite"),
        (lambda x, y: np.exp(x[0] - 2 * y[0]), "symmetric"),
        (lambda x, y: -smooth(x, y), "positive semi-definite"),
        (lambda x, y: np.where(x[0] == y[0], np.inf, 1), "NaN or infinite"),
        (lambda x, y: 0.0, "no variance"),
        (lambda x, y: np.exp(-((x - y) ** 2)), "one number for each pair"),
        (np.eye(3), "a function"),
    ],
)
def test_what_is_no_covariance_is_refused(covariance, message):
    with pytest.raises(oed.InputError, match=message):
        oed.KernelPrior(covariance).factor(unknown())


@pytest.mark.parametrize(
    ("dimension", "cells", "shape", "count"),
    # Symmetric meshes have double and triple eigenvalues, which a Krylov method can miss.
    [(1, 30, None, 1), (1, 30, None, 30), (2, 12, "quadrilateral", 15), (3, 5, "hexahedron", 17)],
)
def test_modes_match_a_dense_eigenproblem(dimension, cells, shape, count):
    space = unknown(dimension, cells, **({"cell_type": mesh.CellType[shape]} if shape else {}))
    for prior, whole in [
        (oed.KernelPrior(rough, modes=count), kernel_matrix(rough, space)),
        (
            oed.BiLaplacianPrior(gamma=0.1, delta=2.0, modes=count),
            problems.bilaplacian_covariance(space, 0.1, 2.0),
        ),
    ]:
        expected = truncated(whole, problems.mass(space), count)
        assert np.abs(covariance_of(prior, space) - expected).max() < 1e-8 * whole.max()


@pytest.mark.parametrize("variances", [[2.0, 0.5, 0.1], None])
@pytest.mark.parametrize("criterion", "AD")
def test_a_basis_prior_gives_the_posterior_of_its_coefficients(variances, criterion):
    domain = problems.unit_mesh(2)
    x = oed.node_coordinates(problems.lagrange(domain)).T
    functions = [lambda x: np.sin(x[0]), ufl.SpatialCoordinate(domain)[1] ** 2, x[0] * x[1]]
    basis = np.column_stack([np.sin(x[0]), x[1] ** 2, x[0] * x[1]])
    prior = oed.BasisPrior(functions, variances)
    problem = problems.problem_of(problems.source, prior=prior, goal=None, domain=domain)
    rows = problems.differences(problem) @ basis / 0.01
    precision = np.diag(np.reciprocal(variances or [np.inf] * 3))
    posterior = np.linalg.inv(rows.T @ rows + precision)
    l2 = basis.T @ problems.mass(problem.model.unknown) @ basis
    expected = {
        "A": np.trace(posterior @ l2),
        "D": np.linalg.slogdet(posterior @ (precision if variances else l2))[1],
    }
    found = oed.evaluate(oed.reduce(problem), range(6), criterion=criterion)
    assert found.value == pytest.approx(expected[criterion], rel=1e-7)


def test_a_basis_needs_functions_and_one_variance_for_each():
    with pytest.raises(oed.InputError, match="list of 2"):
        oed.BasisPrior([1.0, lambda x: x[0]], [1, 2, 3]).factor(unknown())
    for functions in ([], lambda x: x[0]):
        with pytest.raises(oed.InputError, match="at least one function"):
            oed.BasisPrior(functions).factor(unknown())


def test_two_ranks_give_the_same_priors():
    launcher = Path(sys.executable).with_name("mpiexec")
    command = [launcher if launcher.exists() else "mpiexec", "-n", "2", sys.executable]
    done = subprocess.run(
        [*command, "-m", "mpi4py", __file__], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 1e-8


if __name__ == "__main__":  # the largest error of priors that are spread over the ranks
    kernel._SAMPLE = 200
    alone, spread = unknown(cells=16), unknown(cells=16, comm=MPI.COMM_WORLD)
    bilaplacian, mass = problems.bilaplacian_covariance(alone, 0.1, 2.0), problems.mass(alone)
    pairs = [
        (oed.KernelPrior(smooth), kernel_matrix(smooth, alone)),
        (oed.KernelPrior(rough, modes=6), truncated(kernel_matrix(rough, alone), mass, 6)),
        (oed.BiLaplacianPrior(gamma=0.1, delta=2.0, modes=6), truncated(bilaplacian, mass, 6)),
        (oed.BasisPrior([lambda x: x[0]], 3), kernel_matrix(lambda x, y: 3 * x[0] * y[0], alone)),
    ]
    error = max(np.abs(covariance_of(prior, spread) - dense).max() for prior, dense in pairs)
    if MPI.COMM_WORLD.rank == 0:
        print(error)
