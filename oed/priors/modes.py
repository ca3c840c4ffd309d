"""Karhunen-Loève truncation of a field's prior."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from oed.arrays import Array, chunks
from oed.errors import ComputationError
from oed.linalg.matrices import summed
from oed.linalg.solvers import Shell
from oed.linalg.space import Space
from oed.priors.factors import Columns, Factor, mass_matrix


def leading_modes(factor: Factor, count: int) -> Factor:
    """The prior of the `count` modes with the most variance in L2: eigenvectors of L' M L."""
    from slepc4py import SLEPc  # slow to load, and few priors need it

    latent, mass = factor.latent, mass_matrix(factor.unknown)
    assert mass is not None
    if count >= latent.size:
        return factor
    sizes = (latent.local, latent.size)
    shell = Shell(lambda z: factor.root_transposed(mass @ factor.root(z)), (latent.local, 1))
    mat = PETSc.Mat().createPython((sizes, sizes), shell, comm=latent.comm)
    mat.setUp()
    work = mat.createVecRight()
    eps = SLEPc.EPS().create(latent.comm)
    try:
        eps.setOperators(mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        # Spare pairs give a repeated eigenvalue's second vector time to emerge.
        eps.setDimensions(min(count + 10, latent.size))
        eps.setTolerances(1e-11, 500)
        work.array[:] = np.random.default_rng(0).standard_normal(latent.size)[latent.ids]
        eps.setInitialSpace([work])
        eps.solve()
        shell.raise_failure()
        if eps.getConverged() < count:
            raise ComputationError(
                f"only {eps.getConverged()} of the prior's {count} modes converged; ask for fewer"
            )
        found = range(min(eps.getConverged(), count + 10))
        vectors = np.column_stack([_vector(eps, index, work) for index in found])
        _settle_ties(latent, vectors, np.array([eps.getEigenvalue(k).real for k in found]))
    finally:
        for held in (eps, mat, work):
            held.destroy()
    columns = [factor.root(vectors[:, part]) for part in chunks(count, 1, 64)]
    return Columns(factor.unknown, np.hstack(columns))


def _settle_ties(space: Space, vectors: Array, values: Array) -> None:
    """Rounding turns the vectors of a repeated eigenvalue, so turn them to fixed directions."""
    ends = np.flatnonzero(np.abs(np.diff(values)) > 1e-8 * np.abs(values[1:])) + 1
    for tied in filter(lambda group: len(group) > 1, np.split(np.arange(len(values)), ends)):
        fixed = np.random.default_rng(1).standard_normal((len(tied), space.size)).T[space.ids]
        turn, triangle = np.linalg.qr(summed(space.comm, vectors[:, tied].T @ fixed))
        vectors[:, tied] = vectors[:, tied] @ (turn * np.sign(np.diag(triangle)))


def _vector(eps: Any, index: int, work: Any) -> Array:
    eps.getEigenvector(index, work)
    return work.array.copy()
