"""Karhunen-Loève truncation of a field's prior."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from oed.arrays import Array, chunks
from oed.errors import ComputationError
from oed.linalg.solvers import Shell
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
        vectors = np.column_stack([_vector(eps, index, work) for index in range(count)])
    finally:
        for held in (eps, mat, work):
            held.destroy()
    columns = [factor.root(vectors[:, part]) for part in chunks(count, 1, 64)]
    return Columns(factor.unknown, np.hstack(columns))


def _vector(eps: Any, index: int, work: Any) -> Array:
    eps.getEigenvector(index, work)
    return work.array.copy()
